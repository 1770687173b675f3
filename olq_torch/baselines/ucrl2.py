"""UCRL2 (Jaksch, Ortner and Auer 2010)."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from olq_torch.baselines.base import DISCOUNT, Baseline, BaselineOptions
from olq_torch.core.jit import Table, hot, jit
from olq_torch.core.options import NonNegative, Risk

SWEEPS = 1000


class Ucrl2Options(BaselineOptions):
    reward_radius: NonNegative | None = None
    """Multiplies the paper's confidence radius for rewards."""
    transition_radius: NonNegative | None = None
    """Multiplies the paper's L1 radius for transitions."""
    delta: Risk = 0.05
    """δ in both radii."""


class Tables(NamedTuple):
    reward_radius: float
    transition_radius: float
    delta: float
    discount: float
    moves: Table  # [S, A, S + 1]; the last column counts terminations
    reward_sums: Table
    counts: Table
    counts_before: Table  # when the episode began
    q: Table
    plan: Table  # [S] actions


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    before = m.counts_before[s, m.plan[s]]
    if m.counts[s, m.plan[s]] - before >= max(1, before):
        replan(m)
    return m.plan[s]


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    m.counts[s, a] += 1
    m.moves[s, a, len(m.q) if terminated else s2] += 1
    m.reward_sums[s, a] += r


@jit
def replan(m: Tables) -> None:
    """Extended value iteration, damped so that periodic models converge."""
    S, A = m.q.shape
    t = m.counts.sum() + 1
    reward_width = m.reward_radius * math.sqrt(3.5 * math.log(2 * S * A * t / m.delta))
    move_width = m.transition_radius * math.sqrt(14 * S * math.log(2 * A * t / m.delta))
    u = np.zeros(S + 1 if m.discount < 1 else S)
    rise = np.zeros(S)
    for _ in range(SWEEPS):
        worst_first = np.argsort(u)
        for s in range(S):
            rise[s] = -math.inf
            for a in range(A):
                n = m.counts[s, a]
                reward = (
                    min(1.0, m.reward_sums[s, a] / n + reward_width / math.sqrt(n)) if n else 1.0
                )
                following = best_expectation(m.moves[s, a], n, move_width, u, worst_first)
                m.q[s, a] = reward + m.discount * following
                rise[s] = max(rise[s], m.q[s, a] - u[s])
        if (np.abs(rise).max() if m.discount < 1 else np.ptp(rise)) < 1 / math.sqrt(t):
            break
        u[:S] += 0.9 * rise
    for s in range(S):
        top, least_tried = m.q[s].max(), math.inf
        for a in range(A):
            m.counts_before[s, a] = m.counts[s, a]
            if m.q[s, a] >= top - 1e-12 and m.counts[s, a] < least_tried:
                m.plan[s], least_tried = a, m.counts[s, a]


@hot
def best_expectation(moves: Table, n: int, width: float, u: Table, worst_first: Table) -> float:
    """The largest p·u over the L1 ball of radius width/√n around moves/n."""
    top = u[worst_first[-1]]
    if n == 0:
        return top
    spare, total = width * math.sqrt(n) / 2, 0.0  # in counts; moved from the worst to the best
    for state in worst_first:
        moved = min(spare, moves[state])
        spare -= moved
        total += moved * top + (moves[state] - moved) * u[state]
    return total / n


class Ucrl2(Baseline):
    """Model-based optimism over confidence sets (Jaksch et al. 2010)."""

    Options = Ucrl2Options
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"reward_radius": 0.1, "transition_radius": 0.003}

    def theory(self) -> dict[str, Any]:
        return {"reward_radius": 1.0, "transition_radius": 1.0}

    def make_tables(self) -> Tables:
        S, A = self.states, self.actions
        return Tables(
            **self.constants(),
            delta=self.options.delta,
            discount=DISCOUNT if self.per_episode else 1.0,
            moves=self.table(S, A, S + 1),
            reward_sums=self.table(S, A),
            counts=self.counter(S, A),
            counts_before=self.counter(S, A),
            q=self.table(S, A),
            plan=self.counter(S),
        )
