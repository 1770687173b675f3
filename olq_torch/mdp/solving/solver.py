"""Optimal gain, bias and gaps, with a bound on the error.

For any vector v at all, the rewards R + P·v − v give each policy the gain that R gives it. So ρ*
is at most the largest of them, and at least the gain of any one policy. Both bounds allow for
rounding, and an answer is given only if they nearly meet.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.mdp import graph
from olq_torch.mdp.model import LARGEST_REWARD, FiniteMDP
from olq_torch.mdp.operators import action_values, bellman, span
from olq_torch.mdp.solving.linear import (
    ACCEPTED_ERROR,
    DIRECT_STATES,
    EPSILON,
    Transitions,
    least_size,
)
from olq_torch.mdp.solving.policy_iteration import Iterated, iterate_policies, policy_chain

# Relative to the gain, never to the largest reward: that may be a penalty which nobody pays.
TARGET_ERROR = 1e-12
GOOD_ERROR = 1e-10

SWEEPS = 1000
REFINEMENTS = 8  # each gains about 14 digits


@dataclass(frozen=True, eq=False)
class Solution:
    """ρ* lies within `error` of `gain`. `gaps[s, a]` is V*(s) − Q*(s, a), or `inf` if s lacks a.

    If `reachable_only`, the states that the start cannot reach were left out, as they may have
    another gain. Their bias and gaps are then 0.
    """

    gain: float
    bias: np.ndarray
    gaps: np.ndarray
    error: float
    reachable_only: bool = False

    @property
    def span(self) -> float:
        return span(self.bias)

    @property
    def policy(self) -> np.ndarray:
        """An optimal action for each state."""
        return self.gaps.argmin(axis=1)


def solve(mdp: FiniteMDP) -> Solution:
    """Solve the per-step form.

    Raises `InputError` if the states that the start can reach differ in their optimal gain, or if
    float64 cannot give that gain to about seven digits.
    """
    if mdp.reachable.all():
        return _solve_all_states(mdp)
    # Values for the other states too, unless that would be a long search that is likely to fail.
    is_joined = graph.reached_from(graph.state_graph(mdp.P).T, mdp.reachable).all()
    if is_joined or mdp.states <= DIRECT_STATES:
        with contextlib.suppress(InputError):
            return _solve_all_states(mdp)
    part = _solve_all_states(mdp.reachable_part())
    bias, gaps = np.zeros(mdp.states), np.where(mdp.available, 0, np.inf)
    bias[mdp.reachable], gaps[mdp.reachable] = part.bias, part.gaps
    return replace(part, bias=bias, gaps=gaps, reachable_only=True)


def _solve_all_states(mdp: FiniteMDP) -> Solution:
    transitions, v = Transitions(mdp.P), _value_iteration(mdp)
    shaped, rounding = transitions.advantages(mdp.R, v)
    low, high = (shaped - rounding).max(axis=1).min(), (shaped + rounding).max()
    solution = _solution((low + high) / 2, low, high, v, shaped)
    if solution.error <= GOOD_ERROR * abs(solution.gain):
        return solution

    is_close = solution.error <= 0.01 * abs(solution.gain)
    refined = _refine(mdp, transitions, solution.policy if is_close else _head_for_best(mdp, v))
    solution = refined if refined.error <= solution.error else solution
    if not _is_negligible(solution.error, mdp, transitions, solution.policy, solution.gain):
        raise InputError(
            f"The optimal gain is only known to be {solution.gain:.6g} ± {solution.error:.2g}: "
            "this MDP mixes too slowly to solve in float64."
        )
    return solution


def _solution(gain: float, low: float, high: float, v: np.ndarray, shaped: np.ndarray) -> Solution:
    return Solution(
        gain=float(gain),
        bias=v - v.min(),
        gaps=shaped.max(axis=1, keepdims=True) - shaped,
        error=float(max(high - gain, gain - low) + EPSILON * abs(gain)),
    )


def _value_iteration(mdp: FiniteMDP) -> np.ndarray:
    v, least = np.zeros(mdp.states), least_size(mdp.R)
    for _ in range(SWEEPS):
        rise = bellman(mdp, v) - v
        if not span(rise) > TARGET_ERROR * max(abs(rise[0]), least):
            break
        v = v + 0.7 * (rise - rise[0])  # a partial step, so that periodic chains converge
    return v


def _head_for_best(mdp: FiniteMDP, v: np.ndarray) -> np.ndarray:
    """A first policy that spares policy iteration one round for each state of a long chain."""
    way = graph.head_for(mdp.P, mdp.available, np.arange(mdp.states) == v.argmax())
    return np.where(way < 0, action_values(mdp, v).argmax(axis=1), way)


def _refine(mdp: FiniteMDP, transitions: Transitions, policy: np.ndarray) -> Solution:
    """Policy iteration, repeated on the rewards R + P·v − v of its own answer v.

    Those are small even where v is huge, so each pass recovers digits that the last one lost.
    They are rounded upward, so that the largest stays a bound on ρ*.
    """
    states, R, bias, offset = np.arange(mdp.states), mdp.R, np.zeros(mdp.states), 0.0
    solutions, unit = [], least_size(mdp.R)
    for _ in range(REFINEMENTS):
        found = iterate_policies(transitions, R, policy, unit)
        policy, centre = found.policy, float(found.gains.value.max())
        gains = found.chain.gains(mdp.R[states, policy])
        _check_one_gain(mdp, transitions, found._replace(gains=gains))
        shaped, rounding = transitions.advantages(R, found.bias)
        R, bias, offset = shaped + rounding - centre, bias + found.bias, offset + centre
        # The second term is what any policy with no gaps earns at least, so it checks the gaps.
        low = min((gains.value - gains.error).min(), offset + R.max(axis=1).min())
        gain = mdp.start @ gains.value
        solutions.append(_solution(gain, low, offset + R.max(), bias, R))
        good = GOOD_ERROR * max(abs(gain), GOOD_ERROR * unit)
        if not good < solutions[-1].error < LARGEST_REWARD:
            break
    return min(solutions, key=lambda solution: solution.error)


def _is_negligible(
    error: float, mdp: FiniteMDP, transitions: Transitions, policy: np.ndarray, gain: float
) -> bool:
    """Whether `error` is small beside the gain, or beside the rewards that cancel to give it."""
    if error <= ACCEPTED_ERROR * max(abs(gain), least_size(mdp.R)) < np.inf:
        return True
    sizes = np.abs(mdp.R[np.arange(mdp.states), policy])
    gross = policy_chain(transitions, policy).gains(sizes)
    return bool(error <= ACCEPTED_ERROR * (gross.value - gross.error).min())


def _check_one_gain(mdp: FiniteMDP, transitions: Transitions, found: Iterated) -> None:
    gain, error = found.gains
    low, high = int(gain.argmin()), int(gain.argmax())
    difference = gain[high] - gain[low] - error[high] - error[low]
    if not found.settled or _is_negligible(difference, mdp, transitions, found.policy, gain[high]):
        return
    if not graph.reached_from(graph.state_graph(mdp.P).T, gain == gain[high]).all():
        raise InputError(
            f"The optimal gain depends on the start: it is {gain[low]:.6g} from state "
            f"{mdp.state_name(low)} and {gain[high]:.6g} from state {mdp.state_name(high)}."
        )
