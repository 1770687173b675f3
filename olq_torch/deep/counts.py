"""Counters: each sorts observations into a fixed number of cells, which bounds memory."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import import_object
from olq_torch.deep.encoding import Encoder
from olq_torch.envs.spaces import Indexer, is_finite

MOST_CELLS = 2**20
GRID_CELLS = 2**16
GRID_DIMENSIONS = 6


@runtime_checkable
class Counter(Protocol):
    """Says which observations count as the same. The agent keeps and saves the counts."""

    size: int

    def index(self, observation: Any) -> int:
        """The observation's cell, from 0 to `size` − 1."""


class GridCounter:
    """Equal bins on each axis. An unbounded axis is first squashed with tanh."""

    def __init__(self, encoder: Encoder) -> None:
        low, high = encoder.bounds()
        if len(low) > 16:
            raise InputError(f"A grid over {len(low)} dimensions is too large. Use simhash.")
        bins = min(int(GRID_CELLS ** (1 / len(low)) + 1e-9), 32)
        self.size: int = bins ** len(low)
        self._encoder, unbounded = encoder, np.isinf(low) | np.isinf(high)
        fractions = np.arange(1, bins)[:, None] / bins
        low, high = np.where(unbounded, 0, (low, high))
        self._edges = np.where(
            unbounded, np.arctanh(2 * fractions - 1), low + fractions * (high - low)
        )
        self._place_values = bins ** np.arange(len(low))

    def index(self, observation: Any) -> int:
        return int(((self._encoder.scaled(observation) > self._edges) @ self._place_values).sum())


class SimHashCounter:
    """The sides of random hyperplanes on which an observation lies (Charikar's SimHash)."""

    size = MOST_CELLS

    def __init__(self, encoder: Encoder, seed: int) -> None:
        rng = np.random.default_rng(seed)
        bits = self.size.bit_length() - 1
        dimensions = int(np.prod(encoder.input_shape))
        self._encoder = encoder
        self._planes = rng.standard_normal((bits, dimensions), dtype=np.float32)
        # Offsets tell apart observations that lie on one ray from the origin.
        self._offsets = 0.3 * rng.standard_normal(bits, dtype=np.float32)
        self._place_values = 2 ** np.arange(bits)

    def index(self, observation: Any) -> int:
        sides = self._planes @ self._encoder.scaled(observation) > self._offsets
        return int(sides @ self._place_values)


def make_counter(choice: Any, encoder: Encoder, seed: int) -> Counter:
    space = encoder.space
    if not isinstance(choice, str) or ":" in choice:
        counter = (import_object(choice) if isinstance(choice, str) else choice)(space)
        if not isinstance(counter, Counter):
            raise InputError("A counter needs an attribute `size` and a method `index`.")
        return counter
    dimensions = int(np.prod(encoder.input_shape))
    enumerable = is_finite(space) and (encoder.kind != "image" or dimensions <= 64)
    if choice == "exact" and not enumerable:
        raise InputError("Exact counts need finitely many observations. Use grid or simhash.")
    if choice == "exact" or (choice == "auto" and enumerable and Indexer(space).size <= MOST_CELLS):
        return Indexer(space)
    if choice == "grid" or (choice == "auto" and dimensions <= GRID_DIMENSIONS):
        return GridCounter(encoder)
    if choice in ("simhash", "auto"):
        return SimHashCounter(encoder, seed)
    raise unknown("counter", choice, ["auto", "exact", "grid", "simhash"])
