"""Built-ins that are given by their dynamics, since their states are too many for a table.

A state is a list of entries, and so is an action. Each entry is a whole number in the single form
and an array or a tensor, with a number for each copy, in the vector forms. Dynamics and rules use
only arithmetic and comparisons, so they are written once. Torch subtracts a flag only as 1 * flag.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.finite import Recipe

Entries = list[Any]
Rule = Callable[[Any], Any]


class Dynamics(Recipe):
    """A continuing task that starts with every entry at 0. The reward is minus the cost."""

    has_masks: ClassVar[bool] = False

    def observation_space(self) -> Box:
        raise NotImplementedError

    def action_sizes(self) -> list[int]:
        """How many values each entry of an action takes."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        """All the chance in a step. It sees no action, so policies can share their draws."""
        raise NotImplementedError

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        """The next state, and the step's cost."""
        raise NotImplementedError

    def allowed(self, state: Entries) -> Entries:
        """With `has_masks`: the flags of a mask, joint or by entry."""
        raise NotImplementedError

    def usual_rule(self) -> Rule:
        """What a practitioner would use, tuned to these options: a function of an observation."""
        raise NotImplementedError

    def action_space(self) -> gymnasium.Space[Any]:
        sizes = self.action_sizes()
        return Discrete(sizes[0]) if len(sizes) == 1 else MultiDiscrete(sizes)

    def start(self) -> list[int]:
        return [0] * self.observation_space().shape[0]

    def environment(self) -> gymnasium.Env[Any, Any]:
        return SimulatedEnv(self)


class SimulatedEnv(gymnasium.Env[Any, Any]):
    objective = "per-step"

    def __init__(self, recipe: Dynamics) -> None:
        self.recipe = recipe
        self.observation_space = recipe.observation_space()
        self.action_space = recipe.action_space()
        self.state = recipe.start()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.recipe.start()
        return np.array(self.state), self._info()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        recipe = self.recipe
        self.state, cost = recipe.advance(
            self.state, self._entries(action), recipe.draw(self.np_random)
        )
        return np.array(self.state), -float(cost), False, False, self._info()

    def _entries(self, action: Any) -> list[int]:
        try:
            given = [action] if type(action) is int else np.asarray(action).ravel().tolist()
            for entry, size in zip(given, self.recipe.action_sizes(), strict=True):
                if not 0 <= entry < size:
                    raise ValueError
        except (TypeError, ValueError):
            raise InputError(f"The action {brief(action)} is not in {self.action_space}.") from None
        return list(map(int, given))

    def _info(self) -> dict[str, Any]:
        if not self.recipe.has_masks:
            return {}
        return {"action_mask": np.array(self.recipe.allowed(self.state), np.int8)}


def positive_part(x: Any) -> Any:
    return x * (x > 0)


def at_most(x: Any, cap: Any) -> Any:
    return x - positive_part(x - cap)
