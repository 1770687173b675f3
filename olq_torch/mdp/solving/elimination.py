"""Gaussian elimination that never subtracts, after Grassmann, Taksar and Heyman (1985).

Ordinary elimination finds a pivot as 1 − P(stay), which loses all its digits in a chain that takes
10¹⁶ steps to leave some region. Here a pivot is the sum of the chances of leaving, so the factors
keep nearly all their digits, however slow the chain.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

SPARSE_STATES = 300  # below this, or above the next density, dense arithmetic is quicker
DENSITY = 0.05
MOST_DENSE_STATES = 4000
BLOCK = 48  # states that one matrix product eliminates
WORK = 1e8  # entries that the sparse stages may handle


class TooLarge(Exception):
    """Eliminating this chain would take too much time or memory."""


class _Stage(NamedTuple):
    """States with no moves among them, eliminated together."""

    gone: np.ndarray
    pivot: np.ndarray
    into: sparse.csr_array  # [kept, gone]
    onward: sparse.csr_array  # [gone, kept], given that the state is left


class Elimination:
    """Factors of I − `moves`, for a chain that stops in each state with chance `leak`."""

    def __init__(self, moves: sparse.csr_array, leak: np.ndarray) -> None:
        self._stages: list[_Stage] = []
        rng, work = np.random.default_rng(0), 0
        while len(leak) > SPARSE_STATES and moves.nnz < DENSITY * len(leak) ** 2:
            moves = without_diagonal(moves)
            if (work := work + moves.nnz) > WORK:
                break
            gone = _cheap_independent_states(moves, rng)
            leaving, staying = moves[gone][:, ~gone], moves[~gone]
            pivot = leaving.sum(axis=1) + leak[gone]
            into, onward = staying[:, gone], sparse.diags_array(1 / pivot) @ leaving
            self._stages.append(_Stage(gone=gone, pivot=pivot, into=into, onward=onward))
            moves = staying[:, ~gone] + into @ onward
            leak = leak[~gone] + into @ (leak[gone] / pivot)
        if len(leak) > MOST_DENSE_STATES:
            raise TooLarge
        self._core = _dense_factors(moves.toarray(), leak)

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The expected sum of `b` from each state; transposed, the visits after a start `b`."""
        stages = []
        for gone, pivot, into, onward in self._stages:
            own = b[gone] / pivot
            b = b[~gone] + (onward.T @ b[gone] if transposed else into @ own)
            stages.append((gone, pivot, into, onward, own))
        lower = partial(solve_triangular, self._core, lower=True, check_finite=False)
        upper = partial(solve_triangular, self._core, unit_diagonal=True, check_finite=False)
        x = lower(upper(b, trans="T"), trans="T") if transposed else upper(lower(b))
        for gone, pivot, into, onward, own in reversed(stages):
            whole = np.empty(len(gone))
            whole[~gone] = x
            whole[gone] = own + (into.T @ x / pivot if transposed else onward @ x)
            x = whole
        return x


def without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def _cheap_independent_states(moves: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """States whose elimination adds fewer entries than that of any neighbour."""
    size = moves.shape[0]
    source, target = moves.nonzero()
    fill = np.bincount(source, minlength=size) * np.bincount(target, minlength=size)
    cost = fill + rng.random(size)
    chosen = fill <= np.median(fill)
    chosen[np.where(cost[source] > cost[target], source, target)] = False
    return chosen


def _dense_factors(moves: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """L and U in one array, with U's diagonal of ones left out. That of `moves` is never read."""
    size, table = len(leak), np.column_stack([moves, leak])
    pivots = np.empty(size)
    for first in range(0, size, BLOCK):
        end = min(first + BLOCK, size)
        for k in range(first, end):
            table[k, k + 1 :] += table[k, first:k] @ table[first:k, k + 1 :]
            table[k + 1 :, k] += table[k + 1 :, first:k] @ table[first:k, k]
            pivots[k] = table[k, k + 1 :].sum()
            table[k, k + 1 :] /= pivots[k]
        table[end:, end:] += table[end:, first:end] @ table[first:end, end:]
    factors = -table[:, :-1]
    np.fill_diagonal(factors, pivots)
    return factors
