"""Before replay: joining each lane's consecutive steps into transitions of several steps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.core.jit import hot, jit
from olq_torch.deep.replay import Experience
from olq_torch.deep.replay.pool import as_bytes


class Open(NamedTuple):
    """The transitions that are not done: for each lane, oldest first. Records are bytes."""

    size: Array  # [lanes]
    record: Array  # [lanes, length, bytes]
    cell: Array  # [lanes, length], as are the next two
    action: Array
    reward: Array
    next_record: Array  # [lanes, bytes]: all of a lane's transitions have come equally far
    next_cell: Array
    next_mask: Array  # [lanes, A]


class Accumulator:
    """Each step begins a transition, which is done after `length` steps or at its episode's end.

    A time-out ends one too, but without termination, so that it still counts on what follows.
    """

    def __init__(self, record: np.dtype[Any], actions: int) -> None:
        self._record, self._actions = record, actions
        self._open = self._empty(lanes=0, length=0)

    def push(self, steps: Experience, truncated: Array, length: int, discount: float) -> Experience:
        """Take in single steps, as arrays. Returns the transitions that they complete."""
        if length == 1 and not len(self._open.size):
            return steps
        self._make_room(steps.lane.item(steps.lane.argmax()) + 1, length)
        masks = steps.next_mask
        if masks is None:
            masks = np.zeros((len(truncated), self._actions), np.bool_)
        before, after = as_bytes(steps.record), as_bytes(steps.next_record)
        plain = before, *steps[1:4], after, *steps[5:7], masks
        done: list[Any] = list(
            _extend(*self._open, *plain, steps.lane, truncated, length, float(discount))
        )
        done[0], done[4] = (np.frombuffer(done[i], self._record) for i in (0, 4))
        done[7] = done[7] if np.count_nonzero(done[7]) else None  # if no step had a mask
        return Experience(*done)

    def state_dict(self) -> dict[str, torch.Tensor] | None:
        tables = self._open._asdict().items()
        return {name: torch.tensor(x) for name, x in tables} if len(self._open.size) else None

    def load_state_dict(self, state: dict[str, torch.Tensor] | None) -> None:
        tables = {name: x.cpu().numpy().copy() for name, x in (state or {}).items()}
        self._open = Open(**tables) if state else self._empty(lanes=0, length=0)

    def _make_room(self, lanes: int, length: int) -> None:
        before, (had_lanes, had_length) = self._open, self._open.cell.shape
        if lanes > had_lanes or length > had_length:
            self._open = self._empty(max(lanes, had_lanes), max(length, had_length))
            for table, old in zip(self._open, before, strict=True):
                table[tuple(map(slice, old.shape))] = old

    def _empty(self, lanes: int, length: int) -> Open:
        return Open(
            size=np.zeros(lanes, np.int64),
            record=np.zeros((lanes, length, self._record.itemsize), np.uint8),
            cell=np.zeros((lanes, length), np.int64),
            action=np.zeros((lanes, length), np.int64),
            reward=np.zeros((lanes, length)),
            next_record=np.zeros((lanes, self._record.itemsize), np.uint8),
            next_cell=np.zeros(lanes, np.int64),
            next_mask=np.zeros((lanes, self._actions), np.bool_),
        )


@jit
def _extend(*arguments: Any) -> tuple[Array, ...]:
    """From the tables of `Open` and the steps' columns, to the columns of an `Experience`."""
    size, starts, cells, actions, sums, ends, end_cells, end_masks = arguments[:8]
    record, cell, action, reward, next_record, next_cell, terminated, next_mask = arguments[8:16]
    lanes, truncated, length, discount = arguments[16:]
    most, count = len(lanes) * (cells.shape[1] + 1), 0
    records = np.empty((2, most, record.shape[1]), np.uint8)
    whole, rewards = np.empty((4, most), np.int64), np.empty(most)
    has_ended, lengths = np.empty(most, np.bool_), np.empty(most, np.int16)
    masks = np.empty((most, next_mask.shape[1]), np.bool_)

    def finish(lane: int, oldest: int, is_terminal: bool, row: int) -> int:
        for k in range(size[lane]):
            if k < oldest:
                _copy(records[0, row], starts[lane, k])
                _copy(records[1, row], ends[lane])
                _copy(masks[row], end_masks[lane])
                whole[0, row], whole[1, row] = cells[lane, k], actions[lane, k]
                whole[2, row], whole[3, row] = end_cells[lane], lane
                rewards[row], lengths[row] = sums[lane, k], size[lane] - k
                has_ended[row] = is_terminal
                row += 1
            else:
                _copy(starts[lane, k - oldest], starts[lane, k])
                cells[lane, k - oldest] = cells[lane, k]
                actions[lane, k - oldest], sums[lane, k - oldest] = actions[lane, k], sums[lane, k]
        size[lane] -= oldest
        return row

    for i, lane in enumerate(lanes):
        if _differ(ends[lane], record[i]):  # as after a reset: the lane's transitions are cut short
            count = finish(lane, size[lane], False, count)
        k, worth = size[lane], reward[i]
        _copy(starts[lane, k], record[i])
        cells[lane, k], actions[lane, k], sums[lane, k], size[lane] = cell[i], action[i], 0, k + 1
        for j in range(k, -1, -1):
            sums[lane, j] += worth
            worth *= discount
        _copy(ends[lane], next_record[i])
        _copy(end_masks[lane], next_mask[i])
        end_cells[lane] = next_cell[i]
        ripe = k + 1 if terminated[i] or truncated[i] else max(k + 2 - length, 0)
        count = finish(lane, ripe, terminated[i], count)
    first = records[0, :count], whole[0, :count], whole[1, :count], rewards[:count]
    last = records[1, :count], whole[2, :count], has_ended[:count], masks[:count]
    return (*first, *last, whole[3, :count], lengths[:count])


@hot
def _copy(to: Array, source: Array) -> None:
    for j in range(len(to)):
        to[j] = source[j]


@hot
def _differ(a: Array, b: Array) -> bool:
    differences = 0
    for j in range(len(a)):
        differences += a[j] != b[j]
    return differences > 0
