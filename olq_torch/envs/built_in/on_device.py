"""Many copies of a simulated built-in, stepped together as tensors on a device."""

from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.built_in.simulated import Dynamics
from olq_torch.envs.built_in.vector import SimulatedVectorEnv


class SimulatedTensorEnv(SimulatedVectorEnv):
    """Plays as the NumPy form does: the same random numbers are drawn ahead, and sent over.

    It never reads a tensor, so it does not check that an action is in range.
    """

    def __init__(self, recipe: Dynamics, num_envs: int, device: Any) -> None:
        super().__init__(recipe, num_envs)
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}  # no copy ever ends
        try:
            self.state: Any = torch.tensor(self.state, device=device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise InputError(
                f"Cannot use the device {brief(device)}: {brief(str(error))}"
            ) from None
        self.device, self._sent = self.state.device, torch.zeros(0)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        chosen = (options or {}).get("reset_mask")
        if seed is not None:
            self._reseed(seed, None if chosen is None else torch.as_tensor(chosen).cpu())
            self._sent = self._send()
        kept = False if chosen is None else ~torch.as_tensor(chosen, device=self.device)
        self.state = self.state * kept
        return self.state.T.contiguous(), self._info()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        sizes = self.recipe.action_sizes()
        given = torch.as_tensor(actions, device=self.device)
        if given.numel() != self.num_envs * len(sizes):
            raise self._refusal(actions)
        if not len(self.draws):
            self._draw_ahead()
            self._sent = self._send()
        entries = list(given.long().reshape(self.num_envs, -1).T)
        state, cost = self.recipe.advance(list(self.state), entries, self._sent[0])
        self.state, self.draws, self._sent = torch.stack(state), self.draws[1:], self._sent[1:]
        terminated, truncated = torch.zeros(2, self.num_envs, dtype=torch.bool, device=self.device)
        return self.state.T.contiguous(), -cost.float(), terminated, truncated, self._info()

    def _send(self) -> Tensor:
        is_narrowed = self.draws.dtype == np.float64 and self.device.type not in ("cpu", "cuda")
        return torch.tensor(
            self.draws.astype(np.float32) if is_narrowed else self.draws, device=self.device
        )

    def _info(self) -> dict[str, Any]:
        if not self.recipe.has_masks:
            return {}
        return {"action_mask": torch.stack(self.recipe.allowed(list(self.state)), 1)}
