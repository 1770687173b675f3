"""Exact gain and bias of a stationary policy, whatever the classes and periods of its chain."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from olq_torch.core.errors import InputError
from olq_torch.mdp.checks import as_numbers
from olq_torch.mdp.graph import closed_classes, reached_from, state_graph
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.linear import ACCEPTED_ERROR, EPSILON, Estimate, LeakyChain, least_size

RARE = 100  # an anchor is replaced if it is visited this many times less than the average state


def policy_gain(mdp: FiniteMDP, policy: ArrayLike) -> float:
    """Long-run reward per step from the start. `policy` is [S] actions or [S, A] probabilities.

    Raises `InputError` if float64 cannot give it to about seven digits.
    """
    mix = policy_matrix(mdp, policy)
    moves, reward = mix @ mdp.P, mix @ mdp.R.ravel()
    seen = reached_from(state_graph(moves), mdp.start > 0)
    chain, reward, start = Chain(moves[seen][:, seen]), reward[seen], mdp.start[seen]
    gains = chain.gains(reward)
    gain, error = float(start @ gains.value), float(start[start > 0] @ gains.error[start > 0])
    precise = error <= ACCEPTED_ERROR * max(abs(gain), least_size(reward))
    if not precise and not error <= ACCEPTED_ERROR * (start @ chain.gains(np.abs(reward)).value):
        raise InputError("This policy's chain mixes too slowly to find its gain in float64.")
    return gain


def policy_matrix(mdp: FiniteMDP, policy: ArrayLike) -> sparse.csr_array:
    """The [S, S·A] matrix that averages over the policy's actions, or their stand-ins."""
    weights = as_numbers("policy", policy)
    if weights.ndim == 1:
        weights = (weights[:, None] == np.arange(mdp.actions)).astype(np.float64)
    valid = weights.shape == mdp.R.shape and (weights >= 0).all()
    if not valid or not np.allclose(weights.sum(axis=1), 1, atol=1e-5):
        raise InputError(f"A policy is {mdp.states} actions, or {mdp.R.shape} probabilities.")
    weights = weights / weights.sum(axis=1, keepdims=True)
    s, a = np.nonzero(weights)
    played = a if mdp.stand_in is None else mdp.stand_in[s, a]
    entries = (weights[s, a], (s, s * mdp.actions + played))
    return sparse.csr_array(entries, (mdp.states, weights.size))


def uniform_policy(mdp: FiniteMDP) -> np.ndarray:
    """[S, A]: equal chances for the actions that each state has."""
    return mdp.available / mdp.available.sum(axis=1, keepdims=True)


def evaluate_policy(mdp: FiniteMDP, policy: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The gain and a bias from each state; NaN where float64 cannot give them."""
    mix = policy_matrix(mdp, policy)
    chain, reward = Chain(mix @ mdp.P), mix @ mdp.R.ravel()
    gains = chain.gains(reward)
    bias = chain.bias(reward, gains.value)
    unit = max(float(np.abs(reward).max()), float(np.ptp(bias.value)))
    return (
        np.where(gains.error <= ACCEPTED_ERROR * np.abs(reward).max(), gains.value, np.nan),
        np.where(bias.error <= ACCEPTED_ERROR * unit, bias.value, np.nan),
    )


def occupancy(moves: sparse.csr_array, start: np.ndarray, steps: int) -> np.ndarray:
    """Roughly where a chain spends its time: its distribution after so many lazy steps."""
    forward = moves.T.tocsr()
    for _ in range(steps):
        start = (start + forward @ start) / 2
    return start


class Chain:
    """A Markov chain, cut into trips that end at an *anchor*: one state of each closed class.

    A class's gain is a round trip's reward over its length. The bias is the sum of reward less
    gain on the way to an anchor, and is precise only if the anchor is visited often.
    """

    def __init__(self, moves: sparse.csr_array) -> None:
        self._moves = moves
        self._label, self.recurrent = closed_classes(moves)
        self._anchor_at(occupancy(moves, np.ones(moves.shape[0]), steps=50))
        lengths = self._lengths
        frequent = lengths.value + lengths.error <= RARE * self.recurrent.sum()
        if not frequent.all() and (visits := self._trips.visits(1.0 * self._is_anchor)) is not None:
            self._anchor_at(visits)

    def gains(self, reward: np.ndarray, unit: float = 0.0) -> Estimate:
        """The long-run reward per step from each state."""
        earned, lengths = self._trips.totals(reward * self.recurrent, unit), self._lengths
        with np.errstate(invalid="ignore", divide="ignore"):
            gain = np.nan_to_num(earned.value[self._anchors] / lengths.value)
            error = (earned.error[self._anchors] + np.abs(gain) * lengths.error) / lengths.value
        error = np.where(error >= 0, error + EPSILON * np.abs(gain), np.inf)
        if np.ptp(gain) == 0:
            return Estimate(np.full(len(reward), gain[0]), np.full(len(reward), error.max()))
        return self._mixed_over_classes(gain, error, max(unit, least_size(reward)))

    def bias(self, reward: np.ndarray, gain: np.ndarray, unit: float = 0.0) -> Estimate:
        """The solution of h = reward − gain + P·h that is 0 at each anchor."""
        found = self._trips.totals(reward - gain, max(unit, least_size(reward)))
        return Estimate(*(np.where(self._is_anchor, 0, part) for part in found))

    def _anchor_at(self, weight: np.ndarray) -> None:
        order = np.flatnonzero(self.recurrent)[np.argsort(-weight[self.recurrent], kind="stable")]
        self._anchors = order[np.unique(self._label[order], return_index=True)[1]]
        self._is_anchor = np.isin(np.arange(len(weight)), self._anchors)
        onward = self._moves @ sparse.diags_array(1.0 * ~self._is_anchor)
        self._trips = LeakyChain(onward, self._moves @ (1.0 * self._is_anchor))
        lengths = self._trips.totals(1.0 * self.recurrent)
        self._lengths = Estimate(lengths.value[self._anchors], lengths.error[self._anchors])

    @cached_property
    def _class_of_recurrent(self) -> np.ndarray:
        return np.searchsorted(self._label[self._anchors], self._label[self.recurrent])

    def _mixed_over_classes(self, gain: np.ndarray, error: np.ndarray, unit: float) -> Estimate:
        """A transient state's gain is the mean over the classes in which it may end up."""
        arrivals = self._moves[:, self._anchors]
        mixed = self._trips.totals(arrivals @ gain, unit)
        inherited = self._trips.totals(arrivals @ np.minimum(error, 1e100), np.inf)
        found = Estimate(mixed.value, mixed.error + np.abs(inherited.value))
        found.value[self.recurrent] = gain[self._class_of_recurrent]
        found.error[self.recurrent] = error[self._class_of_recurrent]
        return found
