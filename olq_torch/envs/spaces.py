"""Numbering the elements of finite Gymnasium spaces from 0."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, brief

Space = spaces.Space[Any]


class Indexer:
    """A bijection between a finite space and 0 … size − 1; the first component varies slowest."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._digits = [digit for leaf in leaves(space) for digit in digit_ranges(leaf)]
        self._is_scalar = isinstance(space, spaces.Discrete)
        self.sizes = tuple(map(len, self._digits))  # of each number in an element
        self.size = math.prod(self.sizes)
        self._fits_arrays = (
            space.shape is not None and self.size < 2**62 and 0 < len(self._digits) <= 32
        )

    def index(self, element: Any) -> int:
        """The element's number. It checks, because compiled code does not."""
        try:
            if self._is_scalar:
                return self._digits[0].index(int(element) if element % 1 == 0 else element)
            index = 0
            values = (x for part in parts(self.space, element) for x in np.ravel(part).tolist())
            for digit, value in zip(self._digits, values, strict=True):
                index = index * len(digit) + digit.index(value)
        except (ValueError, TypeError, LookupError):
            raise InputError(f"{brief(element)} is not in {brief(self.space)}.") from None
        return index

    def element(self, index: int) -> Any:
        if self._is_scalar:
            return self._digits[0][index]
        values = []
        for digit in reversed(self._digits):
            index, position = divmod(index, len(digit))
            values.append(digit[position])
        return _assemble(self.space, reversed(values))

    def indices(self, elements: Any) -> np.ndarray:
        """`index` for a batch."""
        if self._is_worth_arrays(elements) and elements.dtype.kind in "iu":
            starts, sizes = self._ranges
            with contextlib.suppress(ValueError):  # `index` will name the culprit
                digits = np.reshape(elements, (len(elements), len(sizes))) - starts
                return np.ravel_multi_index(tuple(digits.T), sizes)
        return np.array([self.index(element) for element in elements], np.int64)

    def elements(self, indices: np.ndarray) -> Any:
        """`element` for a batch."""
        if not self._is_worth_arrays(indices):
            return [self.element(index) for index in indices.tolist()]
        starts, sizes = self._ranges
        digits = np.stack(np.unravel_index(indices, sizes), axis=1) + starts
        return digits.astype(self.space.dtype).reshape(-1, *self.space.shape or ())

    def _is_worth_arrays(self, batch: Any) -> bool:
        return self._fits_arrays and isinstance(batch, np.ndarray) and len(batch) > 1

    @functools.cached_property
    def _ranges(self) -> tuple[np.ndarray, tuple[int, ...]]:
        return np.array([digit.start for digit in self._digits]), self.sizes


def is_finite(space: Space) -> bool:
    return all(
        isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)
        or (isinstance(leaf, spaces.Box) and _is_whole(leaf) and leaf.is_bounded())
        for leaf in leaves(space)
    )


def index_states(space: Space) -> Indexer:
    if not is_finite(space):
        raise InputError(
            f"A tabular agent needs finitely many observations, not a {type(space).__name__} of "
            "real numbers or other open-ended data. Use the agent olq-deep, or discretise them."
        )
    return Indexer(space)


def index_actions(space: Space) -> Indexer:
    if not is_finite(space):
        raise InputError(
            f"Q-learning needs finitely many actions, not {brief(space)}. "
            "Make them Discrete, for instance with gymnasium.wrappers.DiscretizeAction."
        )
    return Indexer(space)


def leaves(space: Space) -> Iterator[Space]:
    """The spaces inside Tuples and Dicts. Keys are sorted, so their order does not matter."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for key in entry_keys(space):
            yield from leaves(space[key])
    else:
        yield space


def parts(space: Space, element: Any) -> Iterator[Any]:
    """The pieces of `element`, in the order of `leaves`."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for key in entry_keys(space):
            yield from parts(space[key], element[key])
    else:
        yield element


def digit_ranges(leaf: Any) -> list[range]:
    """The values that each number in a finite leaf can take."""
    if isinstance(leaf, spaces.MultiBinary):
        return [range(2)] * math.prod(leaf.shape)
    if isinstance(leaf, spaces.Box):
        bounds = zip(leaf.low.ravel().tolist(), leaf.high.ravel().tolist(), strict=True)
        return [range(low, high + 1) for low, high in bounds]
    sizes = np.ravel(leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec).tolist()
    starts = np.ravel(leaf.start).tolist()
    return [range(start, start + n) for start, n in zip(starts, sizes, strict=True)]


def _is_whole(box: spaces.Box) -> bool:
    return np.dtype(box.dtype).kind in "biu"


def entry_keys(space: spaces.Tuple | spaces.Dict) -> list[Any]:
    return sorted(space.keys(), key=str) if isinstance(space, spaces.Dict) else [*range(len(space))]


def _assemble(space: Any, values: Iterator[int]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _assemble(space[key], values) for key in entry_keys(space)}
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, values) for part in space)
    if isinstance(space, spaces.Discrete):
        return next(values)
    flat = [next(values) for _ in range(math.prod(space.shape))]
    return np.array(flat, dtype=space.dtype).reshape(space.shape)
