"""Optimal gain, bias and gaps, with a bound on the error."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from olq_torch.core.errors import InputError
from olq_torch.mdp.chains import evaluate_policy, policy_matrix
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import action_values, bellman, span

# All three are relative to the largest mean reward.
TARGET_ERROR = 1e-12
IMPROVEMENT = 1e-10
ACCEPTED_ERROR = 1e-7

SWEEPS = 1000
POLICY_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class Solution:
    """ρ* lies within `error` of `gain`. `gaps[s, a]` is V*(s) − Q*(s, a)."""

    gain: float
    bias: np.ndarray
    gaps: np.ndarray
    error: float

    @property
    def span(self) -> float:
        return span(self.bias)

    @property
    def policy(self) -> np.ndarray:
        """An optimal action for each state."""
        return self.gaps.argmin(axis=1)


def solve(mdp: FiniteMDP) -> Solution:
    """Solve the per-step form. Raises `InputError` if the optimal gain depends on the start."""
    unit = float(np.abs(mdp.R[mdp.available]).max()) or 1.0
    solution = _value_iteration(mdp, np.zeros(mdp.states), unit)
    if solution.error > TARGET_ERROR * unit:  # the chain mixes slowly, or not at all
        bias = _policy_iteration(mdp, _head_for_best_state(mdp, solution.bias), unit)
        polished = _value_iteration(mdp, bias, unit)
        solution = polished if polished.error < solution.error else solution
    if solution.error > ACCEPTED_ERROR * unit:
        raise InputError(
            f"The optimal gain is only known to be {solution.gain:.6g} ± {solution.error:.2g}: "
            "this MDP mixes too slowly to solve in float64."
        )
    return solution


def _value_iteration(mdp: FiniteMDP, v: np.ndarray, unit: float) -> Solution:
    for _ in range(SWEEPS):
        rise = bellman(mdp, v) - v
        if not span(rise) > TARGET_ERROR * unit:
            break
        v = v + 0.7 * (rise - rise[0])  # a partial step, so that periodic chains converge
    q = action_values(mdp, v)
    rise = q.max(axis=1) - v  # for any v at all, min(Lv − v) ≤ ρ* ≤ max(Lv − v)
    rounding = 4 * np.finfo(float).eps * float(np.abs(q[mdp.available]).max())
    return Solution(
        gain=float(rise.max() + rise.min()) / 2,
        bias=v - v.min(),
        gaps=q.max(axis=1, keepdims=True) - q,
        error=span(rise) / 2 + rounding,
    )


def _head_for_best_state(mdp: FiniteMDP, v: np.ndarray) -> np.ndarray:
    """A first policy that spares policy iteration one round for each state of a long chain."""
    q = action_values(mdp, v)
    goal = int(v.argmax())
    moves = policy_matrix(mdp, np.full(q.shape, 1 / mdp.actions)) @ mdp.P
    distance = csgraph.shortest_path(moves.T, unweighted=True, indices=goal)
    after = (mdp.P @ np.minimum(distance, mdp.states)).reshape(q.shape)
    on_the_way = np.isfinite(distance) & (distance > 0)
    return np.where(
        on_the_way, np.where(mdp.available, after, np.inf).argmin(axis=1), q.argmax(axis=1)
    )


def _policy_iteration(mdp: FiniteMDP, policy: np.ndarray, unit: float) -> np.ndarray:
    """Multichain policy iteration (Puterman, section 9.2). Returns a bias."""
    states = np.arange(mdp.states)
    for _ in range(POLICY_ROUNDS):
        gain, bias = evaluate_policy(mdp, policy)
        if not np.isfinite(bias).all():
            return np.zeros(mdp.states)
        next_gain = np.where(mdp.available, (mdp.P @ gain).reshape(mdp.R.shape), -np.inf)
        keeps_gain = next_gain >= next_gain.max(axis=1, keepdims=True) - IMPROVEMENT * unit
        q = np.where(keeps_gain, action_values(mdp, bias), -np.inf)
        improvable = ~keeps_gain[states, policy]
        if not improvable.any():
            slack = IMPROVEMENT * unit + 1e-14 * span(bias)
            improvable = q.max(axis=1) > q[states, policy] + slack
        if not improvable.any():
            _check_one_gain(mdp, gain, unit)
            break
        policy = np.where(improvable, q.argmax(axis=1), policy)
    return bias


def _check_one_gain(mdp: FiniteMDP, gain: np.ndarray, unit: float) -> None:
    if span(gain) > ACCEPTED_ERROR * unit:
        low, high = int(gain.argmin()), int(gain.argmax())
        raise InputError(
            f"The optimal gain depends on the start: it is {gain[low]:.6g} from state "
            f"{mdp.state_name(low)} and {gain[high]:.6g} from state {mdp.state_name(high)}."
        )
