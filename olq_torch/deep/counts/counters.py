"""Counters: each sorts observations into a fixed number of cells, which bounds memory."""

import zlib
from typing import Any, Protocol, runtime_checkable

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.jit import jit
from olq_torch.core.options import import_object
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.encoding.fields import NO_BOUND
from olq_torch.envs.spaces import is_finite

MOST_CELLS = 2**20
GRID_CELLS = 2**16
GRID_DIMENSIONS = 6
PICTURE_SIDE = 32  # larger images seldom repeat exactly


@runtime_checkable
class Counter(Protocol):
    """Says which observations count as the same. The agent keeps and saves the counts."""

    size: int

    def index(self, observation: Any) -> int:
        """The observation's cell, from 0 to `size` − 1."""


class BatchCounter:
    """A built-in counter. It finds the cells of many stored observations at once."""

    size: int

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder

    def cells(self, records: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def index(self, observation: Any) -> int:
        return int(self.cells(self._encoder.store([observation]))[0])


class ExactCounter(BatchCounter):
    """One cell for each observation of a finite space, numbered as the tabular agents do."""

    def __init__(self, encoder: Encoder) -> None:
        super().__init__(encoder)
        self._low, self._sizes = _digits(encoder)
        self.size = int(np.prod(self._sizes.astype(object)))
        self._place_values = self.size // np.cumprod(self._sizes)

    def cells(self, records: np.ndarray) -> np.ndarray:
        if self._encoder.is_index:
            return self._encoder.arrays(records)
        columns = [records[name].reshape(len(records), -1) for name in records.dtype.names or ()]
        digits = np.concatenate(columns, axis=1).astype(np.int64) - self._low
        return np.minimum(np.maximum(digits, 0), self._sizes - 1) @ self._place_values

    def all_records(self) -> np.ndarray:
        """Every observation, in the order of the cells."""
        digits = np.arange(self.size)[:, None] // self._place_values % self._sizes + self._low
        records, start = np.zeros(self.size, self._encoder.record), 0
        for name in records.dtype.names or ():
            width = records[name][0].size
            records[name] = digits[:, start : start + width].reshape(records[name].shape)
            start += width
        return records


class GridCounter(BatchCounter):
    """Equal bins on each axis. An unbounded axis is first squashed with tanh."""

    def __init__(self, encoder: Encoder) -> None:
        super().__init__(encoder)
        if encoder.size > 16:
            raise InputError(f"A grid over {encoder.size} dimensions is too large. Use simhash.")
        low, high = _scaled_bounds(encoder)
        bins = min(int(GRID_CELLS ** (1 / len(low)) + 1e-9), 32)
        self.size = bins ** len(low)
        unbounded, fractions = np.isinf(low) | np.isinf(high), np.arange(1, bins)[:, None] / bins
        low, high = np.where(unbounded, 0, (low, high))
        self._edges = np.where(
            unbounded, np.arctanh(2 * fractions - 1), low + fractions * (high - low)
        ).T.copy()

    def cells(self, records: np.ndarray) -> np.ndarray:
        return _grid_cells(self._encoder.vectors(records), self._edges)


@jit
def _grid_cells(vectors: np.ndarray, edges: np.ndarray) -> np.ndarray:
    cells = np.zeros(len(vectors), np.int64)
    for i in range(len(vectors)):
        for axis in range(len(edges) - 1, -1, -1):
            cells[i] *= edges.shape[1] + 1
            for edge in edges[axis]:
                cells[i] += edge < vectors[i, axis]
    return cells


class SimHashCounter(BatchCounter):
    """The sides of random hyperplanes on which an observation lies (Charikar's SimHash)."""

    size = MOST_CELLS

    def __init__(self, encoder: Encoder, seed: int) -> None:
        super().__init__(encoder)
        rng = np.random.default_rng(seed)
        bits = self.size.bit_length() - 1
        self._planes = rng.standard_normal((bits, encoder.size), dtype=np.float32)
        # Offsets tell apart observations that lie on one ray from the origin.
        self._offsets = 0.3 * rng.standard_normal(bits, dtype=np.float32)
        self._place_values = 2 ** np.arange(bits)

    def cells(self, records: np.ndarray) -> np.ndarray:
        # One product for each observation, since a batched one may round differently.
        heights = (self._planes @ self._encoder.vectors(records)[:, :, None])[:, :, 0]
        return (heights > self._offsets) @ self._place_values


class HashCounter(SimHashCounter):
    """A checksum for an observation of whole numbers, and SimHash for any other."""

    def __init__(self, encoder: Encoder, seed: int) -> None:
        super().__init__(encoder, seed)
        self._real = [str(i) for i, field in enumerate(encoder.fields) if not field.is_whole]

    def cells(self, records: np.ndarray) -> np.ndarray:
        data, width = records.tobytes(), records.itemsize
        starts = range(0, len(data), width)
        cells = np.array([zlib.crc32(data[i : i + width]) % self.size for i in starts])
        for name in self._real:
            values = records[name].reshape(len(records), -1)
            if (is_real := (values != np.rint(values)).any(axis=1)).any():
                cells[is_real] = super().cells(records[is_real])
        return cells


def count_states(encoder: Encoder) -> float:
    """How many observations there are; infinite if they are too many to number."""
    if not is_finite(encoder.space):
        return np.inf
    sizes = _digits(encoder)[1]
    return float(np.prod(sizes, dtype=np.float64)) if np.log2(sizes).sum() < 62 else np.inf


def make_counter(choice: Any, encoder: Encoder, seed: int) -> Counter:
    if not isinstance(choice, str) or ":" in choice:
        counter = (import_object(choice) if isinstance(choice, str) else choice)(encoder.space)
        if not isinstance(counter, Counter):
            raise InputError("A counter needs an attribute `size` and a method `index`.")
        return counter
    if choice == "auto":
        choice = _suitable_counter(encoder)
    if choice == "exact":
        if count_states(encoder) == np.inf:
            raise InputError("Exact counts need finitely many observations. Use grid or simhash.")
        return ExactCounter(encoder)
    if choice == "grid":
        return GridCounter(encoder)
    if choice in ("hash", "simhash"):
        return (HashCounter if choice == "hash" else SimHashCounter)(encoder, seed)
    raise unknown("counter", choice, ["auto", "fitted", "exact", "grid", "hash", "simhash"])


def _suitable_counter(encoder: Encoder) -> str:
    if count_states(encoder) <= MOST_CELLS:
        return "exact"
    if encoder.size <= GRID_DIMENSIONS:
        return "grid"
    has_picture = any(f.is_image and max(f.shape[1:]) > PICTURE_SIDE for f in encoder.fields)
    return "simhash" if has_picture or encoder.flat else "hash"


def _digits(encoder: Encoder) -> tuple[np.ndarray, np.ndarray]:
    """The least value, and the number of values, of each number in a finite observation."""
    ranges = [(f.space if isinstance(f.space, spaces.Box) else f) for f in encoder.fields]
    low = np.concatenate([np.ravel(r.low) for r in ranges]).astype(np.float64)
    high = np.concatenate([np.ravel(r.high) for r in ranges]).astype(np.float64)
    return low.clip(-(2**62)).astype(np.int64), (high - low + 1).clip(1, 2**62).astype(np.int64)


def _scaled_bounds(encoder: Encoder) -> np.ndarray:
    """The range of each entry of `Encoder.vectors`; infinite where the space gives none."""
    pieces = []
    for field in encoder.fields:
        box: Any = spaces.flatten_space(field.space)
        bounds = np.array([box.low, box.high], np.float64)
        bounds[0, bounds[0] < -NO_BOUND], bounds[1, bounds[1] > NO_BOUND] = -np.inf, np.inf
        divisor = getattr(field, "divisor", None)
        pieces.append(bounds if divisor is None else bounds / divisor.cpu().numpy().ravel())
    return np.concatenate(pieces, axis=1)
