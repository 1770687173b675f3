"""The best expected total reward before an end, among the policies that are sure to end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from olq_torch.core.errors import InputError
from olq_torch.mdp import graph
from olq_torch.mdp.solving.linear import (
    ACCEPTED_ERROR,
    Estimate,
    LeakyChain,
    Transitions,
    least_size,
)

ROUNDS = 300
FIRST_SWEEPS = 1000
WORK = 2e8  # multiplications that one stretch of value iteration may spend


class PayingLoop(Exception):
    """A policy that stays among `states` gains without bound."""

    def __init__(self, states: np.ndarray) -> None:
        self.states = states


@dataclass(frozen=True, eq=False)
class Stopping:
    """`moves` [S·A, S] go on, `ends` [S, A] is the chance of ending, and `R` is −inf if barred."""

    moves: sparse.csr_array
    ends: np.ndarray
    R: np.ndarray
    unit: float = 0.0  # the size of the rewards, where `R` holds only small corrections to them

    def with_stop(self, allowed: np.ndarray, may_stop: np.ndarray) -> Self:
        """Only the `allowed` pairs, and a last action that ends for free where `may_stop`."""
        S, A = self.R.shape
        lengths = np.column_stack([np.diff(self.moves.indptr).reshape(S, A), np.zeros(S, int)])
        rows = (self.moves.data, self.moves.indices, np.append(0, lengths.cumsum()))
        return replace(
            self,
            moves=sparse.csr_array(rows, (S * (A + 1), S)),
            ends=np.column_stack([self.ends, np.ones(S)]),
            R=np.column_stack([np.where(allowed, self.R, -np.inf), np.where(may_stop, 0, -np.inf)]),
        )

    def best_totals(self, what: str) -> np.ndarray:
        """V*, if every allowed pair can be followed by a sure end. `what` names it in a refusal.

        The values are those of a policy that ends, and no action improves on that policy.
        """
        policy, found = self.improve(self._first_policy())
        drift, unit = np.zeros(len(policy)), least_size(self.R)
        if np.isfinite(found.error).all() and self._has_near_tie(policy, found):
            # Solve again with the advantages as rewards. That ranks policies alike, and reveals
            # differences that are lost beside V* but add up over a long episode.
            advantage = self._transitions.advantages(self.R, found.value, self.ends)
            shaped = replace(self, R=advantage.value - advantage.error, unit=unit)
            policy, rest = shaped.improve(policy)
            first, found = found, self._evaluate(policy, self.R)
            drift = np.abs(first.value + rest.value - found.value)
        error = found.error + drift
        if not (error <= ACCEPTED_ERROR * np.maximum(np.abs(found.value), unit)).all():
            gross = self._evaluate(policy, np.abs(self.R)).value
            if not (error <= ACCEPTED_ERROR * np.maximum(gross, unit)).all():
                raise InputError(f"{what} cannot be found in float64: the end comes too slowly.")
        return found.value

    def improve(self, policy: np.ndarray) -> tuple[np.ndarray, Estimate]:
        """Policy iteration from a policy that ends. It can stop ending only in a `PayingLoop`."""
        for rounds in range(ROUNDS):
            found = self._evaluate(policy, self.R)
            advantage = self._advantages(policy, found)
            sure = advantage.value - advantage.error
            if not (sure > 0).any():
                return policy, found
            policy = self._look_ahead(policy, sure, sweeps=2 ** min(rounds + 2, 20))
            if (endless := self._endless(policy)).any():
                raise PayingLoop(endless & graph.closed_classes(self._chain(policy))[1])
        raise InputError(f"Policy iteration did not settle in {ROUNDS} rounds.")

    @cached_property
    def _transitions(self) -> Transitions:
        return Transitions(self.moves)

    @cached_property
    def _affordable_sweeps(self) -> int:
        return max(1, int(WORK / (self.moves.nnz + 4 * self.R.size + 10_000)))

    def _chain(self, policy: np.ndarray) -> sparse.csr_array:
        return self.moves[np.arange(len(policy)) * self.R.shape[1] + policy]

    def _evaluate(self, policy: np.ndarray, R: np.ndarray) -> Estimate:
        chosen = np.arange(len(policy)), policy
        return LeakyChain(self._chain(policy), self.ends[chosen]).totals(R[chosen], self.unit)

    def _endless(self, policy: np.ndarray) -> np.ndarray:
        may_end = self.ends[np.arange(len(policy)), policy] > 0
        return ~graph.reached_from(graph.state_graph(self._chain(policy)).T, may_end)

    def _advantages(self, policy: np.ndarray, found: Estimate) -> Estimate:
        """By how much each action beats the policy's own."""
        error = np.minimum(found.error, 1e305)
        advantage = self._transitions.advantages(self.R, found.value, self.ends)
        uncertainty = advantage.error + self._transitions.spread(error) + self.ends * error[:, None]
        chosen = np.arange(len(policy)), policy
        advantage.value[chosen] = uncertainty[chosen] = 0
        return Estimate(advantage.value, uncertainty)

    def _has_near_tie(self, policy: np.ndarray, found: Estimate) -> bool:
        advantage = self._advantages(policy, found)
        return bool((advantage.value + advantage.error > 0).any())

    def _look_ahead(self, policy: np.ndarray, advantage: np.ndarray, sweeps: int) -> np.ndarray:
        """Value iteration on the advantages, so that one round improves a whole chain."""
        lift = np.zeros(len(policy))
        for _ in range(min(sweeps, self._affordable_sweeps)):
            q = advantage + (self.moves @ lift).reshape(advantage.shape)
            best = q.argmax(axis=1)
            top = q[np.arange(len(best)), best]
            if not (rises := top > lift * (1 + 1e-9)).any():
                break
            policy, lift = np.where(rises, best, policy), np.where(rises, top, lift)
        return policy

    def _first_policy(self) -> np.ndarray:
        """What value iteration suggests, led to an end from wherever it would never get there."""
        v = np.zeros(len(self.R))
        for _ in range(min(FIRST_SWEEPS, self._affordable_sweeps)):
            q = self.R + (self.moves @ v).reshape(self.R.shape)
            previous, v = v, q.max(axis=1)
            if (np.abs(v - previous) <= 1e-15 * np.abs(v)).all():
                break
        policy, allowed = q.argmax(axis=1), np.isfinite(self.R)
        endless, endings = self._endless(policy), self.ends * allowed
        way_out = graph.head_for(self.moves, allowed, ~endless | endings.any(axis=1))
        return np.where(endless, np.where(way_out < 0, endings.argmax(axis=1), way_out), policy)
