"""Beyond the numbers that it has seen, the greedy policy acts as it does at their edge.

A network's guess out there may be to serve an empty line, and a queue that once gets there would
then grow for ever.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.deep.encoding import as_arrays, each, tensors_in
from olq_torch.deep.replay import Replay

CHUNK = 2**13  # steps that are encoded at once


class Edges:
    """Those of the first step, and of the run after its first eighth to quarter.

    Early play lets queues run away. That one excursion would stretch the edges over many states
    that were never seen.
    """

    def __init__(self) -> None:
        self.bounds: list[Array] = []  # for each entry of the inputs: its least and its largest
        self._first = self._scanned = -1

    def catch_up(self, replay: Replay, encode: Callable[[Array], Any]) -> None:
        oldest = replay.added - len(replay)
        first = 2 ** replay.added.bit_length() // 8  # it seldom moves, so rescans are few
        if first != self._first:
            self.bounds, self._first, self._scanned = [], first, first
            if oldest == 0 < len(replay):
                self._include(np.zeros(1, np.int64), replay, encode)
        for start in range(max(self._scanned, oldest), replay.added, CHUNK):
            steps = np.arange(start, min(start + CHUNK, replay.added))
            self._include(steps % replay.capacity, replay, encode)
        self._scanned = replay.added

    def _include(self, rows: Array, replay: Replay, encode: Callable[[Array], Any]) -> None:
        records = np.concatenate([replay.records(rows, of) for of in ("slot", "next_slot")])
        entries = tensors_in(as_arrays(encode(records)))
        seen = map(np.concatenate, zip(self.bounds or entries, entries, strict=True))
        self.bounds = [np.stack([x.min(0), x.max(0)]) for x in seen]


def within(bounds: Sequence[Any], inputs: Any) -> Any:
    """It takes arrays or tensors. With no bounds, the inputs stay as they are."""
    remaining = iter(bounds)

    def clipped(entry: Any) -> Any:
        edges = next(remaining)
        return entry.clip(edges[0], edges[1])

    return each(clipped, inputs) if len(bounds) else inputs
