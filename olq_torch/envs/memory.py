"""Arrays that are views of the same memory, which a plain copy would part."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds


class Place(NamedTuple):
    """Where an array lies in a block of bytes."""

    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: str

    def view(self, block: np.ndarray) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, block, self.offset, self.strides)


def shared_blocks(arrays: Iterable[Any]) -> dict[int, tuple[np.ndarray, Place]]:
    """By id, each array that overlaps another: a copy of the memory they share, and its place."""
    plain = {id(a): a for a in arrays if type(a) is np.ndarray and a.size and is_plain(a)}
    groups: list[list[np.ndarray]] = []
    end = 0
    for array in sorted(plain.values(), key=byte_bounds):
        low, high = byte_bounds(array)
        if low >= end:
            groups.append([])
        groups[-1].append(array)
        end = max(end, high)

    found = {}
    for group in groups:
        if len(group) > 1:
            start = byte_bounds(group[0])[0]
            block = np.zeros(max(byte_bounds(array)[1] for array in group) - start, np.uint8)
            for array in group:
                place = Place(
                    offset=array.ctypes.data - start,
                    shape=array.shape,
                    strides=array.strides,
                    dtype=array.dtype.str,
                )
                place.view(block)[...] = array
                found[id(array)] = block, place
    return found


def is_plain(array: np.ndarray | np.generic) -> bool:
    """Whether its bytes are all there is to it."""
    return array.dtype.kind in "biufSU"
