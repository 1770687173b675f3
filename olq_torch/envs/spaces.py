"""Numbering the elements of Gymnasium spaces from 0, whole or entry by entry.

An entry is one number of an element, and its digit is its position among the values it can take.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, brief
from olq_torch.envs import batches
from olq_torch.envs.batches import Batch

Space = spaces.Space[Any]
Path = tuple[Any, ...]  # the keys that lead to an entry of a Dict or Tuple

MOST_JOINT = 1024  # actions, beyond which masks that are given by entry are kept so
FINEST = 1e-3  # about the least distance between a float entry's levels, as a share of its bound
NO_BOUND = float(np.finfo(np.float32).max)  # Gymnasium's environments write this for "none"


class Indexer:
    """A bijection between a space and 0 … size − 1, in which the first entry varies slowest.

    A float entry takes `levels` values, and any other number stands for the nearest of those.
    `size` and indices are Python's integers. Arrays of indices need `size` to be below 2**63.
    """

    def __init__(self, space: Space, levels: int | None = None) -> None:
        self.space = space
        self.values = [values for leaf in leaves(space) for values in digit_ranges(leaf, levels)]
        self.sizes = tuple(map(len, self.values))
        self.size = math.prod(self.sizes)
        # A float entry has no flags in a mask.
        self.mask_sizes = tuple(len(x) * isinstance(x, range) for x in self.values)
        self.floats = [k for k, size in enumerate(self.mask_sizes) if not size]
        self.starts = np.array([x.start if isinstance(x, range) else 0 for x in self.values], int)
        # [floats, most levels], in which a short row repeats its last
        self.levels = np.zeros((len(self.floats), levels or 0))
        for row, k in zip(self.levels, self.floats, strict=True):
            row[:], row[: self.sizes[k]] = self.values[k][-1], self.values[k]
        self._is_scalar = isinstance(space, spaces.Discrete)

    @property
    def keeps_entry_masks(self) -> bool:
        """Whether a mask that is given by entry stays so, instead of being multiplied out."""
        return bool(self.floats) or (len(self.sizes) > 1 and self.size > MOST_JOINT)

    def index(self, element: Any) -> int:
        """The element's number. It checks, because compiled code does not."""
        try:
            if self._is_scalar:
                return self.values[0].index(int(element) if element % 1 == 0 else element)
            if self.floats:
                digits = self.digits([element])[0].tolist()
            else:
                found = (x for part in parts(self.space, element) for x in np.ravel(part).tolist())
                digits = [values.index(x) for values, x in zip(self.values, found, strict=True)]
        except (ValueError, TypeError, LookupError):
            raise self._refusal(element) from None
        index = 0
        for size, digit in zip(self.sizes, digits, strict=True):
            index = index * size + digit
        return index

    def element(self, index: int) -> Any:
        if self._is_scalar:
            return self.values[0][index]
        found = []
        for values in reversed(self.values):
            index, digit = divmod(index, len(values))
            found.append(values[digit])
        return _assemble(self.space, reversed(found))

    def indices(self, elements: Batch) -> np.ndarray:
        """`index` for a batch."""
        if len(elements) < 2:
            return np.array([self.index(element) for element in elements], np.int64)
        return self.digits(elements) @ self.strides

    def elements(self, indices: np.ndarray) -> Batch:
        """`element` for a batch."""
        if len(indices) < 2:
            return [self.element(index) for index in indices.tolist()]
        return self.from_digits(indices[:, None] // self.strides % self.sizes)

    @functools.cached_property
    def strides(self) -> np.ndarray:
        """[K]: what one more in each digit adds to the index."""
        if self.size >= 2**63:
            raise InputError(f"{brief(self.space)} has too many elements to number them.")
        return np.array([math.prod(self.sizes[k + 1 :]) for k in range(len(self.sizes))], int)

    def digits(self, elements: Batch) -> np.ndarray:
        """[N, K]. It checks that the elements are in the space."""
        numbers = self.numbers(elements)
        digits = numbers - self.starts
        if self.floats:
            given, (low, high) = numbers[:, self.floats], self.levels[:, [0, -1]].T
            slack = 1e-6 * np.maximum(-low, high)  # for a bound that was rounded to float32
            nearest = np.abs(given[:, :, None] - self.levels).argmin(axis=2)
            is_inside = (given >= low - slack) & (given <= high + slack)
            digits[:, self.floats] = np.where(is_inside, nearest, -1)
        is_valid = (digits >= 0) & (digits < self.sizes)
        if digits.dtype.kind == "f":
            is_valid &= digits == np.floor(digits)
        if not is_valid.all():
            raise self._refusal(elements[int(is_valid.all(axis=1).argmin())])
        return digits.astype(np.int64, copy=False)

    def from_digits(self, digits: np.ndarray) -> Batch:
        """The elements that have these digits, [N, K]."""
        numbers = digits + self.starts
        if self.floats:
            numbers = numbers.astype(np.float64)
            rows = np.arange(len(self.floats))
            numbers[:, self.floats] = self.levels[rows, digits[:, self.floats]]
        return self.from_numbers(numbers)

    def numbers(self, elements: Batch) -> np.ndarray:
        """[N, K]: the entries as they are. Only their count is checked."""
        try:
            columns = [
                np.asarray(batch).reshape(len(elements), math.prod(leaf.shape))
                for leaf, batch in _leaf_batches(self.space, elements)
            ]
            is_whole = not self.floats and all(x.dtype.kind in "biu" for x in columns)
            return np.concatenate(columns, axis=1, dtype=np.int64 if is_whole else np.float64)
        except (ValueError, TypeError, LookupError, RuntimeError):
            if len(elements) == 1:
                raise self._refusal(elements[0]) from None
        return np.concatenate([self.numbers([element]) for element in elements])

    def from_numbers(self, numbers: np.ndarray) -> Batch:
        if self.space.shape is None:
            return [_assemble(self.space, iter(row)) for row in numbers.tolist()]
        return numbers.astype(self.space.dtype).reshape(-1, *self.space.shape)

    def _refusal(self, element: Any) -> InputError:
        return InputError(f"{brief(element)} is not in {brief(self.space)}.")


def float_levels(low: float, high: float, count: int) -> np.ndarray:
    """`count` rising values, with both bounds and the point between them that is nearest to 0.

    A bound is often far beyond what is ever wanted. So they are the quantiles of a mixture that is
    half uniform, and half log-uniform in the distance from that point.
    """
    centre = min(max(0.0, low), high)
    if low == high or count == 2:
        return np.array([low, high])
    sides = np.array([centre - low, high - centre])
    finest = FINEST * sides.max()

    def mass(distance: np.ndarray) -> np.ndarray:
        return distance / sides.sum() + np.log1p(distance / finest) / np.log1p(sides / finest).sum()

    def distances(side: float, steps: int) -> np.ndarray:
        grid = finest * np.expm1(np.linspace(0, np.log1p(side / finest), 1000))
        return np.interp(np.arange(1, steps) / steps * mass(grid)[-1], mass(grid), grid)

    below = round((count - 1) * mass(sides)[0] / 2)
    below = min(max(below, int(low < centre)), count - 1 - int(centre < high))
    under, over = distances(sides[0], below), distances(sides[1], count - 1 - below)
    return np.unique([low, *(centre - under), centre, *(centre + over), high])


def is_finite(space: Space) -> bool:
    return is_bounded(space) and not any(map(is_float, leaves(space)))


def is_bounded(space: Space) -> bool:
    """Whether it is made of numbers that all have bounds, so that `Indexer` can take it."""
    return all(
        isinstance(leaf, batches.ARRAY_SPACES) and _has_bounds(leaf) for leaf in leaves(space)
    )


def is_float(leaf: Space) -> bool:
    return isinstance(leaf, spaces.Box) and np.dtype(leaf.dtype).kind == "f"


def _has_bounds(leaf: Space) -> bool:
    if not isinstance(leaf, spaces.Box):
        return True
    most = NO_BOUND if is_float(leaf) else 2.0**62
    return leaf.is_bounded() and bool((np.abs(np.array([leaf.low, leaf.high], float)) < most).all())


def can_be_masked(space: Space) -> bool:
    return is_bounded(space) and not all(map(is_float, leaves(space)))


def index_states(space: Space) -> Indexer:
    if not is_finite(space):
        raise InputError(
            f"A tabular agent needs finitely many observations, not a {type(space).__name__} of "
            "real numbers or other open-ended data. Use the agent olq-deep, or discretise them."
        )
    return Indexer(space)


def index_actions(space: Space, levels: int | None = None) -> Indexer:
    """With `levels`, each float entry takes that many values. Without, floats are refused."""
    for leaf in leaves(space):
        if not isinstance(leaf, batches.ARRAY_SPACES):
            raise InputError(f"An action must be made of numbers, and {brief(leaf)} is not.")
        if not _has_bounds(leaf):
            raise InputError(
                f"Q-learning chooses among finitely many actions, and {brief(leaf)} has no "
                "bounds. Give the Box the least and the most that could ever be wanted."
            )
        if is_float(leaf) and levels is None:
            raise InputError(
                f"This learner needs finitely many actions, not the real numbers of {brief(leaf)}. "
                "Use olq-deep, which chooses among levels of them, or make them whole numbers."
            )
    if levels is not None and levels < 2:
        raise InputError(f"A float action needs 2 levels or more, not {levels}.")
    return Indexer(space, levels)


def index_any_actions(space: Space) -> Indexer | None:
    """For masks and random play, which need no learner's levels. None if there are no bounds."""
    return Indexer(space, levels=11) if is_bounded(space) else None


def leaves(space: Space) -> Iterator[Space]:
    """The spaces inside Tuples and Dicts. Keys are sorted, so their order does not matter."""
    return (leaf for _, leaf in leaves_by_path(space))


def leaves_by_path(space: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for key in entry_keys(space):
            yield from leaves_by_path(space[key], (*path, key))
    else:
        yield path, space


def parts(space: Space, element: Any) -> Iterator[Any]:
    """The pieces of `element`, in the order of `leaves`."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for key in entry_keys(space):
            yield from parts(space[key], element[key])
    else:
        yield element


def _leaf_batches(space: Space, batch: Batch) -> Iterator[tuple[Any, Batch]]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for key in entry_keys(space):
            yield from _leaf_batches(space[key], batches.entry(batch, key))
    else:
        yield space, batch


def digit_ranges(leaf: Any, levels: int | None = None) -> list[Any]:
    """The values that each entry of a leaf can take: a range, or else a list of levels."""
    if isinstance(leaf, spaces.MultiBinary):
        return [range(2)] * math.prod(leaf.shape)
    if isinstance(leaf, spaces.Box):
        bounds = zip(leaf.low.ravel().tolist(), leaf.high.ravel().tolist(), strict=True)
        if levels and is_float(leaf):  # rounded to its type, in which some may fall together
            found = (float_levels(low, high, levels).astype(leaf.dtype) for low, high in bounds)
            return [np.unique(values).tolist() for values in found]
        return [range(low, high + 1) for low, high in bounds]
    sizes = np.ravel(leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec).tolist()
    starts = np.ravel(leaf.start).tolist()
    return [range(start, start + n) for start, n in zip(starts, sizes, strict=True)]


def entry_keys(space: spaces.Tuple | spaces.Dict) -> list[Any]:
    return sorted(space.keys(), key=str) if isinstance(space, spaces.Dict) else [*range(len(space))]


def _assemble(space: Any, values: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _assemble(space[key], values) for key in entry_keys(space)}
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, values) for part in space)
    if isinstance(space, spaces.Discrete):
        return int(next(values))
    flat = [next(values) for _ in range(math.prod(space.shape))]
    return np.array(flat, dtype=space.dtype).reshape(space.shape)
