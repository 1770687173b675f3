"""The values of one policy in a sparse model, for policy iteration in compiled code.

The models that planners sample or build are nearly reducible. Value iteration then needs
thousands of sweeps, where GMRES needs some dozens and never more than S. SciPy's cannot be called
from compiled code.
"""

import math
from typing import NamedTuple

import numpy as np

from olq_torch.core.jit import Table, hot, jit

NEARLY_ONE = 1 - 1e-9  # as a discount, it gives values even to a policy with two closed classes
PRECISION = 1e-4  # of a correction, relative to the error that it corrects, or to 1 if less


class Rows(NamedTuple):
    """Row i gives `chances` to `targets`, from entry `starts[i]` up to entry `starts[i + 1]`."""

    starts: Table
    targets: Table
    chances: Table


@jit
def empty_rows(rows: int, entries: int) -> Rows:
    return Rows(np.zeros(rows + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries))


@hot
def set_row(rows: Rows, row: int, chances: Table) -> None:
    """Write the last row so far, from a chance for each target."""
    end = np.int64(rows.starts[row])
    for target in range(len(chances)):
        if chances[target]:
            rows.targets[end], rows.chances[end] = target, chances[target]
            end += 1
    rows.starts[row + 1] = end


@hot
def expectation(rows: Rows, row: int, v: Table) -> float:
    total = 0.0
    for i in range(rows.starts[row], rows.starts[row + 1]):
        total += rows.chances[np.uint32(i)] * v[rows.targets[np.uint32(i)]]
    return total


@jit
def correct_values(rows: Rows, picked: Table, discount: float, rise: Table, v: Table) -> None:
    """Move v to the values of the policy that follows row `picked[s]` in each state s.

    `rise` is what one backup under that policy adds to v. Per step, values have no level: v[0]
    stays as it is, and the first unknown is the gain instead. State S is termination, worth 0.
    """
    S, gamma = len(rise), min(discount, NEARLY_ONE)
    basis, columns = np.empty((S + 1, S)), np.empty((S, S + 1))
    x, residuals, turns = np.zeros(S + 1), np.zeros(S + 1), np.empty((S, 2))
    for s in range(S):
        basis[0, s] = rise[s] - (rise[0] if discount == 1 else 0.0)  # a level would all be gain
    _orthonormalise(basis, 0, residuals)
    goal, k = PRECISION * min(residuals[0], 1.0), 0
    while k < S and abs(residuals[k]) > goal:
        for s in range(S):
            x[s] = basis[k, s]
        gain, x[0] = (x[0], 0.0) if discount == 1 else (0.0, x[0])
        for s in range(S):
            basis[k + 1, s] = x[s] + gain - gamma * expectation(rows, picked[s], x)
        _orthonormalise(basis, k + 1, columns[k])
        _rotate(columns[k], k, turns, residuals)
        k += 1
    for i in range(k - 1, -1, -1):  # back-substitution
        weight = residuals[i] / columns[i, i]
        for j in range(i):
            residuals[j] -= weight * columns[i, j]
        for s in range(1 if discount == 1 else 0, S):
            v[s] += weight * basis[i, s]


@jit
def _orthonormalise(basis: Table, new: int, column: Table) -> None:
    """Gram–Schmidt on `basis[new]`. Its coordinates in the basis go into `column`."""
    vector = basis[new]
    for j in range(new):
        overlap = column[j] = np.dot(basis[j], vector)
        for s in range(len(vector)):
            vector[s] -= overlap * basis[j, s]
    length = column[new] = math.sqrt(np.dot(vector, vector))
    for s in range(len(vector)):
        vector[s] *= 1 / (length + 1e-300)


@hot
def _rotate(column: Table, k: int, turns: Table, residuals: Table) -> None:
    """Givens rotations, which keep the least-squares problem triangular."""
    for j in range(k + 1):
        if j == k:
            length = math.sqrt(column[k] ** 2 + column[k + 1] ** 2)
            turns[k, 0], turns[k, 1] = column[k] / length, column[k + 1] / length
        cos, sin, x, y = turns[j, 0], turns[j, 1], column[j], column[j + 1]
        column[j], column[j + 1] = cos * x + sin * y, cos * y - sin * x
    residuals[k], residuals[k + 1] = turns[k, 0] * residuals[k], -turns[k, 1] * residuals[k]
