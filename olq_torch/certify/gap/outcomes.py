"""What the checking steps have shown, in memory that follows the distinct transitions.

States are numbered as they are found. Each has a *row* for every action, and a last one for the
steps in which the policy was asked.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

_SHIFT = 32  # a key is a row and a next state in one integer


class Evidence(NamedTuple):
    """Row i was tried `counts[i]` times. Its outcomes are from `offsets[i]` to `offsets[i + 1]`."""

    counts: Array
    offsets: Array
    rows: Array
    next_states: Array
    rewards: Array
    shares: Array  # of the row's count


class Outcomes:
    """For each row and next state: the count, and the rewards' sum, least and largest."""

    def __init__(self) -> None:
        self._keys, self._table = np.zeros(0, np.int64), np.zeros((4, 0))

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, rows: Array, next_states: Array, rewards: Array) -> None:
        keys = np.concatenate([self._keys, rows << _SHIFT | next_states])
        table = np.hstack([self._table, [np.ones_like(rewards), rewards, rewards, rewards]])
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        merges = zip((np.add, np.add, np.minimum, np.maximum), table[:, order], strict=True)
        self._keys = keys[order[firsts]]
        self._table = np.array([merge.reduceat(column, firsts) for merge, column in merges])

    def evidence(self, rows: int) -> Evidence:
        """Rewards are moved to their two ends, keeping their mean. That can only widen a bound."""
        count, total, least, most = self._table
        at_most = np.divide(total - count * least, most - least, 0 * count, where=most > least)
        at_most = at_most.clip(0, count)
        weights = np.column_stack([count - at_most, at_most]).ravel()
        kept = np.flatnonzero(weights)
        row, next_states = np.divmod(self._keys[kept // 2], 2**_SHIFT)
        counts = np.bincount(self._keys >> _SHIFT, count, rows).astype(np.int64)
        return Evidence(
            counts=counts,
            offsets=np.searchsorted(row, np.arange(rows + 1)),
            rows=row,
            next_states=next_states,
            rewards=np.column_stack([least, most]).ravel()[kept],
            shares=weights[kept] / counts[row],
        )
