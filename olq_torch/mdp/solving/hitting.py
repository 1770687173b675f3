"""The frequent-state assumption, in the worst case over all non-stationary policies.

A visit to s₀ counts at steps 1 … H, also when the walk starts in s₀.
"""

from itertools import islice

import numpy as np
from scipy import sparse

from olq_torch.core.errors import InputError
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.frequent import FrequentState, best_available, find_frequent_state
from olq_torch.mdp.solving.reach import (
    UNDERFLOW,
    avoiding_actions,
    check_question,
    has_some_chance,
    reach_values,
)
from olq_torch.mdp.solving.totals import Stopping

__all__ = [
    "FrequentState",
    "best_available",
    "find_frequent_state",
    "hitting_probability",
    "worst_hitting_time",
]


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
