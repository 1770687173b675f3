"""Checking the arrays from which a model is built."""

import numpy as np
from numpy.typing import ArrayLike

from olq_torch.core.errors import InputError

ROUNDING = 2e-3  # lets 0.333 + 0.333 + 0.333 through; rows are then scaled to sum to 1


def as_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as a float64 array."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biuf":
            return array.astype(np.float64, copy=False)
    except ValueError:  # ragged
        pass
    raise InputError(f"{name} must be a rectangular array of numbers.")


def check_layout(P: np.ndarray, R: np.ndarray) -> None:
    if P.ndim == 3 and P.shape[1] == P.shape[2] != P.shape[0]:
        raise InputError(
            f"P has shape {P.shape}, which is the [A, S, S] layout. "
            "We need [S, A, S]: use P.transpose(1, 0, 2)."
        )
    if P.ndim != 3 or P.shape[0] != P.shape[2] or P.size == 0:
        raise InputError(f"P must have shape [S, A, S], not {P.shape}.")
    if R.shape not in (P.shape[:2], P.shape):
        raise InputError(f"R must have shape {P.shape[:2]} or {P.shape}, not {R.shape}.")


def offered_pairs(pair: np.ndarray, p: np.ndarray, r: np.ndarray, size: int) -> np.ndarray:
    """The pairs that are listed, but for those whose every possible outcome pays −inf."""
    listed, forbidden, pays = (
        np.bincount(pair[rows], minlength=size) > 0
        for rows in (slice(None), np.isneginf(r), (p != 0) & ~np.isneginf(r))
    )
    return listed & (pays | ~forbidden)


def first_actions(offered: np.ndarray) -> np.ndarray | None:
    if offered.all():
        return None
    return np.where(offered, np.arange(offered.shape[1]), offered.argmax(axis=1)[:, None])


def checked_stand_in(given: ArrayLike, offered: np.ndarray) -> np.ndarray:
    stand_in = as_indices("stand-in", np.asarray(given), offered.shape[1])
    if stand_in.shape == offered.shape:
        real = offered & (stand_in == np.arange(offered.shape[1]))
        if np.take_along_axis(real, stand_in, axis=1).all():
            return stand_in
    raise InputError(f"stand_in must have shape {offered.shape}, and name actions that exist.")


def as_indices(name: str, values: np.ndarray, size: int) -> np.ndarray:
    if values.dtype.kind not in "iu" or (values < 0).any() or (values >= size).any():
        raise InputError(f"Each {name} must be a whole number from 0 to {size - 1}.")
    return values.astype(np.int64, copy=False)


def start_distribution(start: ArrayLike, states: int) -> np.ndarray:
    given = as_numbers("start", start)
    if given.ndim == 0 and 0 <= given < states and given % 1 == 0:
        return (np.arange(states) == given).astype(np.float64)
    if given.shape == (states,) and (given >= 0).all() and abs(given.sum() - 1) <= ROUNDING:
        return given / given.sum()
    raise InputError(f"start must be a state from 0 to {states - 1}, or {states} probabilities.")
