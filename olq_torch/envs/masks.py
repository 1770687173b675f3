"""Action masks, as booleans: one row for a state, and [B, …] for a batch.

A joint mask has a flag for each action. One by entry has the flags of the entries' values, end to
end, and none for a float entry. It is multiplied out unless `Indexer.keeps_entry_masks`.

None is no mask at all. In a batch, a row that allows nothing stands for a copy with no mask.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.spaces import Indexer, digit_ranges, entry_keys, is_float

Mask = np.ndarray | None


class Chained(NamedTuple):
    """From `action_masks()`, where a flat mask is by custom the entries' masks, end to end."""

    mask: Any


def read_mask(mask: Any, actions: Indexer, may_be_empty: bool = False) -> Mask:
    """A copy of `mask`, checked. Only a state that ends an episode may lack all actions.

    It is joint, by entry, or as Gymnasium's `sample` takes it for this space.
    """
    is_chained = isinstance(mask, Chained)
    if (mask := mask.mask if is_chained else mask) is None:
        return None
    try:
        allowed = _read(mask, actions, is_chained)
    except (TypeError, ValueError, LookupError):
        joint = f"each of the {actions.size:,} actions"
        by_entry = f"each value of an action's whole entries, {sum(actions.mask_sizes):,} in all"
        forms = [joint] * (not actions.floats) + [by_entry] * (len(actions.sizes) > 1)
        raise InputError(
            f"A mask is 0 or 1 for {', or for '.join(forms)}, not {brief(mask)}."
        ) from None
    if allowed.any():
        return allowed
    if not may_be_empty:
        raise InputError("The mask allows no action, although the episode goes on.")
    return None


def read_masks(given: Any, actions: Indexer, may_be_empty: Any = False) -> Mask:
    """`read_mask` for each copy. `may_be_empty` is one flag, or one for each."""
    if given is None:
        return None
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":  # all at once, if it is valid
        flags = given.reshape(len(given), -1)
        allowed = flags.astype(bool)
        if (allowed == flags).all() and (allowed.any(axis=1) | may_be_empty).all():
            if is_joint(allowed, actions):
                return allowed
            if given.shape[1:] == (sum(actions.mask_sizes),):
                return _from_entries(allowed, actions)
    pairs = zip(given, np.broadcast_to(may_be_empty, len(given)), strict=True)
    return stack_masks([read_mask(mask, actions, is_final) for mask, is_final in pairs])


def is_joint(masks: Any, actions: Indexer) -> bool:
    return not actions.floats and masks.shape[-1] == actions.size


def joint_masks(masks: Any, actions: Indexer) -> Any:
    """[…, A], from a checked mask or batch of either form, in an array or a tensor. None stays."""
    return masks if masks is None or is_joint(masks, actions) else multiply_out(masks, actions)


def multiply_out(masks: Any, actions: Indexer) -> Any:
    """The joint form of masks by entry."""
    joint, *others = entry_flags(masks, actions)
    for flags in others:
        width = joint.shape[-1] * flags.shape[-1]
        joint = (joint[..., :, None] & flags[..., None, :]).reshape(*masks.shape[:-1], width)
    return joint


def entry_flags(masks: Any, actions: Indexer) -> Iterator[Any]:
    """[…, size] for each entry, from masks by entry. All of a float entry's levels are allowed."""
    end = 0
    for size, width in zip(actions.sizes, actions.mask_sizes, strict=True):
        end += width
        yield masks[..., end - width : end] if width else masks.any(-1)[..., None][..., [0] * size]


def first_allowed(elements: Any, masks: np.ndarray, actions: Indexer) -> Any:
    """`elements` itself if the masks allow them all, and else a copy with stand-ins.

    That is the first allowed action, or by entry the first allowed value of each forbidden entry.
    """
    masks, rows = allowed_by(masks), np.arange(len(masks))
    if is_joint(masks, actions):
        indices = actions.indices(elements)
        if (is_allowed := masks[rows, indices]).all():
            return elements
        return actions.elements(np.where(is_allowed, indices, masks.argmax(axis=1)))
    given = actions.numbers(elements)
    numbers, whole = given.copy(), given.copy()
    whole[:, actions.floats] = actions.levels[:, :1].T.ravel()  # floats are played as they are
    digits = actions.digits(actions.from_numbers(whole) if actions.floats else elements)
    for k, flags in enumerate(entry_flags(masks, actions)):
        first = flags.argmax(axis=1) + actions.starts[k]
        numbers[:, k] = np.where(flags[rows, digits[:, k]], given[:, k], first)
    return elements if (numbers == given).all() else actions.from_numbers(numbers)


def _read(mask: Any, actions: Indexer, is_chained: bool) -> np.ndarray:
    space, width = actions.space, sum(actions.mask_sizes)
    if not isinstance(space, spaces.Discrete) and _has_parts(mask):
        with contextlib.suppress(ValueError):  # they may be the rows of a table of all actions
            return _from_entries(np.concatenate(_by_entry(space, mask)), actions)
    flags = _array(mask)
    may_be_joint = is_joint(flags.ravel(), actions)
    if flags.shape == (width,) and len(actions.sizes) > 1 and (is_chained or not may_be_joint):
        return _from_entries(_flags(flags, width), actions)
    if may_be_joint:
        return _flags(flags, actions.size)
    return _from_entries(np.concatenate(_by_entry(space, mask)), actions)


def _from_entries(masks: np.ndarray, actions: Indexer) -> np.ndarray:
    """As in Gymnasium, an entry that allows nothing takes its first value."""
    widths = np.array([width for width in actions.mask_sizes if width])
    firsts = widths.cumsum() - widths
    is_empty = ~np.logical_or.reduceat(masks, firsts, axis=-1)
    masks[..., firsts] |= is_empty & masks.any(axis=-1, keepdims=True)
    return masks if actions.keeps_entry_masks else multiply_out(masks, actions)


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
    sizes = [] if is_float(space) else list(map(len, digit_ranges(space)))
    if mask is None or not sizes:
        return [np.ones(size, bool) for size in sizes]
    if isinstance(space, spaces.MultiBinary) and _array(mask).size == len(sizes):
        # Each entry must be 0, must be 1, or may be either.
        choices = {0: [True, False], 1: [False, True], 2: [True, True]}
        return [np.array(choices[x]) for x in _array(mask).ravel().tolist()]
    rows = [mask]
    for _ in space.shape:
        rows = [row for nest in rows for row in nest]
    return [_flags(row, size) for row, size in zip(rows, sizes, strict=True)]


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
