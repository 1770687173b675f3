"""The frequent-state assumption, in the worst case over all non-stationary policies.

A visit to s₀ counts at steps 1 … H, also when the walk starts in s₀.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.mdp import graph
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.totals import Stopping

UNDERFLOW = 1e-290


def hitting_probability(mdp: FiniteMDP, state: int, horizon: int) -> float:
    """The largest p for which (`state`, `horizon`, p) satisfies the assumption."""
    check_question(mdp, state, horizon)
    target = np.array([state])
    p = float(next(islice(reach_values(mdp, target), horizon - 1, None)).min())
    if p < UNDERFLOW and has_some_chance(mdp, target, horizon).any():
        raise InputError(f"The chance of a visit is above 0, but below {UNDERFLOW:g}.")
    return p


def worst_hitting_time(mdp: FiniteMDP, state: int) -> float:
    """The longest expected time to visit `state`, over all starts and policies.

    It is `inf` only if some policy may never get there. A finite time that float64 cannot give
    to about seven digits raises `InputError`.
    """
    check_question(mdp, state, 1)
    if avoiding_actions(mdp, state).any():
        return np.inf
    there = np.arange(mdp.states) == state
    walk = Stopping(
        moves=mdp.P @ sparse.diags_array(1.0 * ~there),
        ends=(mdp.P @ (1.0 * there)).reshape(mdp.R.shape),
        R=np.where(mdp.available, 1.0, -np.inf),
    )
    return float(walk.best_totals("The longest expected hitting time").max())


def reach_values(
    mdp: FiniteMDP, targets: np.ndarray, only_whether: bool = False
) -> Iterator[np.ndarray]:
    """For k = 1, 2, …: [S, A, n], the least chance of visiting each target within k steps.

    Nothing is subtracted, so even a tiny chance keeps its digits, down to `UNDERFLOW`. With
    `only_whether`, every chance above 0 counts as 1. A missing pair has `inf`.
    """
    chance, missing = np.zeros((mdp.states, len(targets))), np.nonzero(~mdp.available)
    while True:
        chance[targets, np.arange(len(targets))] = 1
        by_action = np.minimum(mdp.P @ chance, 1).reshape(mdp.states, mdp.actions, -1)
        by_action[missing] = np.inf
        yield by_action
        chance = np.ceil(by_action.min(axis=1)) if only_whether else by_action.min(axis=1)


def has_some_chance(mdp: FiniteMDP, targets: np.ndarray, horizon: int) -> np.ndarray:
    """For each target, whether every policy may visit it within `horizon` steps."""
    values = next(islice(reach_values(mdp, targets, only_whether=True), horizon - 1, None))
    return values.min(axis=(0, 1)) > 0


def avoiding_actions(mdp: FiniteMDP, state: int) -> np.ndarray:
    """[S, A]: the actions after which some policy never visits `state`."""
    return graph.sustainable(mdp.P, mdp.available, barred=np.arange(mdp.states) == state)


def check_question(mdp: FiniteMDP, state: int, horizon: int) -> None:
    if not 0 <= state < mdp.states:
        raise InputError(f"The state must be from 0 to {mdp.states - 1}, not {state}.")
    if not 1 <= horizon <= limits.HORIZON:
        raise InputError(f"The horizon must be from 1 to {limits.HORIZON}, not {horizon}.")
