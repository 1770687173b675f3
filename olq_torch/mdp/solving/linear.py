"""The linear algebra of Markov chains, with a bound on the error of each answer."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from olq_torch.mdp.graph import reached_from, state_graph, steps_from
from olq_torch.mdp.solving.elimination import Elimination, TooLarge, without_diagonal

EPSILON = float(np.finfo(float).eps)
ACCEPTED_ERROR = 1e-7  # relative; an answer that may be further off is refused
DIRECT_STATES = 1000  # above this, quicker methods are tried before elimination
ELIMINATION_ERROR = 3e-14  # relative to the expected sum of |reward|
QUICK_ERROR = 1e-9  # relative; if a quick method does no better, elimination is tried
NARROW = 700  # states
LEAST_LEAK = 1e-200  # added to each state's, so that no total overflows

Solver = Callable[[np.ndarray], np.ndarray]


class Estimate(NamedTuple):
    """The truth lies within `error` of `value`, entry by entry."""

    value: np.ndarray
    error: np.ndarray


def least_size(values: np.ndarray) -> float:
    """The smallest size above 0: a unit for errors that a huge penalty cannot inflate."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(sizes.min()) if len(sizes) else 1.0


class Transitions:
    """[S·A, S] chances, for sums over the *changes* of a vector along each move.

    P·v − v would carry the rounding error of v itself, which may be far larger than its changes.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, lengths = matrix, np.diff(matrix.indptr)
        states = matrix.shape[1]
        self._shape = states, matrix.shape[0] // states
        self.source = np.repeat(np.arange(matrix.shape[0]) // self._shape[1], lengths)
        self.target = matrix.indices
        by_move = (matrix.data, np.arange(matrix.nnz), matrix.indptr)
        self._weights = sparse.csr_array(by_move, (matrix.shape[0], matrix.nnz))
        self._rounding = (lengths.reshape(self._shape) + 4) * EPSILON

    def mean(self, by_move: np.ndarray) -> np.ndarray:
        """[S, A]: the expectation of a number given for each move."""
        return (self._weights @ by_move).reshape(self._shape)

    def advantages(self, R: np.ndarray, v: np.ndarray, ends: np.ndarray | float = 0.0) -> Estimate:
        """R + P·v − v as [S, A], where v counts as 0 after an end, which has chance `ends`."""
        change, lost = v[self.target] - v[self.source], ends * v[:, None]
        size = np.where(np.isfinite(R), np.abs(R), 0) + self.mean(np.abs(change)) + np.abs(lost)
        return Estimate(R + self.mean(change) - lost, self._rounding * size)

    def spread(self, error: np.ndarray) -> np.ndarray:
        """[S, A]: how far errors in v can move the mean change of v."""
        return self.mean((error[self.target] + error[self.source]) * (self.target != self.source))


class LeakyChain:
    """A chain that stops in each state with chance `leak`, and is sure to stop in the end."""

    def __init__(self, moves: sparse.csr_array, leak: np.ndarray) -> None:
        self._moves, self._leak = without_diagonal(moves), leak
        self._transitions = Transitions(self._moves)

    def totals(self, reward: np.ndarray, unit: float = 0.0) -> Estimate:
        """The expected sum of `reward` before the chain stops, from each state.

        Errors that are tiny beside `unit` are not worth a slower method.
        """
        unit = max(unit, least_size(reward))
        quick = self._quickly(reward, unit) if len(reward) > DIRECT_STATES else None
        if quick and _is_precise(quick, unit):
            return quick
        unknown = Estimate(np.zeros(len(reward)), np.full(len(reward), np.inf))
        return self._by_elimination(reward) or quick or unknown

    def visits(self, start: np.ndarray) -> np.ndarray | None:
        """The expected visits to each state, if the chain is small enough to eliminate."""
        return self._elimination.solve(start, transposed=True) if self._elimination else None

    def _residual(self, reward: np.ndarray, x: np.ndarray) -> Estimate:
        found = self._transitions.advantages(reward[:, None], x, self._leak[:, None])
        return Estimate(found.value[:, 0], found.error[:, 0])

    @cached_property
    def _elimination(self) -> Elimination | None:
        try:
            return Elimination(self._moves, self._leak + LEAST_LEAK)
        except TooLarge:
            return None

    def _by_elimination(self, reward: np.ndarray) -> Estimate | None:
        if self._elimination is None:
            return None
        solve = self._elimination.solve
        x, gross = solve(reward), solve(np.abs(reward))
        solves = np.abs(self._residual(reward, x).value) <= QUICK_ERROR * gross + 1e-290
        if not solves[self._within_range].all():
            return Estimate(x, np.full(len(x), np.inf))
        error = ELIMINATION_ERROR * gross + 2 * solve(LEAST_LEAK * gross)
        return Estimate(x, np.where(self._within_range, error, np.inf))

    @cached_property
    def _within_range(self) -> np.ndarray:
        """The states that cannot reach, however rarely, one so slow that `LEAST_LEAK` stops it."""
        assert self._elimination is not None
        cut_short = self._elimination.solve(np.full(len(self._leak), LEAST_LEAK)) > 1e-3
        if not cut_short.any():
            return ~cut_short
        return ~reached_from(state_graph(self._moves).T, cut_short)

    def _quickly(self, reward: np.ndarray, unit: float) -> Estimate | None:
        """By a library solver. A residual r bounds the error by the expected sum of |r|."""
        if self._quick_solver is None:
            return None
        solve, time = self._quick_solver
        x, residual = np.zeros(len(reward)), reward
        for _ in range(3):
            x = x + solve(residual)
            residual, rounding = self._residual(reward, x)
            worst = np.abs(residual) + rounding
            if _is_precise(found := Estimate(x, time * worst.max()), unit, QUICK_ERROR / 10):
                return found
        harm = solve(worst)  # large residuals, as beside a huge penalty, harm only some states
        rest = self._residual(worst, harm)
        return Estimate(x, np.abs(harm) + time * max((rest.value + rest.error).max(), 0))

    @cached_property
    def _quick_solver(self) -> tuple[Solver, np.ndarray] | None:
        """A solver that works here, and a proved upper bound on the expected times to stop."""
        system = sparse.diags_array(self._moves.sum(axis=1) + self._leak) - self._moves
        ones = np.ones(len(self._leak))
        # A chain that mixes well is wide: many states are equally far from a stop. Its LU factors
        # would fill in and crawl, but a Krylov method is quick on it.
        distance = steps_from(state_graph(self._moves).T, self._leak > 0)
        is_wide = np.unique(distance, return_counts=True)[1].max() > NARROW
        for make in (_krylov_solver, _lu_solver) if is_wide else (_lu_solver,):
            solve = make(system)
            time = solve(ones)
            residual, rounding = self._residual(ones, time)
            if (np.abs(residual) + rounding).max() <= 1e-3:
                return solve, 1.01 * time
        return None


def _is_precise(found: Estimate, unit: float, tolerance: float = QUICK_ERROR) -> bool:
    return bool((found.error <= tolerance * np.maximum(np.abs(found.value), unit)).all())


def _krylov_solver(system: sparse.sparray) -> Solver:
    matrix = system.tocsr()

    def solve(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _in_range(linalg.lgmres(matrix, b, rtol=1e-8, inner_m=30, maxiter=10)[0])

    return solve


def _lu_solver(system: sparse.sparray) -> Solver:
    try:
        factors = linalg.splu(system.tocsc())
    except RuntimeError:  # singular in float64
        return np.zeros_like
    return lambda b: _in_range(factors.solve(b))


def _in_range(x: np.ndarray) -> np.ndarray:
    """Zeros in place of a solution that overflowed. Its residual then rejects it."""
    return x if np.abs(x).max() < 1e300 else np.zeros_like(x)
