"""Action masks: [A] booleans for one state, and [B, A] for a batch.

None is no mask at all. In a batch, a row that allows nothing stands for a copy with no mask.
"""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.spaces import Indexer, digit_ranges, entry_keys

Mask = np.ndarray | None


class Chained(NamedTuple):
    """From `action_masks()`, where a flat mask is by custom the entries' masks, end to end."""

    mask: Any


def read_mask(mask: Any, actions: Indexer, may_be_empty: bool = False) -> Mask:
    """A copy of `mask` as [A] booleans. Only a state that ends an episode may lack all actions.

    It has a flag for each action, or is as Gymnasium's `sample` takes it for this space.
    """
    is_chained = isinstance(mask, Chained)
    if (mask := mask.mask if is_chained else mask) is None:
        return None
    try:
        allowed = _joint(mask, actions, is_chained)
    except (TypeError, ValueError, LookupError):
        parts = ", or a mask for each entry of an action" * (len(actions.sizes) > 1)
        raise InputError(
            f"A mask is 0 or 1 for each of the {actions.size} actions{parts}, not {brief(mask)}."
        ) from None
    if allowed.any():
        return allowed
    if not may_be_empty:
        raise InputError("The mask allows no action, although the episode goes on.")
    return None


def read_masks(given: Any, actions: Any, may_be_empty: Any = False) -> Mask:
    """`read_mask` for each copy. `may_be_empty` is one flag, or one for each."""
    if given is None:
        return None
    if isinstance(actions, int):
        actions = Indexer(spaces.Discrete(actions))
    is_array = isinstance(given, np.ndarray) and given.dtype.kind in "biuf"
    if is_array and given[0].size == actions.size:
        flags = given.reshape(len(given), actions.size)
        allowed = flags.astype(bool)
        if (allowed == flags).all() and (allowed.any(axis=1) | may_be_empty).all():
            return allowed
    pairs = zip(given, np.broadcast_to(may_be_empty, len(given)), strict=True)
    return stack_masks([read_mask(mask, actions, is_final) for mask, is_final in pairs])


def _joint(mask: Any, actions: Indexer, is_chained: bool) -> np.ndarray:
    space, sizes = actions.space, actions.sizes
    if not isinstance(space, spaces.Discrete) and _has_parts(mask):
        with contextlib.suppress(ValueError):  # they may be the rows of a table of all actions
            return _product(_by_entry(space, mask))
    flags = _array(mask)
    if flags.size == sum(sizes) and flags.ndim == 1 and (is_chained or flags.size != actions.size):
        return _product(np.split(_flags(flags, flags.size), np.cumsum(sizes)[:-1]))
    if flags.size == actions.size:
        return _flags(flags, actions.size)
    return _product(_by_entry(space, mask))


def _has_parts(mask: Any) -> bool:
    """Nested lists of numbers are a table of all actions, if they have that size."""
    if isinstance(mask, list):
        is_ragged = len({len(x) for x in mask if isinstance(x, list)}) > 1
        return is_ragged or any(getattr(x, "ndim", 0) for x in mask)
    is_tuple = isinstance(mask, tuple) and not all(np.isscalar(x) for x in mask)
    return is_tuple or isinstance(mask, Mapping)


def _by_entry(space: Any, mask: Any) -> list[np.ndarray]:
    """A mask for each number in an action, in the order of `Indexer`."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        if mask is not None and len(mask) != len(space):
            raise ValueError
        parts = [(space[key], None if mask is None else mask[key]) for key in entry_keys(space)]
        return [flags for part in parts for flags in _by_entry(*part)]
    sizes = list(map(len, digit_ranges(space)))
    if mask is None:
        return [np.ones(size, bool) for size in sizes]
    if isinstance(space, spaces.MultiBinary) and _array(mask).size == len(sizes):
        # Each entry must be 0, must be 1, or may be either.
        choices = {0: [True, False], 1: [False, True], 2: [True, True]}
        return [np.array(choices[x]) for x in _array(mask).ravel().tolist()]
    rows = [mask]
    for _ in space.shape:
        rows = [row for nest in rows for row in nest]
    return [_flags(row, size) for row, size in zip(rows, sizes, strict=True)]


def _product(entries: Sequence[np.ndarray]) -> np.ndarray:
    """As in Gymnasium, an entry that allows nothing takes its first value."""
    if any(flags.any() for flags in entries):
        entries = [x if x.any() else np.arange(len(x)) == 0 for x in entries]
    return np.ravel(functools.reduce(np.logical_and.outer, entries))


def _flags(mask: Any, size: int) -> np.ndarray:
    flags = _array(mask).reshape(size)
    allowed = flags.astype(bool)
    if flags.dtype != bool and (allowed != flags).any():
        raise ValueError
    return allowed


def _array(mask: Any) -> np.ndarray:
    return np.asarray(mask.cpu() if hasattr(mask, "cpu") else mask)


def stack_masks(masks: Sequence[Mask]) -> Mask:
    for known in masks:
        if known is not None:
            return np.array([np.zeros_like(known) if x is None else x for x in masks], np.bool_)
    return None


def split_masks(masks: Mask, num_envs: int) -> list[Mask]:
    if masks is None:
        return [None] * num_envs
    return [row if row.any() else None for row in masks]


def allowed_by(masks: np.ndarray) -> np.ndarray:
    """With all actions for the copies that have no mask."""
    return masks | ~masks.any(axis=1, keepdims=True)


def replace_masks(masks: Mask, env_indices: np.ndarray, others: Mask) -> Mask:
    """A copy of `masks`, with the rows of `others` for these copies. Both cover all copies."""
    if masks is None and others is None:
        return None
    changed = np.zeros_like(others) if masks is None else masks.copy()
    changed[env_indices] = False if others is None else others[env_indices]
    return changed
