"""Cells that are as wide as the data suggest, so that bounds and units do not matter."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.core.jit import jit
from olq_torch.deep.counts.counters import MOST_CELLS, BatchCounter
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.encoding.standard import spread

MOST_ENTRIES = 2**24  # of the table of counts
LATTICE = 256  # a number that takes no more values than this is counted exactly
AXES_PER_SPREAD = 8  # with so many real numbers, a cell is one deviation wide


class FittedCounter(BatchCounter):
    """A grid around the data's median, hashed. Until `fit` is called it has a single cell."""

    def __init__(self, encoder: Encoder, actions: int) -> None:
        super().__init__(encoder)
        self.size = max(min(MOST_CELLS, MOST_ENTRIES // actions), 1)
        self.grid = np.array([[0.0], [np.inf]]).repeat(encoder.size, axis=1)  # centres and widths

    def fit(self, records: Array) -> None:
        vectors = self._encoder.vectors(records)
        centre, deviation, step = spread(vectors)
        is_real = np.ptp(vectors, axis=0) > LATTICE * step
        width = np.where(is_real, deviation * is_real.sum() / AXES_PER_SPREAD, step)
        self.grid = np.array([centre, np.where(width > 0, width, np.inf)])

    def cells(self, records: Array) -> Array:
        return _hashed_cells(self._encoder.vectors(records), self.grid, self.size)

    def state_dict(self) -> dict[str, Any]:
        return {"grid": torch.tensor(self.grid)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.grid = state["grid"].cpu().numpy().copy()


@jit
def _hashed_cells(vectors: Array, grid: Array, size: int) -> Array:
    cells = np.empty(len(vectors), np.int64)
    for i in range(len(vectors)):
        code = 0
        for axis in range(vectors.shape[1]):
            place = np.rint((vectors[i, axis] - grid[0, axis]) / grid[1, axis])
            code = (code + int(min(max(place, -1e6), 1e6)) + 1) * 48271 % 2147483647
        cells[i] = code % size
    return cells
