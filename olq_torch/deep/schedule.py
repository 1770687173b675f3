"""What follows the course of a run: step sizes, the discount, and whether compiling pays."""

from typing import Any

import torch
from torch import Tensor, nn

USUAL_RUN = 50_000  # steps. It is assumed where a run's length is not known.
DECAYING_RUN = 10_000  # steps from which `decay_steps = "auto"` decays
LEAST_LR_SCALE = 0.02
FIRST_HORIZON = 5  # steps
UPDATE_COST = 3  # what compiling saves on an update, in vector steps
WORTH_COMPILING = 15_000  # vector steps


class Schedule(nn.Module):
    """The host works the values out. The graphs read them as tensors, so that none recompiles."""

    lr_scale: Tensor  # from 1 down: what decay has left of the step sizes
    discount: Tensor
    lr: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("lr_scale", "discount", "lr"):
            self.register_buffer(name, torch.ones(()), persistent=False)
        self.run = [0, 0]  # the first and the last step of the latest run
        self.origin = 0  # the step from which the schedules count
        self._now = [1.0, 1.0]

    @property
    def lr_scale_now(self) -> float:
        return self._now[0]

    @property
    def length(self) -> int:
        """From the origin to the end of the latest run."""
        return self.run[1] - self.origin or USUAL_RUN

    def latest_start(self, step: int) -> int:
        """The step at which the latest run began, or the loop of one's own that came after it."""
        return self.run[step > self.run[1]]

    def plan(self, first: int, steps: int) -> None:
        self.run = [first, first + steps]

    def set(self, lr_scale: float, discount: float) -> None:
        if lr_scale != self._now[0]:
            self.lr_scale.fill_(lr_scale)
        if discount != self._now[1]:
            self.discount.fill_(discount)
        self._now[:] = lr_scale, discount

    def lr_scale_at(self, step: int, decay_steps: Any) -> float:
        if decay_steps == "auto":
            decay_steps = self.length if self.run[1] >= DECAYING_RUN else None
        return max(1 - (step - self.origin) / decay_steps, LEAST_LR_SCALE) if decay_steps else 1.0

    def growing_discount(self, step: int, decay_steps: Any, final_horizon: float) -> float:
        """A queue's far future is mostly noise until there are data enough to judge it by."""
        length = decay_steps if isinstance(decay_steps, int) else self.length
        return 1 - 1 / (FIRST_HORIZON + final_horizon * min((step - self.origin) / length, 1) ** 2)

    def repays_compiling(self, step: int, envs: int, train_every: int) -> bool:
        """A loop of one's own has no known length, so it goes by how long it has been so far."""
        steps = max(step, self.run[1]) - self.run[0]
        return steps * (1 / max(envs, 1) + UPDATE_COST / train_every) >= WORTH_COMPILING

    def get_extra_state(self) -> list[int]:
        return [*self.run, self.origin]

    def set_extra_state(self, state: list[int]) -> None:
        """If the saved run has been extended, the extension is the latest run."""
        first, last, self.origin = state
        self.run = (
            [last, self.run[1]] if self.run[1] > last > 0 else [first, max(last, self.run[1])]
        )
