"""Playing several copies: all at once, or one after another for a function that may remember.

Such a function has one memory, so it must see each copy as an unbroken stream.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from gymnasium.vector import VectorEnv

from olq_torch.envs import batches, rules
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, first_allowed
from olq_torch.envs.task import Task
from olq_torch.runner.scoring.policies import Contestant
from olq_torch.runner.sources import EnvSource, Policy, Source, VectorSource
from olq_torch.runner.vector_steps import VectorStep

MOST_WATCHED = 20_000  # observations whose answers are kept
LEAST_REPEATS = 200  # repeated observations that show a function to have no memory

Found = TypeVar("Found")


def source_for(envs: Sequence[Any], task: Task) -> Source:
    """`envs` are single environments, or one vector environment."""
    is_vector = isinstance(envs[0], VectorEnv)
    return VectorSource(envs[0], task, 0) if is_vector else EnvSource(envs, task, 0)


def in_streams(
    envs: Sequence[Any],
    contestant: Contestant,
    task: Task,
    job: Callable[[Sequence[Source], Policy], Found],
) -> Found:
    """Call `job` with sources that between them have every copy, to be played in turn."""
    whole = source_for(envs, task)
    if not contestant.may_remember or len(whole.env_indices) == 1:
        return job([whole], contestant.act)
    if not isinstance(whole, VectorSource):
        return job([EnvSource([env], task, 0) for env in envs], contestant.act)
    # A vector cannot step one copy alone, so playing in turn is slow. Do so only if need be.
    try:
        found = job([whole], watched := _Watched(contestant.act))
        watched.ask_again()
    except _HasMemory:
        return job([_OneCopy(whole, i) for i in whole.env_indices.tolist()], contestant.act)
    return found


class _HasMemory(Exception):
    """A function gave two answers for one observation and mask."""


class _Watched:
    def __init__(self, policy: Policy) -> None:
        self._policy, self._repeats = policy, 0
        self._answers: dict[Any, Any] = {}
        self._early: list[tuple[Batch, Mask, np.ndarray]] = []

    def __call__(self, observations: Batch, masks: Mask, env_indices: np.ndarray) -> Batch:
        actions = self._policy(observations, masks, env_indices)
        if len(self._early) * len(env_indices) < LEAST_REPEATS:
            self._early.append((observations, masks, env_indices))
        for place in range(len(env_indices) if len(self._answers) < MOST_WATCHED else 0):
            self._check((observations[place], masks is None or masks[place]), actions[place])
        return actions

    def ask_again(self) -> None:
        """If observations seldom came twice, go back over the first ones."""
        for observations, masks, env_indices in self._early[::-1] * (self._repeats < LEAST_REPEATS):
            for place in reversed(range(len(env_indices))):
                one = slice(place, place + 1)
                mask = None if masks is None else masks[one]
                (action,) = self._policy(observations[one], mask, env_indices[one])
                self._check((observations[place], masks is None or masks[place]), action)

    def _check(self, question: Any, action: Any) -> None:
        key, answer = _hashable(question), _hashable(action)
        self._repeats += key in self._answers
        if self._answers.setdefault(key, answer) != answer:
            raise _HasMemory


class _OneCopy(Source):
    """One copy of a vector environment. The others play along, and are ignored."""

    def __init__(self, whole: VectorSource, env_index: int) -> None:
        self._whole, self._env_index, self.reader = whole, env_index, whole.reader
        self.env_indices, self.steps, self.clock = np.arange(1), 0, whole.clock
        self._action: Any = None

    def start(self, seed: int | None) -> None:
        self._whole.start(seed and max(seed - self._env_index, 0))

    def play(self, policy: Policy) -> VectorStep:
        def for_all(observations: Batch, masks: Mask, env_indices: np.ndarray) -> Batch:
            own = np.flatnonzero(env_indices == self._env_index)
            if len(own):
                mask = None if masks is None else masks[own]
                (self._action,) = policy(batches.select(observations, own), mask, self.env_indices)
            asked = [self._action] * len(env_indices)
            if masks is None:
                return asked
            allowed = first_allowed(asked, masks, self.reader.actions)
            return batches.replace(list(allowed), own, [self._action] * len(own))

        while self._env_index not in (moves := self._whole.play(for_all)).env_indices:
            pass
        self.steps += 1
        own = np.flatnonzero(moves.env_indices == self._env_index)
        return rules.part_of(moves, own)._replace(env_indices=self.env_indices)


def _hashable(value: Any) -> Any:
    if isinstance(value, dict | tuple | list):
        return tuple(map(_hashable, value.values() if isinstance(value, dict) else value))
    return value.tobytes() if isinstance(value, np.ndarray | np.generic) else repr(value)
