"""Drawing steps with chances of about 1/n(s, a), so that all pairs are replayed about as often."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from olq_torch.deep.counts import CellCounts

LEAST_INTERVAL = 512  # steps between reading all the counts again, or else a 64th of replay
WHOLE = 2**32  # the weight of a pair that was seen once. Sums of integers are exact on any device.


class Rarity:
    """Running totals of 1/n over the steps in replay, oldest first."""

    def __init__(self, counts: CellCounts, capacity: int) -> None:
        self._counts, self._capacity = counts, capacity
        size = capacity + max(LEAST_INTERVAL, capacity // 64) + 1
        self._totals = torch.empty(size, dtype=torch.long, device=counts.table.device)
        self.forget()

    def forget(self) -> None:
        self._totals[:1] = 0
        self._first = self._length = self._weighed = 0

    def draw(
        self,
        size: int,
        rng: torch.Generator,
        added: int,
        pairs: Callable[[Tensor], tuple[Tensor, Tensor]],
    ) -> Tensor:
        """Rows. It first weighs the steps that have come since the last draw, and at times all."""
        if added - self._first - self._weighed > max(LEAST_INTERVAL, self._weighed // 64):
            self._weighed = min(added, self._capacity)
            self._first, self._length = added - self._weighed, 0
        start, self._length = self._length, added - self._first
        totals = self._totals[: self._length + 1]
        rows = torch.arange(self._first + start, added, device=totals.device) % self._capacity
        counts = self._counts.visits(*pairs(rows)).long().clamp_(min=1)
        torch.add(totals[start], (WHOLE // counts).cumsum(0), out=totals[start + 1 :])
        draws = torch.randint(2**62, (size,), generator=rng, device=totals.device) % totals[-1]
        return (torch.searchsorted(totals, draws, right=True) + (self._first - 1)) % self._capacity

    def state_dict(self) -> dict[str, Any]:
        totals = self._totals[: self._length + 1].to("cpu", copy=True)
        return {
            "totals": totals,
            "first": self._first,
            "weighed": self._weighed,
            "capacity": self._capacity,
        }

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        self.forget()
        if state and state["capacity"] == self._capacity:
            self._first, self._weighed = state["first"], state["weighed"]
            self._length = len(state["totals"]) - 1
            self._totals[: self._length + 1] = state["totals"]
