"""The frequent-state assumption, in the worst case over all non-stationary policies.

A visit to s₀ counts at steps 1 … H, also when the walk starts in s₀.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.mdp import graph
from olq_torch.mdp.chains import policy_matrix
from olq_torch.mdp.episodic import episode_length
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.totals import Stopping

LONGEST_HORIZON = 64  # searched when no horizon is given
USEFUL_P = 1e-6
WORK = 2e9  # multiplications that the search for s₀ may spend


class FrequentState(NamedTuple):
    """Every policy visits `state` within `horizon` steps with probability at least `p`."""

    state: int
    horizon: int
    p: float


def reach_values(mdp: FiniteMDP, targets: np.ndarray) -> Iterator[np.ndarray]:
    """For k = 1, 2, …: [S, A, n], the least chance of visiting each target within k steps."""
    chance = np.zeros((mdp.states, len(targets)))
    while True:
        chance[targets, np.arange(len(targets))] = 1
        by_action = np.minimum(mdp.P @ chance, 1).reshape(mdp.states, mdp.actions, -1)
        by_action[~mdp.available] = 1  # so that a missing action is never the least
        yield by_action
        chance = by_action.min(axis=1)


def hitting_probability(mdp: FiniteMDP, state: int, horizon: int) -> float:
    """The largest p for which (`state`, `horizon`, p) satisfies the assumption."""
    _check(mdp, state, horizon)
    return float(next(islice(reach_values(mdp, np.array([state])), horizon - 1, None)).min())


def find_frequent_state(mdp: FiniteMDP, horizon: int | None = None) -> FrequentState | None:
    """The best s₀ for `horizon`; or, with none given, the useful (s₀, H, p) of least H/p."""
    _check(mdp, 0, 1 if horizon is None else horizon)
    longest = horizon or min(max(LONGEST_HORIZON, episode_length(mdp) or 0), limits.HORIZON)
    targets = candidate_states(mdp, longest)
    best = None
    for H, values in enumerate(islice(reach_values(mdp, targets), longest), start=1):
        chances = values.min(axis=(0, 1))
        index = int(np.argmax(chances >= chances.max() * (1 - 1e-12)))
        found = FrequentState(int(targets[index]), H, float(chances[index]))
        if horizon is not None:
            best = found if found.p > 0 else None
        elif best and best.horizon / best.p <= H:  # even p = 1 would be no better
            break
        elif found.p >= USEFUL_P and (not best or H / found.p < best.horizon / best.p - 1e-9):
            best = found
    return best


def best_available(mdp: FiniteMDP, horizon: int | None = None) -> FrequentState | None:
    """As `find_frequent_state`, but settling for any p above 0."""
    found = find_frequent_state(mdp, horizon)
    return found if found or horizon else find_frequent_state(mdp, LONGEST_HORIZON)


def candidate_states(mdp: FiniteMDP, horizon: int) -> np.ndarray:
    """States that may be s₀. In a large MDP, only those that random play visits most."""
    chain = policy_matrix(mdp, np.full(mdp.R.shape, 1 / mdp.actions)) @ mdp.P
    recurrent = np.flatnonzero(graph.closed_classes(chain)[1])
    affordable = max(1, int(WORK / (mdp.P.nnz + 4 * mdp.R.size) / horizon))
    affordable = min(affordable, max(1, 2**24 // mdp.R.size))
    if len(recurrent) <= affordable:
        return recurrent
    occupancy = mdp.start
    for _ in range(100):
        occupancy = (occupancy + occupancy @ chain) / 2
    return np.sort(recurrent[np.argsort(-occupancy[recurrent])[:affordable]])


def avoiding_actions(mdp: FiniteMDP, state: int) -> np.ndarray:
    """[S, A]: the actions after which some policy never visits `state`."""
    return graph.sustainable(mdp.P, mdp.available, barred=np.arange(mdp.states) == state)


def worst_hitting_time(mdp: FiniteMDP, state: int) -> float:
    """The longest expected time to visit `state`, over all starts and policies.

    It is `inf` only if some policy may never get there. A finite time that float64 cannot give
    to about seven digits raises `InputError`.
    """
    _check(mdp, state, 1)
    if avoiding_actions(mdp, state).any():
        return np.inf
    there = np.arange(mdp.states) == state
    walk = Stopping(
        moves=mdp.P @ sparse.diags_array(1.0 * ~there),
        ends=(mdp.P @ (1.0 * there)).reshape(mdp.R.shape),
        R=np.where(mdp.available, 1.0, -np.inf),
    )
    return float(walk.best_totals("The longest expected hitting time").max())


def _check(mdp: FiniteMDP, state: int, horizon: int) -> None:
    if not 0 <= state < mdp.states:
        raise InputError(f"The state must be from 0 to {mdp.states - 1}, not {state}.")
    if not 1 <= horizon <= limits.HORIZON:
        raise InputError(f"The horizon must be from 1 to {limits.HORIZON}, not {horizon}.")
