"""The greedy policy as a module from raw observations to actions, for `torch.export`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.envs.spaces import Space
from olq_torch.envs.tensors import TensorIndexer, tensors_in


class ExportedPolicy(nn.Module):
    """`policy(observations, mask)` gives an action for each of a batch, as a vector takes them.

    The mask is [B, A], or the masks of an action's entries end to end. Where those are equally
    long it is the first. A NaN or an infinity, or a mask that allows nothing, raises an error.
    """

    def __init__(
        self,
        values: nn.Module,
        action_space: Space,
        needs_mask: bool,
        levels: int | None = None,
        by_entry: bool = False,
    ) -> None:
        """`values` maps raw observations to action values [B, A], or to [B, sum of sizes]."""
        super().__init__()
        self.values, self.actions = values, TensorIndexer(action_space, levels)
        self.needs_mask, self.by_entry, self.training = needs_mask, by_entry, False

    def forward(self, observations: Any, mask: Tensor | None = None) -> Any:
        for numbers in tensors_in(observations):
            _require(numbers.isfinite(), "An observation holds a NaN or an infinity.")
        values = self.values(observations)
        _require(~values.isnan(), "The action values hold a NaN.")
        if mask is not None:
            mask = self.actions.allowed(torch.as_tensor(mask))
            _require(mask.any(1), "A mask allows no action.")
        elif self.needs_mask:
            raise InputError("This agent learned with masks, so call policy(observations, mask).")
        return self.actions.best(values, mask, self.by_entry)


class TableValues(nn.Module):
    """From raw observations to the rows of a table, which ranks each state's actions."""

    ranks: Tensor  # [S, A]

    def __init__(self, observation_space: Space, order: np.ndarray) -> None:
        """`order` is [S, A]: each state's actions, the best first."""
        super().__init__()
        self.states = TensorIndexer(observation_space)
        self.register_buffer("ranks", -torch.tensor(order.argsort(axis=1), dtype=torch.float32))
        self.training = False

    def forward(self, observations: Any) -> Tensor:
        numbers = self.states.numbers(observations)
        digits = numbers.long() - self.states.starts
        is_state = (numbers == numbers.long()) & (digits >= 0) & (digits < self.states.sizes)
        _require(is_state, "An observation is not in the observation space.")
        return self.ranks[self.states.indices(observations)]


def _require(holds: Tensor, message: str) -> None:
    """A check that `torch.export` keeps in the program."""
    torch._assert_async(holds.all(), message)
