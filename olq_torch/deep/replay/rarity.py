"""Drawing steps with chances of about 1/n(s, a), so that all pairs are replayed about as often."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.core.jit import hot, jit
from olq_torch.deep.counts import CellCounts

LEAST_INTERVAL = 512  # steps between reading all the counts again, or else a 64th of replay


class Rarity:
    """Running totals of 1/n over the steps in replay, oldest first."""

    def __init__(self, counts: CellCounts, capacity: int) -> None:
        self._counts, self._capacity = counts, capacity
        self._totals = np.zeros(capacity + max(LEAST_INTERVAL, capacity // 64) + 1)
        self.forget()

    def forget(self) -> None:
        self._first = self._length = self._weighed = 0

    def rows(
        self, size: int, rng: np.random.Generator, columns: dict[str, Array], added: int
    ) -> Array:
        """It first weighs the steps that have come since the last draw, and now and then all."""
        if added - self._first - self._weighed > max(LEAST_INTERVAL, self._weighed // 64):
            self._weighed = min(added, self._capacity)
            self._first, self._length = added - self._weighed, 0
        start, self._length = self._length, added - self._first
        steps = self._counts.table, columns["cell"], columns["action"], self._first
        return _draw(self._totals, start, self._length, *steps, rng.random(size))

    def state_dict(self) -> dict[str, Any]:
        totals = torch.tensor(self._totals[: self._length + 1])
        return {"totals": totals, "first": self._first, "weighed": self._weighed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._first, self._weighed = state["first"], state["weighed"]
        self._length = len(state["totals"]) - 1
        self._totals[: self._length + 1] = state["totals"].cpu().numpy()


@jit
def _draw(
    totals: Array,
    start: int,
    length: int,
    counts: Array,
    cells: Array,
    actions: Array,
    first: int,
    draws: Array,
) -> Array:
    """Extend `totals` from `start` steps to `length`, and find a row for each uniform draw."""
    if not 0 < length < len(totals):
        raise IndexError("Replay has no steps to draw.")
    gained, (height, width) = 0.0, counts.shape
    for place in range(start, length):
        row = (first + place) % len(cells)
        if not (-height <= cells[row] < height and -width <= actions[row] < width):
            raise IndexError("A step in replay has a cell or an action that the counts lack.")
        gained += 1 / max(counts[cells[row], actions[row]], 1)
        totals[place + 1] = totals[start] + gained
    rows = np.empty(len(draws), np.int64)
    for i, draw in enumerate(draws):
        rows[i] = (first + _place(totals, length, draw * totals[length])) % len(cells)
    return rows


@hot
def _place(totals: Array, length: int, total: float) -> int:
    """The step whose weight spans `total`. It halves with no branch, since none can be foreseen."""
    place = 0
    while length > 1:
        half = length // 2
        place, length = place + half * (totals[place + half] < total), length - half
    return place
