"""Episodes: the paper's reduction, its inverse, and exact returns."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from olq_torch.core.errors import InputError
from olq_torch.mdp.chains import policy_matrix
from olq_torch.mdp.model import FiniteMDP, as_numbers

SWEEPS = 20_000
WORK = 2e9  # multiplications that `episode_values` may spend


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
    pair, target = mdp.P.nonzero()
    source = pair // mdp.actions
    moves = sparse.csr_array((np.ones(len(pair)), (source, target)), (mdp.states, mdp.states))
    starts = np.flatnonzero(mdp.start)
    depth = csgraph.dijkstra(moves, unweighted=True, indices=starts, min_only=True)
    reached = np.isfinite(depth)
    length = int(depth[reached].max()) + 1
    used = reached[source]
    if ((depth[source[used]] + 1) % length != depth[target[used]]).any():
        return None
    last = mdp.P[np.flatnonzero((depth == length - 1)[:, None] & mdp.available)]
    restarts = (np.diff(last.indptr) == len(starts)).all()
    return length if restarts and np.allclose(last.data, mdp.start[last.indices]) else None


def episode_values(mdp: FiniteMDP) -> np.ndarray:
    """Q*[s, a]: the best total reward until termination, with no time limit."""
    v = np.zeros(mdp.states)
    tolerance = 1e-13 * np.abs(mdp.R[mdp.available]).max()
    for _ in range(min(SWEEPS, int(WORK / len(mdp.reward)))):
        q = mdp.R + (mdp.continuing @ v).reshape(mdp.R.shape)
        previous, v = v, q.max(axis=1)
        if np.abs(v - previous).max() <= tolerance:
            return q
    raise InputError("The best return of an episode with no time limit does not converge.")


def policy_return(mdp: FiniteMDP, policy: ArrayLike, cap: int) -> tuple[float, float]:
    """A policy's mean return within `cap` steps, and the chance that it is still going then."""
    mix = policy_matrix(mdp, policy)
    forward, reward = (mix @ mdp.continuing).T.tocsr(), mix @ mdp.R.ravel()
    alive, total = mdp.start, 0.0
    for _ in range(cap):
        total += float((alive * reward).sum())
        alive = forward @ alive
        if alive.sum() < 1e-15:
            break
    return total, float(alive.sum())
