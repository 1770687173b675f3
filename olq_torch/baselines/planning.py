"""What the model-based learners share: counted transitions, and the policy that they suggest."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import sparse

from olq_torch.agents.compiled import best_allowed
from olq_torch.baselines.base import DISCOUNT, Baseline
from olq_torch.core.jit import Table, hot, jit

SWEEPS = 1000  # of value iteration
ROUNDS = 50  # of policy iteration, beyond the one for each state that a chain may need


@hot
def count_move(m: Any, s: int, a: int, s2: int, terminated: bool) -> None:
    m.counts[s, a] += 1
    m.moves[s, a, len(m.moves) if terminated else s2] += 1


@hot
def bellman_error(rise: Table, discount: float) -> float:
    """How far values are from optimal, given what a backup adds to them."""
    low, high = math.inf, -math.inf
    for x in rise:
        low, high = min(low, x), max(high, x)
    return high - low if discount == 1 else max(high, -low)


@jit
def falling_order(values: Table) -> np.ndarray:
    """Indices by falling value. This insertion sort compiles seconds sooner than `np.argsort`."""
    order = np.zeros(len(values), np.uint32)
    for i in range(len(values)):
        place = i
        while place and values[order[place - 1]] < values[i]:
            order[place], place = order[place - 1], place - 1
        order[place] = i
    return order


class Planner(Baseline):
    """Its tables have `moves`, `reward_sums` and `counts`, and mostly a `plan` and its `q`."""

    needs_true_range: ClassVar[bool] = True
    _estimated: tuple[Any, torch.Tensor] | None = None

    def model_tables(self) -> dict[str, Any]:
        S, A = self.states, self.actions
        return {
            "discount": DISCOUNT if self.per_episode else 1.0,
            "moves": self.table(S, A, S + 1),  # the last column counts terminations
            "reward_sums": self.table(S, A),
            "counts": self.counter(S, A),
            "q": self.table(S, A),
            "capped": self.counter(1),  # plans that were cut short
            **self.shared_tables(),
        }

    @property
    def least_reward(self) -> float:
        """0, unless rewards are scaled but not shifted. `reward_sums` count from it."""
        return min((self.scale.low - self.scale.offset) * self.scale.factor, 0.0)

    @property
    def notes(self) -> list[str]:
        if not self.views.capped[0]:
            return self._notes
        note = "The planner reached its cap on iterations, so some of its plans were not exact."
        return [note, *self._notes]

    def follow_actions(self, states: np.ndarray) -> None:
        m = self.views
        m.plan[states] = best_allowed(m.q[states], ~m.missing[states])

    def preferences(self, states: int | slice) -> torch.Tensor:
        """Action values of the observed frequencies. `q` is a random or an optimistic plan."""
        moment = self.steps, self.scale
        if self._estimated is None or self._estimated[0] != moment:
            self._estimated = moment, torch.from_numpy(self._solve_frequencies())
        return self._estimated[1][states]

    def _load(self, state: dict[str, Any]) -> None:
        self._estimated = None
        super()._load(state)

    def _solve_frequencies(self) -> np.ndarray:
        m, (S, A) = self.views, self.views.counts.shape
        n = np.maximum(m.counts, 1)
        moves = sparse.csr_array(m.moves.reshape(S * A, S + 1))[:, :S]
        rewards = m.reward_sums / n + getattr(m, "least_reward", 0.0)
        v, usable = np.zeros(S), (m.counts > 0) & ~self._sets.absent
        known = usable.any(axis=1)
        if not known.any():
            return np.zeros((S, A))
        for _ in range(SWEEPS):
            q = np.where(usable, rewards + m.discount * (moves @ v).reshape(S, A) / n, -np.inf)
            best = q.max(axis=1)
            # A state with no experience is taken to be as bad as the worst.
            rise = np.where(known, best, best[known].min()) - v
            if (np.ptp(rise) if m.discount == 1 else np.abs(rise).max()) < 1e-6:
                break
            v += 0.9 * rise  # damped, so that periodic models converge
        return q
