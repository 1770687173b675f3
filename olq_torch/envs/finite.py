"""Any finite MDP as a Gymnasium environment."""

import warnings
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

from olq_torch.core.errors import InputError
from olq_torch.core.options import Options
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.simulator import sample_start, sample_step, simulator_for

MISSING_ACTION_WARNING = (
    "This state lacks that action, so its first action was played instead. "
    'Pass info["action_mask"] to the agent as its mask.'
)


class FiniteMDPEnv(gymnasium.Env[Any, Any]):
    """Steps `model` with the sampler of the compiled loop, so both give the same trajectory."""

    def __init__(self, model: FiniteMDP, objective: str = "per-step") -> None:
        self.model = model
        self.objective = objective
        self.observation_space = Discrete(model.states)
        self.action_space = Discrete(model.actions)
        self.state = -1
        self.rng = np.zeros(1, dtype=np.int64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None or self.state < 0:
            self.rng[0] = self.np_random.integers(2**63)
        self.state = sample_start(simulator_for(self.model), self.rng)
        return self.state, self.info()

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self.state < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if not 0 <= action < self.model.actions:  # compiled code does not check indices
            raise InputError(f"The action {action} is not in {self.action_space}.")
        if self.model.stand_in is not None and not self.model.available[self.state, int(action)]:
            warnings.warn(MISSING_ACTION_WARNING, stacklevel=2)
        simulator = simulator_for(self.model)
        self.state, reward, terminated = sample_step(simulator, self.state, int(action), self.rng)
        return self.state, reward, terminated, False, self.info()

    def info(self) -> dict[str, Any]:
        """Has `action_mask` if any state of the model lacks an action."""
        if self.model.stand_in is None:
            return {}
        return {"action_mask": self.model.available[self.state].astype(np.int8)}


class Recipe(Options):
    """The parameters of a built-in environment, and how to make it from them."""

    objective: ClassVar[str] = "per-step"

    def model(self) -> FiniteMDP:
        raise NotImplementedError

    def environment(self) -> gymnasium.Env[Any, Any]:
        return FiniteMDPEnv(self.model(), self.objective)
