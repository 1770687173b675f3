"""Action masks: [A] booleans for one state, and [B, A] for a batch.

None is no mask at all. In a batch, a row that allows nothing stands for a lane with no mask.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from olq_torch.core.errors import InputError, brief

Mask = np.ndarray | None


def read_mask(mask: Any, actions: int, may_be_empty: bool = False) -> Mask:
    """A copy of `mask` as [A] booleans. Only a state that ends an episode may lack all actions."""
    if mask is None:
        return None
    try:
        flags = np.asarray(mask.cpu() if hasattr(mask, "cpu") else mask).reshape(actions)
        allowed = flags.astype(bool)
        if flags.dtype != bool and (allowed != flags).any():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"A mask is 0 or 1 for each of the {actions} actions, not {brief(mask)}."
        ) from None
    if allowed.any():
        return allowed
    if not may_be_empty:
        raise InputError("The mask allows no action, although the episode goes on.")
    return None


def read_masks(given: Any, actions: int, may_be_empty: Any = False) -> Mask:
    """`read_mask` for each lane. `may_be_empty` is one flag, or one for each."""
    if given is None:
        return None
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf" and given[0].size == actions:
        flags = given.reshape(len(given), actions)
        allowed = flags.astype(bool)
        if (allowed == flags).all() and (allowed.any(axis=1) | may_be_empty).all():
            return allowed
    pairs = zip(given, np.broadcast_to(may_be_empty, len(given)), strict=True)
    return stack_masks([read_mask(mask, actions, is_final) for mask, is_final in pairs])


def stack_masks(masks: Sequence[Mask]) -> Mask:
    for known in masks:
        if known is not None:
            return np.array([np.zeros_like(known) if x is None else x for x in masks], np.bool_)
    return None


def split_masks(masks: Mask, lanes: int) -> list[Mask]:
    if masks is None:
        return [None] * lanes
    return [row if row.any() else None for row in masks]


def allowed_by(masks: np.ndarray) -> np.ndarray:
    """With all actions for the lanes that have no mask."""
    return masks | ~masks.any(axis=1, keepdims=True)


def replace_masks(masks: Mask, lanes: np.ndarray, others: Mask) -> Mask:
    """A copy of `masks`, with the rows of `others` for these lanes. Both cover all lanes."""
    if masks is None and others is None:
        return None
    changed = np.zeros_like(others) if masks is None else masks.copy()
    changed[lanes] = False if others is None else others[lanes]
    return changed
