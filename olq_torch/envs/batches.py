"""Observations or actions of several environments, with one entry for each copy.

A batch is an array, as a vector environment gives it; or a `Nested`, for a Dict or Tuple space; or
a plain list, which can hold anything.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from olq_torch.envs import calls

Batch = Any
ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class Nested(Sequence[Any]):
    """A batch for each entry of a Dict or Tuple. It reads as a list of dicts or tuples."""

    def __init__(self, entries: Any) -> None:
        self.entries = entries

    def __len__(self) -> int:
        return len(self.entries[_keys(self.entries)[0]])

    def __getitem__(self, env_index: Any) -> Any:
        found = _each(self.entries, lambda key: self.entries[key][env_index])
        return Nested(found) if isinstance(env_index, slice) else found


def from_vector(space: Any, stacked: Any, num_envs: int) -> Batch:
    """A copy of what a vector environment gave. `space` is that of a single one."""
    if isinstance(space, ARRAY_SPACES):
        return np.array(stacked.numpy(force=True) if hasattr(stacked, "cpu") else stacked)
    if isinstance(space, spaces.Dict | spaces.Tuple) and len(space):
        entries = _each(space.spaces, lambda key: from_vector(space[key], stacked[key], num_envs))
        return Nested(entries)
    return list(map(calls.kept, iterate(batch_space(space, num_envs), stacked)))


def to_vector(space: Any, batch: Batch) -> Any:
    """As a vector environment takes it."""
    if isinstance(batch, np.ndarray):
        return batch.astype(space.dtype)
    empty: Any = create_empty_array(space, len(batch))
    return concatenate(space, list(batch), empty)


def holds_tensors(batch: Batch) -> bool:
    if type(batch) is Nested:  # quicker than `isinstance` on a Sequence
        return any(holds_tensors(batch.entries[key]) for key in _keys(batch.entries))
    return hasattr(batch, "is_cuda")  # which spares this module importing torch


def listed(batch: Batch) -> list[Any]:
    """As single environments and agents take them, with Python's own numbers."""
    is_numbers = isinstance(batch, np.ndarray) and batch.ndim == 1 and batch.dtype.kind in "iu"
    return batch.tolist() if is_numbers else list(batch)


def entry(batch: Batch, key: Any) -> Batch:
    """One entry of each Dict or Tuple observation."""
    return batch.entries[key] if isinstance(batch, Nested) else [x[key] for x in batch]


def select(batch: Batch, places: np.ndarray) -> Batch:
    if isinstance(batch, np.ndarray):
        return batch.take(places, axis=0)
    if isinstance(batch, Nested):
        return Nested(_each(batch.entries, lambda key: select(batch.entries[key], places)))
    return [batch[place] for place in places.tolist()]


def join(first: Batch, second: Batch) -> Batch:
    if isinstance(first, np.ndarray):
        return np.concatenate((first, second))
    if holds_tensors(first) and not isinstance(first, Nested):
        import torch  # not above, since `olq inspect` does without it

        return torch.cat((first, second))
    if isinstance(first, Nested):
        parts = first.entries
        return Nested(_each(parts, lambda key: join(parts[key], entry(second, key))))
    return [*first, *second]


def replace(batch: Batch, places: np.ndarray, others: Batch) -> Batch:
    """A copy of `batch`, with `others` in these places."""
    if isinstance(batch, Nested):
        parts = batch.entries
        return Nested(_each(parts, lambda key: replace(parts[key], places, entry(others, key))))
    if isinstance(batch, np.ndarray):
        changed = batch.copy()
        changed[places] = others
        return changed
    new = dict(zip(places.tolist(), others, strict=True))
    return [new.get(place, old) for place, old in enumerate(batch)]


def _keys(entries: Any) -> Sequence[Any]:
    return list(entries) if isinstance(entries, dict) else range(len(entries))


def _each(entries: Any, make: Callable[[Any], Any]) -> Any:
    """A dict or a tuple like `entries`, with `make(key)` under each key."""
    made = {key: make(key) for key in _keys(entries)}
    return made if isinstance(entries, dict) else tuple(made.values())
