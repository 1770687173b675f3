"""Episodes: the paper's reduction, its inverse, and exact returns."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from olq_torch.core.errors import InputError
from olq_torch.mdp import graph
from olq_torch.mdp.checks import as_numbers
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import best_of_each_state
from olq_torch.mdp.solving.chains import policy_matrix
from olq_torch.mdp.solving.linear import ACCEPTED_ERROR, EPSILON, least_size
from olq_torch.mdp.solving.totals import PayingLoop, Stopping

TIMED_BYTES = 2**30
WORK = 1e10  # multiplications that `timed_values` may spend
STEP_COST = 10_000  # what Python's own work on a step is worth, in multiplications


def reduce_episodic(P: ArrayLike, R: ArrayLike, start: int = 0, **details: Any) -> FiniteMDP:
    """The paper's reduction of `P` [H, S, A, S] and `R` [H, S, A] to an MDP with S·H states.

    State h·S + s is state s at step h + 1. The last layer leads straight to `start`.
    """
    P, R = as_numbers("P", P).copy(), as_numbers("R", R)
    if P.ndim != 4 or P.shape[1] != P.shape[3] or R.shape != P.shape[:3]:
        raise InputError(f"Expected P [H, S, A, S] and R [H, S, A], not {P.shape} and {R.shape}.")
    H, S, A = R.shape
    if start not in range(S):
        raise InputError(f"start must be a state from 0 to {S - 1}.")
    P[-1] = np.arange(S) == start
    P[np.isneginf(R)] = np.arange(S) == start  # a missing action's row may hold anything
    listed = P != 0
    listed[..., 0] |= ~listed.any(axis=3)  # so that a row of zeros is refused
    h, s, a, s2 = np.nonzero(listed)
    columns = (h * S + s, a, (h + 1) % H * S + s2, P[h, s, a, s2], R[h, s, a], h == H - 1)
    return FiniteMDP.from_outcomes(H * S, A, *columns, start=start, **details)


def episode_length(mdp: FiniteMDP) -> int | None:
    """H, if every policy returns to the start distribution after exactly H steps."""
    moves, starts = graph.state_graph(mdp.P), np.flatnonzero(mdp.start)
    source, target = moves.nonzero()
    depth = graph.steps_from(moves, mdp.start > 0)
    reached = np.isfinite(depth)
    length = int(depth[reached].max()) + 1
    used = reached[source]
    if ((depth[source[used]] + 1) % length != depth[target[used]]).any():
        return None
    last = mdp.P[np.flatnonzero((depth == length - 1)[:, None] & mdp.available)]
    restarts = (np.diff(last.indptr) == len(starts)).all()
    return length if restarts and np.allclose(last.data, mdp.start[last.indices]) else None


def episode_values(mdp: FiniteMDP) -> np.ndarray:
    """Q*[s, a]: the best total reward with no time limit, among policies that end the episode.

    Waiting for ever is no way to avoid a costly end. But in a *dead end*, a state from which no
    policy is sure to end, a loop that pays nothing counts as the end. Q* is −inf for a missing
    pair, and for one that risks a dead end with no such loop. It is +inf for a pair that may lead
    to a loop that pays for ever. If the start's value is infinite, this raises `InputError`.
    """
    problem, starts = Stopping(mdp.continuing, mdp.ending, mdp.R), mdp.start > 0
    unbounded = _unbounded_states(mdp, problem)
    allowed, ends = mdp.available & ~unbounded[:, None], mdp.ending > 0
    dead_end = ~graph.has_any(graph.surely_ending(mdp.continuing, allowed, ends))
    free_loops = graph.sustainable(mdp.continuing, allowed & ~ends & (mdp.R == 0))
    at_rest = dead_end & graph.has_any(free_loops)
    resting = problem.with_stop(allowed, at_rest)
    usable = graph.surely_ending(resting.moves, np.isfinite(resting.R), resting.ends > 0)
    if (starts & (lost := ~graph.has_any(usable))).any():
        raise InputError(
            "With no time limit there is no best return: no policy is sure to end the episode "
            f"from state {mdp.state_name(int((starts & lost).argmax()))}."
        )
    try:
        v = problem.with_stop(usable[:, :-1], at_rest | lost).best_totals("The best return")
    except PayingLoop as loop:  # one that pays so little that only the refined search saw it
        raise _infinite_return(mdp, loop) from None
    q = mdp.R + (mdp.continuing @ np.where(lost, -np.inf, v)).reshape(mdp.R.shape)
    return np.where((mdp.continuing @ (1.0 * unbounded)).reshape(q.shape) > 0, np.inf, q)


def _unbounded_states(mdp: FiniteMDP, problem: Stopping) -> np.ndarray:
    """The states that may lead to a loop that pays for ever. The start must not be one."""
    unbounded = np.zeros(mdp.states, dtype=bool)
    looping = graph.sustainable(mdp.continuing, mdp.available & (mdp.ending == 0))
    while (mdp.R[looping] > 0).any():
        try:
            free_to_stop = problem.with_stop(looping, np.ones(mdp.states, dtype=bool))
            free_to_stop.improve(np.full(mdp.states, mdp.actions))
            break
        except PayingLoop as loop:
            if (loop.states & mdp.reachable).any():
                raise _infinite_return(mdp, PayingLoop(loop.states & mdp.reachable)) from None
            unbounded |= graph.reached_from(graph.state_graph(mdp.continuing).T, loop.states)
            looping &= ~unbounded[:, None]
    return unbounded


def _infinite_return(mdp: FiniteMDP, loop: PayingLoop) -> InputError:
    return InputError(
        "With no time limit the best return is infinite: a loop through state "
        f"{mdp.state_name(int(loop.states.argmax()))} pays for ever."
    )


def timed_values(mdp: FiniteMDP, limit: int) -> np.ndarray:
    """Q*[k − 1, s, a]: the best total reward with k steps left, for k up to `limit`.

    There are fewer than `limit` rows only if the values have stopped changing. The last row then
    serves for all larger k.
    """
    if limit < 1:
        raise InputError(f"A time limit must be at least 1, not {limit}.")
    affordable = int(WORK / (mdp.continuing.nnz + 4 * mdp.R.size + STEP_COST))
    rows = min(limit, TIMED_BYTES // mdp.R.nbytes, affordable)
    q, v = np.empty((rows, *mdp.R.shape)), np.zeros(mdp.states)
    unit = least_size(mdp.R)
    for k in range(rows):
        q[k] = mdp.R + (mdp.continuing @ v).reshape(mdp.R.shape)
        previous, v = v, best_of_each_state(q[k])
        # No later step changes a value by more than this one did.
        if np.abs(v - previous).max() * (limit - k - 1) <= EPSILON * unit:
            _check_digits(mdp, q[: k + 1])
            return q if k + 1 == rows else q[: k + 1].copy()
    raise InputError(
        f"The best returns within a time limit of {limit:,} steps would take too much memory or "
        f"time: they were still changing after {rows:,} steps."
    )


def _check_digits(mdp: FiniteMDP, q: np.ndarray) -> None:
    """Follow the rounding errors of backward induction, if a reward is large enough to matter."""
    sizes = np.where(mdp.available, np.abs(mdp.R), 0)
    usual, starts = _usual_size(sizes), mdp.start > 0
    if EPSILON * sizes.max() * len(q) <= ACCEPTED_ERROR * usual:
        return
    error = np.zeros(mdp.states)
    for row in q:
        inherited = (mdp.continuing @ error).reshape(row.shape) + EPSILON * sizes
        error = best_of_each_state(row - best_of_each_state(row)[:, None] + inherited)
    if (error > ACCEPTED_ERROR * np.maximum(np.abs(q[-1].max(axis=1)), usual))[starts].any():
        raise _cancelled("The best return", float(sizes.max()))


def _usual_size(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes[sizes > 0], 0.25, method="lower")) if sizes.any() else 0.0


def _cancelled(what: str, size: float) -> InputError:
    return InputError(f"{what} cannot be found in float64: rewards of {size:.3g} cancel.")


def policy_return(mdp: FiniteMDP, policy: ArrayLike, cap: int) -> tuple[float, float]:
    """A policy's mean return within `cap` steps, and the chance that it is still going then.

    Raises `InputError` if huge rewards cancel, and leave too few digits of the return.
    """
    mix = policy_matrix(mdp, policy)
    forward, reward = (mix @ mdp.continuing).T.tocsr(), mix @ mdp.R.ravel()
    sizes = np.abs(reward)
    alive, total, gross, largest = mdp.start, 0.0, 0.0, float(sizes.max())
    for step in range(cap):
        total, gross = total + float(alive @ reward), gross + float(alive @ sizes)
        alive = forward @ alive
        chance = float(alive.sum())
        if chance < 1e-15 and chance * largest * (cap - step) <= EPSILON * gross:
            break
    if EPSILON * gross > ACCEPTED_ERROR * max(abs(total), _usual_size(sizes)):
        raise _cancelled("This policy's return", largest)
    return total, float(alive.sum())
