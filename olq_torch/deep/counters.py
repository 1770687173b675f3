"""Counters: each sorts observations into a fixed number of cells, which bounds memory."""

import math
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.imports import import_object
from olq_torch.deep.encoder import Encoder, Records, side_by_side
from olq_torch.deep.fields import NO_BOUND, divisor_of
from olq_torch.deep.normalization import spread
from olq_torch.envs.spaces import is_finite
from olq_torch.envs.tensors import widest_float

MOST_CELLS = 2**20
MOST_ENTRIES = 2**24  # of the table of fitted counts
GRID_CELLS = 2**16
GRID_DIMENSIONS = 6
PICTURE_SIDE = 32  # larger images seldom repeat exactly
LATTICE = 256  # a number that takes no more values than this is counted exactly
AXES_PER_SPREAD = 8  # with so many real numbers, a fitted cell is one deviation wide
PRIME, MULTIPLIER = 2**31 - 1, 48271  # of the polynomial hash


@runtime_checkable
class Counter(Protocol):
    """Says which observations count as the same. The agent keeps and saves the counts."""

    size: int

    def index(self, observation: Any) -> int:
        """The observation's cell, from 0 to `size` − 1."""


class TensorCounter(nn.Module):
    """A built-in counter. `forward` maps records to their cells, [B], on the device."""

    size: int

    def __init__(self, encoder: Encoder, **constants: Any) -> None:
        super().__init__()
        self._store, self._vectors = encoder.store, encoder.vectors
        for name, values in constants.items():
            self.register_buffer(name, torch.as_tensor(values), persistent=False)

    def index(self, observation: Any) -> int:
        return int(self(self._store([observation])))


class ExactCounter(TensorCounter):
    """One cell for each observation of a finite space, numbered as the tabular agents do."""

    low: Tensor
    high: Tensor
    strides: Tensor

    def __init__(self, encoder: Encoder) -> None:
        low, sizes = _digits(encoder)
        size = math.prod(sizes.tolist())
        super().__init__(encoder, low=low, high=low + sizes - 1, strides=size // np.cumprod(sizes))
        self.size, self._layout = size, [(f.stored_shape, f.dtype) for f in encoder.fields]

    def forward(self, records: Records) -> Tensor:
        digits = side_by_side([x.long() for x in records]).clamp(self.low, self.high)
        return ((digits - self.low) * self.strides).sum(1)

    def records(self) -> Records:
        """Every observation, in the order of the cells."""
        cells = torch.arange(self.size, device=self.low.device)[:, None]
        digits = cells // self.strides % (self.high - self.low + 1) + self.low
        columns = digits.split([math.prod(shape) for shape, _ in self._layout], 1)
        pairs = zip(columns, self._layout, strict=True)
        return [x.reshape(self.size, *shape).to(dtype) for x, (shape, dtype) in pairs]


class GridCounter(TensorCounter):
    """Equal bins on each axis. An unbounded axis is first squashed with tanh."""

    edges: Tensor
    strides: Tensor

    def __init__(self, encoder: Encoder) -> None:
        if encoder.size > 16:
            raise InputError(f"A grid over {encoder.size} dimensions is too large. Use simhash.")
        low, high = _scaled_bounds(encoder)
        bins = min(int(GRID_CELLS ** (1 / len(low)) + 1e-9), 32)
        unbounded, fractions = np.isinf(low) | np.isinf(high), np.arange(1, bins)[:, None] / bins
        low, high = np.where(unbounded, 0, (low, high))
        edges = np.where(unbounded, np.arctanh(2 * fractions - 1), low + fractions * (high - low))
        super().__init__(encoder, edges=np.float32(edges), strides=bins ** np.arange(len(low)))
        self.size = bins ** len(low)

    def forward(self, records: Records) -> Tensor:
        return ((self._vectors(records)[:, None] > self.edges) * self.strides).sum((1, 2))


class FittedCounter(TensorCounter):
    """A hashed grid around the data's median. Until `fit` is called it has a single cell."""

    powers: Tensor
    grid: Tensor  # [2, size]: centres and widths

    def __init__(self, encoder: Encoder, actions: int) -> None:
        super().__init__(encoder, powers=_powers(encoder.size))
        self.size = max(min(MOST_CELLS, MOST_ENTRIES // actions), 1)
        grid = torch.tensor([[0], [math.inf]], dtype=widest_float(encoder.device))
        self.register_buffer("grid", grid.repeat(1, encoder.size))

    def forward(self, records: Records) -> Tensor:
        places = ((self._vectors(records) - self.grid[0]) / self.grid[1]).round()
        return _hash(places, self.powers) % self.size

    def fit(self, records: Records) -> None:
        vectors = self._vectors(records).to(self.grid.dtype)
        centre, deviation, step = spread(vectors)
        is_real = vectors.amax(0) - vectors.amin(0) > LATTICE * step
        width = torch.where(is_real, deviation * is_real.sum() / AXES_PER_SPREAD, step)
        self.grid.copy_(torch.stack([centre, torch.where(width > 0, width, math.inf)]))


class SimHashCounter(TensorCounter):
    """The sides of random hyperplanes on which an observation lies (Charikar's SimHash)."""

    size = MOST_CELLS
    planes: Tensor
    offsets: Tensor
    bits: Tensor

    def __init__(self, encoder: Encoder, seed: int, **constants: Any) -> None:
        bits = self.size.bit_length() - 1
        constants |= {"planes": torch.empty(bits, encoder.size), "offsets": torch.empty(bits)}
        super().__init__(encoder, bits=2 ** np.arange(bits), **constants)
        self.draw_planes(seed)

    def draw_planes(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        for table in (self.planes, self.offsets):
            table.copy_(torch.from_numpy(rng.standard_normal(table.shape, dtype=np.float32)))
        self.offsets *= 0.3  # they tell apart observations that lie on one ray from the origin

    def forward(self, records: Records) -> Tensor:
        return ((self._vectors(records) @ self.planes.T > self.offsets) * self.bits).sum(1)


class HashCounter(SimHashCounter):
    """A checksum for an observation of whole numbers, and SimHash for any other."""

    powers: Tensor

    def __init__(self, encoder: Encoder, seed: int) -> None:
        numbers = sum(math.prod(field.stored_shape) for field in encoder.fields)
        super().__init__(encoder, seed, powers=_powers(numbers))
        self._may_be_real = not all(field.is_whole for field in encoder.fields)

    def forward(self, records: Records) -> Tensor:
        numbers = side_by_side([x.float() for x in records])
        cells = _hash(numbers, self.powers) % self.size
        if not self._may_be_real:
            return cells
        return torch.where((numbers == numbers.round()).all(1), cells, super().forward(records))


def count_states(encoder: Encoder) -> float:
    """How many observations there are; infinite if they are too many to number."""
    if not is_finite(encoder.space):
        return np.inf
    sizes = _digits(encoder)[1]
    return float(np.prod(sizes, dtype=np.float64)) if np.log2(sizes).sum() < 62 else np.inf


def make_counter(choice: Any, encoder: Encoder, actions: int, seed: int) -> Counter:
    if not isinstance(choice, str) or ":" in choice:
        counter = (import_object(choice) if isinstance(choice, str) else choice)(encoder.space)
        if not isinstance(counter, Counter):
            raise InputError("A counter needs an attribute `size` and a method `index`.")
        return counter
    match _suitable_counter(encoder) if choice == "auto" else choice:
        case "exact" if count_states(encoder) == np.inf:
            raise InputError("Exact counts need finitely many observations. Use grid or simhash.")
        case "exact":
            return ExactCounter(encoder)
        case "fitted":
            return FittedCounter(encoder, actions)
        case "grid":
            return GridCounter(encoder)
        case "hash":
            return HashCounter(encoder, seed)
        case "simhash":
            return SimHashCounter(encoder, seed)
    raise unknown("counter", choice, ["auto", "fitted", "exact", "grid", "hash", "simhash"])


def _suitable_counter(encoder: Encoder) -> str:
    if count_states(encoder) <= MOST_CELLS:
        return "exact"
    if encoder.size <= GRID_DIMENSIONS:
        return "grid"
    has_picture = any(f.is_image and max(f.shape[1:]) > PICTURE_SIDE for f in encoder.fields)
    return "simhash" if has_picture or encoder.flat else "hash"


def _hash(numbers: Tensor, powers: Tensor) -> Tensor:
    """[B], from rows of whole numbers."""
    return ((numbers.clamp(-1e6, 1e6).long() + 1) * powers).sum(1) % PRIME


def _powers(size: int) -> list[int]:
    return [pow(MULTIPLIER, size - i, PRIME) for i in range(size)]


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
        is_box = isinstance(field.space, spaces.Box)
        pieces.append(bounds / divisor_of(field.space).ravel() if is_box else bounds)
    return np.concatenate(pieces, axis=1)
