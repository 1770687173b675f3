"""Multichain policy iteration for the gain (Puterman, Markov Decision Processes, section 9.2)."""

from typing import NamedTuple

import numpy as np

from olq_torch.mdp.solving.chains import Chain
from olq_torch.mdp.solving.linear import EPSILON, Estimate, Transitions

ROUNDS = 500


class Iterated(NamedTuple):
    """The last policy tried. It has `settled` if no action was seen to improve on it."""

    policy: np.ndarray
    chain: Chain
    gains: Estimate
    bias: np.ndarray
    settled: bool


def policy_chain(transitions: Transitions, policy: np.ndarray) -> Chain:
    actions = transitions.matrix.shape[0] // len(policy)
    return Chain(transitions.matrix[np.arange(len(policy)) * actions + policy])


def iterate_policies(
    transitions: Transitions, R: np.ndarray, policy: np.ndarray, unit: float
) -> Iterated:
    """Improve `policy` until it settles, or until rounding leads it back to an earlier one."""
    states, tried = np.arange(len(policy)), set()
    while True:
        tried.add(hash(policy.tobytes()))
        chain = policy_chain(transitions, policy)
        gains = chain.gains(R[states, policy], unit)
        bias = chain.bias(R[states, policy], gains.value, unit).value
        improved = _improved(transitions, R, policy, gains, bias)
        if hash(improved.tobytes()) in tried or len(tried) == ROUNDS:
            settled = bool((improved == policy).all() and np.isfinite(gains.error).all())
            return Iterated(policy=policy, chain=chain, gains=gains, bias=bias, settled=settled)
        policy = improved


def _improved(
    transitions: Transitions, R: np.ndarray, policy: np.ndarray, gains: Estimate, bias: np.ndarray
) -> np.ndarray:
    """Move toward states of higher gain if any action can, and otherwise toward higher bias."""
    chosen = np.arange(len(policy)), policy
    source, target = transitions.source, transitions.target
    change = gains.value[target] - gains.value[source]
    error = gains.error[target] + gains.error[source]
    clear = np.abs(change) > error  # so that rounding cannot drown a rare move to another class
    rise = np.where(np.isfinite(R), transitions.mean(change * clear), -np.inf)
    rise_error = transitions.mean(np.where(clear, error, 0))
    rise[chosen] = 0
    if (rises := (rise > rise_error).any(axis=1)).any():
        return np.where(rises, (rise - rise_error).argmax(axis=1), policy)

    advantage = transitions.advantages(R, bias)
    advantage_error = advantage.error + transitions.spread(16 * EPSILON * np.abs(bias))
    sure = np.where(rise >= -rise_error, advantage.value - advantage_error, -np.inf)
    better = sure.max(axis=1) > (advantage.value + advantage_error)[chosen]
    return np.where(better, sure.argmax(axis=1), policy)
