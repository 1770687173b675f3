"""A sample of where a policy goes and what it does there, if an observation is a few numbers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from olq_torch.envs import batches
from olq_torch.envs.spaces import Indexer, Space, is_finite
from olq_torch.runner.vector_steps import VectorStep

MOST_NUMBERS = 16  # in an observation
MOST_STEPS, MOST_ROWS = 20_000, 3000  # that are looked at; distinct ones that are stored

Path = tuple[Any, ...]  # the keys that lead to an entry of a Dict or Tuple


class Visits:
    def __init__(self, observation_space: Space, action_space: Space) -> None:
        self._entries = dict(_entries(observation_space))
        self._seen: list[tuple[batches.Batch, batches.Batch]] = []
        self._vector_steps, self._stride = 0, 1
        # A Discrete observation is a name, and has no place on an axis.
        self.can_be_drawn = (
            not isinstance(observation_space, spaces.Discrete)
            and is_finite(action_space)
            and Indexer(action_space).size < 2**31
            and all(isinstance(leaf, batches.ARRAY_SPACES) for leaf in self._entries.values())
            and 0 < sum(math.prod(leaf.shape) for leaf in self._entries.values()) <= MOST_NUMBERS
        )
        if self.can_be_drawn:
            self._actions = Indexer(action_space)

    def add(self, moves: VectorStep) -> None:
        if self.can_be_drawn and self._vector_steps % self._stride == 0:
            self._seen.append((moves.observations, moves.played))
            if len(self._seen) * len(moves.env_indices) > MOST_STEPS:
                self._seen, self._stride = self._seen[::2], 2 * self._stride
        self._vector_steps += 1

    def described(self) -> dict[str, Any] | None:
        """As plain values. A row is an observation's numbers, an action's number, and a count."""
        if not self._seen:
            return None
        observations = [x for batch, _ in self._seen for x in batch]
        actions = self._actions.indices([a for _, batch in self._seen for a in batch])
        columns = [self._column(observations, path) for path in self._entries]
        sample = np.column_stack([*columns, actions]).astype(np.float64)
        sample = sample[np.isfinite(sample).all(axis=1)]
        rows, counts = np.unique(sample, axis=0, return_counts=True)
        if len(rows) > MOST_ROWS:
            kept = np.random.default_rng(0).choice(sample, MOST_ROWS, replace=False)
            rows, counts = np.unique(kept, axis=0, return_counts=True)
        return {
            "names": [name for entry in self._entries.items() for name in _names(*entry)],
            "actions": {str(a): self._action_name(a) for a in np.unique(actions).tolist()},
            "rows": [[*map(_short, row), n] for row, n in zip(rows, counts.tolist(), strict=True)],
        }

    def _column(self, observations: batches.Batch, path: Path) -> np.ndarray:
        for key in path:
            observations = batches.entry(observations, key)
        return np.reshape(observations, (len(observations), -1))

    def _action_name(self, number: int) -> str:
        action = self._actions.element(number)
        return str(action.tolist() if isinstance(action, np.ndarray) else action)


def _entries(space: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _entries(part, (*path, key))
    else:
        yield path, space


def _names(path: Path, leaf: Any) -> Iterator[str]:
    is_named = bool(path) and isinstance(path[0], str)
    stem, keys = (path[0], path[1:]) if is_named else ("observation", path)
    for place in [()] if path and math.prod(leaf.shape) == 1 else np.ndindex(leaf.shape):
        yield stem + "".join(f"[{key}]" for key in (*keys, *place))


def _short(x: float) -> float:
    return int(x) if x.is_integer() else float(f"{x:.6g}")
