"""Beyond the numbers that it has seen, the greedy policy acts as it does at their edge.

A network's guess out there may be to serve an empty line, and a queue that once gets there would
then grow for ever.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.deep.encoding import Encoder, as_arrays, each, tensors_in
from olq_torch.deep.encoding.fields import Categories
from olq_torch.deep.replay import Replay

CHUNK = 2**13  # steps that are encoded at once
MOST_BEYOND = 64  # steps that may lie beyond an edge
STEPS_FOR_EACH = 1000  # of those


class Edges:
    """Those of the run after its first eighth to quarter.

    Early play lets queues run away. That one excursion would stretch the edges over many states
    that were never seen. The furthest few steps are left out too: they have taught little. So has
    a start that play never returns to, where a wrong action could hold the policy for ever.
    """

    def __init__(self) -> None:
        self._starts: list[Array] = []  # for each entry of the inputs
        self._ends: list[Array] = []  # … and its least and its largest values, in order
        self._first = self._scanned = self._beyond = 0

    def catch_up(self, replay: Replay, encode: Callable[[Array], Any]) -> None:
        def entries(steps: Array) -> list[Array]:
            return tensors_in(as_arrays(encode(replay.records(steps % replay.capacity))))

        oldest = replay.added - len(replay)
        first = 2 ** replay.added.bit_length() // 8  # it seldom moves, so rescans are few
        if first != self._first or not self._starts:
            self._ends, self._first, self._scanned = [], first, first
            self._starts = entries(np.array([oldest])) if len(replay) else []
        for start in range(max(self._scanned, oldest), replay.added, CHUNK):
            seen = entries(np.arange(start, min(start + CHUNK, replay.added)))
            if self._ends:
                seen = list(map(np.concatenate, zip(self._ends, seen, strict=True)))
            self._ends = list(map(_ends_of, seen))
        self._scanned = replay.added
        self._beyond = min((replay.added - max(first, oldest)) // STEPS_FOR_EACH, MOST_BEYOND)

    def bounds(self, encoder: Encoder) -> list[Array]:
        """For each entry of the inputs, [2, …]: its least and its largest."""
        found = [_edges(*pair, self._beyond) for pair in zip(self._ends, self._starts, strict=True)]
        if len(found) == len(encoder.fields):
            for edges, field in zip(found, encoder.fields, strict=True):
                if isinstance(field, Categories):  # cut off, a new one would pass for none
                    edges[0], edges[1] = 0, 1
        return found


def _ends_of(values: Array) -> Array:
    ordered, kept = np.sort(values, axis=0), MOST_BEYOND + 1
    return np.delete(ordered, slice(kept, -kept), axis=0)


def _edges(ends: Array, start: Array, beyond: int) -> Array:
    inner = ends[[beyond, -1 - beyond]]
    # A number that is nearly always the same may be an alarm or a switch, so all its values count.
    seen = np.concatenate([ends, start])
    return np.where(inner[0] < inner[1], inner, np.stack([seen.min(0), seen.max(0)]))


def within(bounds: Sequence[Any], inputs: Any) -> Any:
    """It takes arrays or tensors. With no bounds, the inputs stay as they are."""
    remaining = iter(bounds)

    def clipped(entry: Any) -> Any:
        edges = next(remaining)
        return entry.clip(edges[0], edges[1])

    return each(clipped, inputs) if len(bounds) else inputs
