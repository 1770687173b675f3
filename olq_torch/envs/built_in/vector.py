"""Many copies of a simulated built-in, stepped together in NumPy."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.built_in.simulated import Dynamics

DRAWN_AHEAD = 256  # steps


class SimulatedVectorEnv(VectorEnv[Any, Any, Any]):
    """Plays exactly as a `SyncVectorEnv` of the single form: each copy has a stream of its own."""

    objective = "per-step"

    def __init__(self, recipe: Dynamics, num_envs: int) -> None:
        self.recipe, self.num_envs = recipe, num_envs
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # no copy ever ends
        self.single_observation_space = recipe.observation_space()
        self.single_action_space = recipe.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.state = np.zeros((len(recipe.start()), num_envs), np.int64)
        self.streams = [np.random.default_rng() for _ in range(num_envs)]
        self.draws = np.zeros((0, num_envs))  # for the steps to come

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask")
        self._reseed(seed, chosen)
        self.state[:, slice(None) if chosen is None else np.flatnonzero(chosen)] = 0
        return self.state.T.copy(), self._info()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        entries = self._entries(actions)
        if not len(self.draws):
            self._draw_ahead()
        state, cost = self.recipe.advance(list(self.state), entries, self.draws[0])
        self.state, self.draws = np.array(state), self.draws[1:]
        terminated, truncated = np.zeros((2, self.num_envs), bool)
        return self.state.T.copy(), -cost.astype(float), terminated, truncated, self._info()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """NumPy's own way of copying thousands of generators takes longer than an evaluation."""
        for stream in self.streams:
            original: Any = stream.bit_generator
            bits = np.random.PCG64(original.seed_seq)
            bits.state = original.state
            memo[id(stream)] = np.random.Generator(bits)
        memo[id(self)] = twin = object.__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin

    def _draw_ahead(self) -> None:
        self.draws = np.array([self.recipe.draw(rng, DRAWN_AHEAD) for rng in self.streams]).T

    def _reseed(self, seed: Any, chosen: Any) -> None:
        for copy, own in enumerate(self._seeds(seed)):
            if own is not None and (chosen is None or chosen[copy]):
                self.streams[copy], _ = seeding.np_random(own)
                self.draws[:, copy] = self.recipe.draw(self.streams[copy], len(self.draws))

    def _seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            return range(seed, seed + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"Give one seed, or {self.num_envs} of them, not {brief(seed)}.")
        return seed

    def _entries(self, actions: Any) -> list[np.ndarray]:
        sizes = self.recipe.action_sizes()
        try:
            given = np.asarray(actions).reshape(self.num_envs, len(sizes))
            if not ((given >= 0) & (given < sizes)).all():
                raise ValueError
        except (TypeError, ValueError):
            raise self._refusal(actions) from None
        return list(given.astype(np.int64, copy=False).T)

    def _refusal(self, actions: Any) -> InputError:
        return InputError(
            f"Expected {self.num_envs} actions in {self.single_action_space}, not {brief(actions)}."
        )

    def _info(self) -> dict[str, Any]:
        if not self.recipe.has_masks:
            return {}
        masks = np.array(self.recipe.allowed(list(self.state)), np.int8).T.copy()
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}
