"""Asking the policy that is being checked what it does in a state."""

from typing import Any

import numpy as np

from olq_torch.agents.recent_actions import RecentActionAgent
from olq_torch.core.errors import InputError
from olq_torch.envs.spaces import Indexer
from olq_torch.runner.scoring.policies import as_contestant

MOST_AT_ONCE = 256


class Answers:
    """Each answer is drawn afresh, so a policy may choose at random. Networks get batches."""

    def __init__(self, policy: Any, states: Indexer, actions: Indexer, seed: int) -> None:
        self._states, self._actions, self._rng = states, actions, np.random.default_rng(seed)
        self._never_varies = isinstance(policy, RecentActionAgent)  # and is slow to ask
        self._chances = _checked(policy, states, actions) if type(policy) is np.ndarray else None
        if self._chances is None:
            self._policy = as_contestant(policy, states.space, actions.space).act

    def draw(self, state: int, allowed: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` numbers of actions. `state` is the observation's number in its space."""
        count = min(count, MOST_AT_ONCE)
        if self._chances is not None:
            return self._rng.choice(self._actions.size, count, p=self._chances[state])
        env_indices = np.arange(1 if self._never_varies else count)
        masks = None if allowed.all() else np.tile(allowed, (len(env_indices), 1))
        chosen = self._policy([self._states.element(state)] * len(env_indices), masks, env_indices)
        return np.resize(self._actions.indices(chosen), count)


def _checked(chances: np.ndarray, states: Indexer, actions: Indexer) -> np.ndarray:
    shape = states.size, actions.size
    if chances.shape != shape or not (chances >= 0).all() or not np.allclose(chances.sum(1), 1):
        raise InputError(f"A policy's table has shape {list(shape)}, and rows that sum to 1.")
    chances = chances.astype(np.float64)
    return chances / chances.sum(axis=1, keepdims=True)
