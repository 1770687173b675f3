"""Drawing steps with chances of about 1/n(s, a), so that all pairs are replayed about as often."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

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
        self._catch_up(columns, added)
        totals = self._totals[1 : self._length + 1]
        places = totals.searchsorted(rng.random(size) * totals[-1])
        return (self._first + places) % self._capacity

    def _catch_up(self, columns: dict[str, Array], added: int) -> None:
        """Weigh the steps that have come since the last draw, and now and then all of them."""
        if added - self._first - self._weighed > max(LEAST_INTERVAL, self._weighed // 64):
            self._weighed = min(added, self._capacity)
            self._first, self._length = added - self._weighed, 0
        rows = np.arange(self._first + self._length, added) % self._capacity
        n = self._counts.table[columns["cell"][rows], columns["action"][rows]]
        weights = 1 / np.maximum(n, 1)
        start, self._length = self._length, self._length + len(rows)
        self._totals[start + 1 : self._length + 1] = self._totals[start] + weights.cumsum()

    def state_dict(self) -> dict[str, Any]:
        totals = torch.tensor(self._totals[: self._length + 1])
        return {"totals": totals, "first": self._first, "weighed": self._weighed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._first, self._weighed = state["first"], state["weighed"]
        self._length = len(state["totals"]) - 1
        self._totals[: self._length + 1] = state["totals"].cpu().numpy()
