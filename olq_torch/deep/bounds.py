"""Beyond the numbers that it has seen, the greedy policy acts as it does at their bound.

A network's guess out there may be to serve an empty line, and a queue that once gets there would
then grow for ever.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from olq_torch.deep.encoder import Inputs
from olq_torch.deep.fields import Categories
from olq_torch.deep.replay import Replay
from olq_torch.envs.tensors import flatten, map_leaves

CHUNK = 2**14  # steps that are encoded at once
MOST_BEYOND = 64  # steps that may lie beyond a bound
STEPS_FOR_EACH = 1000  # of those


class ObservationBounds:
    """The range of each input over the run, without its first eighth to quarter.

    Early play lets queues grow long, which would stretch the bounds over states that were seldom
    seen. The furthest few steps are left out too, since they have taught little.
    """

    def __init__(self) -> None:
        self._starts: list[Tensor] = []  # for each entry of the inputs
        self._tails: list[Tensor] = []  # … and its least and its largest values, in order
        self._bounds: list[Tensor] = []
        self._first = self._scanned = 0

    def of(self, replay: Replay) -> list[Tensor]:
        """For each entry of the inputs, [2, …]: its least and its largest."""
        if replay.added == self._scanned:
            return self._bounds

        def entries(first: int, end: int) -> list[Tensor]:
            rows = torch.arange(first, end, device=replay.encoder.device) % replay.capacity
            return flatten(replay.encoder.inputs(replay.records(rows)))

        oldest = replay.added - len(replay)
        first = 2 ** replay.added.bit_length() // 8  # it seldom moves, so rescans are few
        if first != self._first or not self._starts:
            self._tails, self._first, self._scanned = [], first, first
            self._starts = entries(oldest, oldest + 1)
        for start in range(max(self._scanned, oldest), replay.added, CHUNK):
            seen = entries(start, min(start + CHUNK, replay.added))
            if self._tails:
                seen = list(map(torch.cat, zip(self._tails, seen, strict=True)))
            self._tails = list(map(_tails_of, seen))
        beyond = min((replay.added - max(first, oldest)) // STEPS_FOR_EACH, MOST_BEYOND)
        found = [_bounds(*pair, beyond) for pair in zip(self._tails, self._starts, strict=True)]
        if len(found) == len(replay.encoder.fields):
            for bounds, field in zip(found, replay.encoder.fields, strict=True):
                if isinstance(field, Categories):  # cut off, a new one would pass for none
                    bounds[0], bounds[1] = 0, 1
        self._scanned, self._bounds = replay.added, found
        return found


def within(bounds: Sequence[Tensor], inputs: Inputs) -> Inputs:
    """With no bounds, the inputs stay as they are."""
    remaining = iter(bounds)

    def clipped(entry: Tensor) -> Tensor:
        pair = next(remaining)
        return entry.clamp(pair[0], pair[1])

    return map_leaves(clipped, inputs) if len(bounds) else inputs


def _tails_of(values: Tensor) -> Tensor:
    kept = MOST_BEYOND + 1
    if len(values) <= 2 * kept:
        return values.sort(0).values
    return torch.cat(
        [values.topk(kept, 0, largest=False).values, values.topk(kept, 0).values.flip(0)]
    )


def _bounds(tails: Tensor, start: Tensor, beyond: int) -> Tensor:
    inner = torch.stack([tails[beyond], tails[-1 - beyond]])
    # A number that is nearly always the same may be an alarm or a switch, so all its values count.
    return torch.where(
        inner[0] < inner[1], inner, torch.stack(torch.cat([tails, start]).aminmax(dim=0))
    )
