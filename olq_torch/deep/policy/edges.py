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
    def __init__(self) -> None:
        self.bounds: list[Array] = []  # for each entry of the inputs: its least and its largest
        self._scanned = 0

    def catch_up(self, replay: Replay, encode: Callable[[Array], Any]) -> None:
        for start in range(max(self._scanned, replay.added - len(replay)), replay.added, CHUNK):
            rows = np.arange(start, min(start + CHUNK, replay.added)) % replay.capacity
            records = np.concatenate([replay.records(rows, of) for of in ("slot", "next_slot")])
            entries = tensors_in(as_arrays(encode(records)))
            seen = map(np.concatenate, zip(self.bounds or entries, entries, strict=True))
            self.bounds = [np.stack([x.min(0), x.max(0)]) for x in seen]
        self._scanned = replay.added


def within(bounds: Sequence[Any], inputs: Any) -> Any:
    """It takes arrays or tensors. With no bounds, the inputs stay as they are."""
    remaining = iter(bounds)

    def clipped(entry: Any) -> Any:
        edges = next(remaining)
        return entry.clip(edges[0], edges[1])

    return each(clipped, inputs) if len(bounds) else inputs
