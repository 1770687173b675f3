"""Before replay: joining each lane's consecutive steps into transitions of several steps."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.deep.replay import Experience
from olq_torch.envs.rules import part_of

_OF_THE_LAST_STEP = ("next_record", "next_cell", "terminated", "next_mask")


class Accumulator:
    """Each step begins a transition, which is done after `length` steps or at its episode's end.

    A time-out ends one too, but without termination, so that it still counts on what follows.
    """

    def __init__(self, length: int, actions: int) -> None:
        self.length, self._actions = length, actions
        self._open: Experience | None = None  # oldest first

    def push(self, steps: Experience, truncated: Array, discount: float) -> list[Experience]:
        """Take in single steps, as arrays. Returns the transitions that they complete."""
        if self.length == 1 and self._open is None:
            return [steps]
        if steps.next_mask is None:
            steps = steps._replace(next_mask=np.zeros((len(truncated), self._actions), np.bool_))
        done = [
            self._extend(part_of(steps, part), truncated[part], discount)
            for part in _rounds(steps.lane)
        ]
        return [transitions for transitions in done if len(transitions.lane)]

    def _extend(self, steps: Experience, truncated: Array, discount: float) -> Experience:
        """No lane is in `steps` twice."""
        begun = steps._replace(
            reward=np.zeros_like(steps.reward),
            length=np.zeros_like(steps.length),
            next_record=steps.record,
        )
        both = zip(self._open or part_of(begun, slice(0)), begun, strict=True)
        every = Experience(*map(np.concatenate, both))
        place_of_lane = np.full(every.lane.max() + 1, -1)
        place_of_lane[steps.lane] = np.arange(len(steps.lane))
        places = place_of_lane[every.lane]
        # A step that starts elsewhere, as after a reset, cuts its lane's transitions short.
        goes_on = (places >= 0) & (_bytes(every.next_record) == _bytes(steps.record[places])).all(1)
        rows, sources = goes_on.nonzero()[0], places[goes_on]
        every.reward[rows] += discount ** every.length[rows] * steps.reward[sources]
        every.length[rows] += 1
        for name in _OF_THE_LAST_STEP:
            getattr(every, name)[rows] = getattr(steps, name)[sources]
        is_last = (every.length >= self.length) | every.terminated | truncated[places] | ~goes_on
        is_done = (places >= 0) & is_last
        self._open = part_of(every, (~is_done).nonzero()[0])
        done = is_done.nonzero()[0]
        return part_of(every, done[places[done].argsort(kind="stable")])

    def state_dict(self) -> list[Any] | None:
        if self._open is None:
            return None
        return [torch.tensor(_bytes(x) if x.dtype.names else x) for x in self._open]

    def load_state_dict(self, state: list[Any] | None, record: np.dtype[Any]) -> None:
        self._open = None
        if state is not None:
            kept = Experience(*(column.cpu().numpy().copy() for column in state))
            records = {k: getattr(kept, k).view(record)[:, 0] for k in ("record", "next_record")}
            self._open = kept._replace(**records)


def _rounds(lanes: Array) -> list[slice]:
    """The steps, cut wherever a lane comes again."""
    cuts = [0, *((np.diff(lanes) <= 0).nonzero()[0] + 1).tolist(), len(lanes)]
    return list(map(slice, cuts, cuts[1:]))


def _bytes(records: Array) -> Array:
    return np.ascontiguousarray(records).view(np.uint8).reshape(len(records), records.itemsize)
