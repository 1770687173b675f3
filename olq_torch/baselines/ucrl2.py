"""UCRL2 (Jaksch, Ortner and Auer 2010)."""

import math
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from olq_torch.agents.votes import CHOICES
from olq_torch.baselines.base import BaselineOptions
from olq_torch.baselines.planning import SWEEPS, Planner, bellman_error, count_move, falling_order
from olq_torch.core.choices import largest_among
from olq_torch.core.jit import Table, hot, jit
from olq_torch.core.options import NonNegative, Risk
from olq_torch.core.random import below


class RadiusOptions(BaselineOptions):
    reward_radius: NonNegative | None = None
    """Multiplies the paper's confidence radius for rewards."""
    transition_radius: NonNegative | None = None
    """Multiplies the paper's confidence radius for transitions."""
    delta: Risk = 0.05
    """δ in both radii."""


class Ucrl2Options(RadiusOptions):
    ties: Literal["random", "first"] = "random"
    """Which to take of equally good and equally tried actions."""

    former_defaults: ClassVar = {"ties": "first"}


class Tables(NamedTuple):
    reward_radius: float
    transition_radius: float
    delta: float
    discount: float
    pairs: int
    random_ties: bool
    moves: Table
    reward_sums: Table
    counts: Table
    counts_before: Table  # when the episode began
    q: Table
    plan: Table  # [S] actions
    capped: Table
    missing: Table
    restricted: Table
    clock: Table  # that of the recent actions


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    at = s, m.plan[s]
    if is_doubled(m.counts[at], m.counts_before[at]) or (m.random_ties and m.clock[CHOICES] == 0):
        replan(m, rng)
    return m.plan[s]


@hot
def is_doubled(count: int, before: int) -> bool:
    return count - before >= max(1, before)


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    count_move(m, s, a, s2, terminated)
    m.reward_sums[s, a] += r


@jit
def replan(m: Tables, rng: Table) -> None:
    """Extended value iteration, damped so that periodic models converge."""
    S, A = m.q.shape
    t = 1
    for s in range(S):
        for a in range(A):
            t += m.counts[s, a]
    reward_width = m.reward_radius * math.sqrt(3.5 * math.log(2 * m.pairs * t / m.delta))
    move_width = m.transition_radius * math.sqrt(14 * S * math.log(2 * m.pairs * t / S / m.delta))
    u = np.zeros(S + 1 if m.discount < 1 else S)
    rise = np.zeros(S)
    for _ in range(SWEEPS):
        worst_first = falling_order(u)[::-1]
        for s in range(S):
            for a in range(A):
                n = m.counts[s, a]
                reward = (
                    min(1.0, m.reward_sums[s, a] / n + reward_width / math.sqrt(n)) if n else 1.0
                )
                following = best_expectation(m.moves[s, a], n, move_width, u, worst_first)
                m.q[s, a] = reward + m.discount * following
            rise[s] = largest_among(m.q[s], m.missing[s], m.restricted[0]) - u[s]
        if bellman_error(rise, m.discount) < 1 / math.sqrt(t):
            break
        for s in range(S):
            u[s] += 0.9 * rise[s]
    else:
        m.capped[0] += 1
    for s in range(S):
        m.plan[s] = least_tried_best(m.q[s], m.counts[s], m.missing[s], m.random_ties, rng)
        for a in range(A):
            m.counts_before[s, a] = m.counts[s, a]


@hot
def least_tried_best(q: Table, counts: Table, missing: Table, at_random: bool, rng: Table) -> int:
    top, best, fewest, ties = largest_among(q, missing, True), 0, math.inf, 0
    for a in range(len(q)):
        if q[a] >= top - 1e-12 and counts[a] <= fewest and not missing[a]:
            ties, fewest = ties + 1 if counts[a] == fewest else 1, counts[a]
            if ties == 1 or (at_random and below(rng, ties) == 0):
                best = a
    return best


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


class Ucrl2(Planner):
    """Model-based optimism over confidence sets (Jaksch et al. 2010)."""

    Options = Ucrl2Options
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"reward_radius": 0.1, "transition_radius": 0.003}

    def theory(self) -> dict[str, Any]:
        return {"reward_radius": 1.0, "transition_radius": 1.0}

    def make_tables(self) -> Tables:
        return Tables(
            **self.constants(),
            **self.model_tables(),
            clock=self.recent.clock,
            delta=self.options.delta,
            pairs=self.pairs,
            random_ties=self.options.ties == "random",
            counts_before=self.counter(self.states, self.actions),
            plan=self.counter(self.states),
        )
