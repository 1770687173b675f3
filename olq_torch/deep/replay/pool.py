"""Replay's observations, each held once, as rows of bytes."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.core.jit import hot, jit

NONE = -1
SLOTS, FREE = range(2)  # entries of `_counts`: the slots ever used, and those free again


class Pool:
    """A slot is free again when no step refers to it, and it is no lane's latest."""

    def __init__(self, record: np.dtype[Any], capacity: int) -> None:
        self.record = record
        # The last observation of an episode begins no step, so it needs a slot to itself.
        self.bytes = np.zeros((capacity + capacity // 8 + 8, record.itemsize), np.uint8)
        self.latest = np.full(1, NONE)  # the slot of each lane's last observation
        # `arrivals` has the row of the last step that led to each slot, if any has.
        self._users, self._free, self.arrivals = np.zeros((3, len(self.bytes)), np.int64)
        self._counts = np.zeros(2, np.int64)

    def keep(
        self, before: Array, after: Array, lanes: Any, slots: Array, next_slots: Array, added: int
    ) -> None:
        """Hold these steps' records, and enter their slots in replay's columns, from `added` on."""
        lanes = np.asarray(lanes)
        if (missing := lanes.item(lanes.argmax()) + 1 - len(self.latest)) > 0:
            self.latest = np.append(self.latest, [NONE] * missing)
        self._make_room(self._counts.item(SLOTS) + 2 * len(lanes))
        store = self.bytes, self._users, self._free, self._counts
        records = as_bytes(before), as_bytes(after)
        _keep_steps(*store, self.latest, self.arrivals, *records, lanes, slots, next_slots, added)

    def records(self, slots: Array) -> Array:
        return np.frombuffer(self.bytes.take(slots, axis=0), self.record)

    def load(self, rows: Array, latest: dict[int, int], uses: Array) -> None:
        self._make_room(len(rows))
        self.bytes[: len(rows)] = rows
        self.latest = np.array([latest.get(i, NONE) for i in range(max(latest, default=0) + 1)])
        uses = np.append(uses, self.latest[self.latest != NONE])
        self._users[:] = np.bincount(uses, minlength=len(self._users))
        free = np.flatnonzero(self._users[: len(rows)] == 0)
        self._free[: len(free)], self._counts[:] = free, (len(rows), len(free))

    def _make_room(self, slots: int) -> None:
        if slots > len(self.bytes):
            tables = self.bytes, self._users, self._free, self.arrivals
            longer = (_lengthened(table, slots + slots // 4) for table in tables)
            self.bytes, self._users, self._free, self.arrivals = longer


def as_bytes(records: Array) -> Array:
    """[B, bytes]."""
    return np.ndarray((len(records), records.itemsize), np.uint8, records.tobytes())


def _lengthened(table: Array, size: int) -> Array:
    longer = np.zeros((size, *table.shape[1:]), table.dtype)
    longer[: len(table)] = table
    return longer


@jit
def _keep_steps(
    data: Array,
    users: Array,
    free: Array,
    counts: Array,
    latest: Array,
    arrivals: Array,
    before: Array,
    after: Array,
    lanes: Array,
    slots: Array,
    next_slots: Array,
    added: int,
) -> None:
    for i, lane in enumerate(lanes):
        row = (added + i) % len(slots)
        slot = _keep(data, users, free, counts, before[i], latest[lane])
        next_slot = _keep(data, users, free, counts, after[i], slot)
        users[next_slot] += 1
        if latest[lane] != NONE:
            _release(users, free, counts, latest[lane])
        if added + i >= len(slots):
            _release(users, free, counts, slots[row])
            _release(users, free, counts, next_slots[row])
        slots[row], next_slots[row], latest[lane] = slot, next_slot, next_slot
        arrivals[next_slot] = row


@hot
def _keep(data: Array, users: Array, free: Array, counts: Array, record: Array, likely: int) -> int:
    """The slot `likely` if it holds this very record, and else a new one."""
    differs = likely == NONE
    for i in range(0 if differs else len(record)):
        differs |= data[likely, i] != record[i]
    slot = likely
    if differs:
        if counts[FREE]:
            counts[FREE] -= 1
            slot = free[counts[FREE]]
        else:
            slot = counts[SLOTS]
            counts[SLOTS] += 1
        for i in range(len(record)):
            data[slot, i] = record[i]
    users[slot] += 1
    return slot


@hot
def _release(users: Array, free: Array, counts: Array, slot: int) -> None:
    users[slot] -= 1
    if users[slot] == 0:
        free[counts[FREE]] = slot
        counts[FREE] += 1
