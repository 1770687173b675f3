"""UCRL3 (Bourel, Maillard and Talebi 2020): UCRL2 with a confidence interval for each outcome."""

import math
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch

from olq_torch.agents.votes import CHOICES
from olq_torch.baselines.evaluation import NEARLY_ONE, correct_values, empty_rows, set_row
from olq_torch.baselines.planning import ROUNDS, Planner, bellman_error, count_move, falling_order
from olq_torch.baselines.ucrl2 import RadiusOptions, is_doubled, least_tried_best
from olq_torch.core.jit import Table, hot, jit

PEELING = 1.12  # η


class Ucrl3Options(RadiusOptions):
    outcomes: Literal["all", "reached"] | None = None
    """Hope for moves to `all` states, as the authors do, or only to those `reached` so far."""


class Tables(NamedTuple):
    hopes_for_all: bool
    reward_radius: float
    transition_radius: float
    risk: float  # δ′, each interval's share of δ
    discount: float
    least_reward: float
    moves: Table
    reward_sums: Table
    reward_squares: Table
    counts: Table
    counts_before: Table  # when the episode began
    best_reward: Table  # r⁺
    lower: Table  # [S, A, S + 1]: p⁻
    upper: Table  # p⁺
    reached: Table  # [S + 1]
    u: Table  # [S + 1]: the optimistic values
    q: Table
    plan: Table
    capped: Table
    missing: Table
    restricted: Table
    clock: Table  # that of the recent actions


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    m.reached[s] = True
    if m.clock[CHOICES] == 0 or is_doubled(m.counts[s, m.plan[s]], m.counts_before[s, m.plan[s]]):
        replan(m, rng)
    return m.plan[s]


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    count_move(m, s, a, s2, terminated)
    m.reached[len(m.q) if terminated else s2] = True
    m.reward_sums[s, a] += r - m.least_reward
    m.reward_squares[s, a] += (r - m.least_reward) ** 2


@hot
def log_term(n: int, risk: float) -> float:
    """ℓ, which makes Bernstein's inequality hold for all n at once."""
    peels = math.log(n * PEELING) * math.log(n * PEELING**2) / math.log(PEELING) ** 2
    return PEELING * math.log(peels / risk)


@hot
def reward_width(variance: float, n: int, risk: float) -> float:
    rate = log_term(n, risk) / n
    hoeffding = math.sqrt((1 + 1 / n) * math.log(math.sqrt(n + 1) / risk) / (2 * n))
    return min(math.sqrt(2 * variance * rate) + 7 * rate / 3, hoeffding)


@hot
def chance_bound(seen: float, end: float, n: int, risk: float, multiplier: float) -> float:
    """The chance q nearest to `end`, which is 0 or 1, whose interval holds the frequency seen."""
    rate = log_term(n, risk) / n
    sub_gaussian = 2 * (1 + 1 / n) * math.log(2 * math.sqrt(n + 1) / risk) / n
    inside, outside = seen, end
    for _ in range(60):
        if abs(outside - inside) <= 1e-4 * abs(outside - seen):
            break
        q = (inside + outside) / 2
        proxy = q * (1 - q)  # g⁺ from ½ on, and g at ½
        if 0 < q < 0.5 or (0.5 < q < 1 and end == 0):
            proxy = (0.5 - q) / math.log(1 / q - 1)
        width = min(math.sqrt(2 * q * (1 - q) * rate) + rate / 3, math.sqrt(proxy * sub_gaussian))
        if abs(q - seen) <= multiplier * width:
            inside = q
        else:
            outside = q
    return outside  # rounding outwards keeps the interval valid


@hot
def _renew_intervals(m: Tables, s: int, a: int) -> None:
    n, c = m.counts[s, a], m.transition_radius
    mean = m.reward_sums[s, a] / n
    width = reward_width(max(m.reward_squares[s, a] / n - mean**2, 0.0), n, m.risk)
    m.best_reward[s, a] = min(1.0, mean + m.reward_radius * width)
    unseen = chance_bound(0.0, 1.0, n, m.risk, c)
    for i in range(m.moves.shape[2]):
        seen = m.moves[s, a, i] / n
        m.upper[s, a, i] = chance_bound(seen, 1.0, n, m.risk, c) if seen else unseen
        m.lower[s, a, i] = chance_bound(seen, 0.0, n, m.risk, c) if seen else 0.0
        if seen == 1:  # a heuristic of the authors' code
            m.lower[s, a, i] = max(m.lower[s, a, i], 0.5 ** (1 / n))


@hot
def best_chances(
    moves: Table, lower: Table, upper: Table, u: Table, order: Table, added: int, p: Table
) -> float:
    """The most hopeful p within the intervals; returns p·u. `order` lists outcomes by falling u.

    The support of p is the outcomes seen, and the best `added` of the others.
    """
    spare, total = 1.0, 0.0
    for i in order:
        spare -= lower[i]
    for i in order:
        extra = max(min(spare, upper[i] - lower[i]), 0.0) if moves[i] or added > 0 else 0.0
        added -= 0 if moves[i] else 1
        p[i], spare = lower[i] + extra, spare - extra
        total += p[i] * u[i]
    return total


@hot
def widen_support(
    moves: Table,
    lower: Table,
    upper: Table,
    u: Table,
    order: Table,
    added: int,
    slack: float,
    work: Table,
) -> int:
    """The least support, from `added` up, beside which the other outcomes are worth little.

    Little is no more than the support itself, nor than κ, which is `slack` for each outcome seen.
    """
    totals, unseen, cap = work[1], 0, 1.0  # totals[k] sums u over the best k unseen outcomes
    for i in order:
        if not moves[i]:
            totals[unseen + 1], cap = totals[unseen] + u[i], upper[i]
            unseen += 1
    kappa, filled = slack * (len(order) - unseen), min(1 / max(cap, 1e-300), unseen)
    least, enough = max(added, 0 if moves[order[0]] else 1), unseen
    added = least
    while least < enough:  # bisection, which first tries the support as it is
        last = min(added + int(filled), unseen)  # outside, each of the next best gets `cap`
        part = (filled % 1) * (totals[min(last + 1, unseen)] - totals[last])
        outside = cap * (totals[last] - totals[added] + part)
        if outside <= kappa and outside <= best_chances(
            moves, lower, upper, u, order, added, work[0]
        ):
            enough = added
        else:
            least = added + 1
        added = (least + enough) // 2
    return least


@jit
def replan(m: Tables, rng: Table) -> None:
    S, A = m.q.shape
    t, most = 1, 1
    for s in range(S):
        for a in range(A):
            if m.counts[s, a] > m.counts_before[s, a]:
                _renew_intervals(m, s, a)
            m.counts_before[s, a] = m.counts[s, a]
            t, most = t + m.counts[s, a], max(most, m.counts[s, a])
    m.capped[0] += not _solve(m, 1 / t, 10 / most ** (2 / 3))
    for s in range(S):
        m.plan[s] = least_tried_best(m.q[s], m.counts[s], m.missing[s], True, rng)


@jit
def _solve(m: Tables, tolerance: float, slack_per_span: float) -> bool:
    """Policy iteration on the extended MDP, until the stopping test of value iteration holds."""
    (S, A), v, discount = m.q.shape, m.u, min(m.discount, NEARLY_ONE)
    outcomes = S + 1 if m.discount < 1 else S
    u, rise, work = np.zeros(outcomes), np.zeros(S), np.zeros((2, S + 2))
    supports, chain = np.zeros((S, A), np.int64), empty_rows(S, S * outcomes)
    for _ in range(ROUNDS + S):
        order, kept = falling_order(v[:outcomes]), 0
        for i in order:
            order[kept] = i
            kept += 1 if m.hopes_for_all or m.reached[i] or i == S else 0
        order = order[:kept]
        floor = v[order[-1]]
        for i in range(outcomes):
            u[i] = v[i] - floor
        slack = slack_per_span * u[order[0]]
        for s in range(S):
            top = -math.inf
            for a in range(A):
                moves, lower, upper = m.moves[s, a], m.lower[s, a], m.upper[s, a]
                # Supports only grow during one plan, or the iteration could go round in circles.
                added = widen_support(moves, lower, upper, u, order, supports[s, a], slack, work)
                hope = floor + best_chances(moves, lower, upper, u, order, added, work[0])
                m.q[s, a] = m.least_reward + m.best_reward[s, a] + discount * hope
                supports[s, a] = added
                if m.q[s, a] > top and not m.missing[s, a]:
                    top = m.q[s, a]
                    set_row(chain, s, work[0, :outcomes])
            rise[s] = top - v[s]
        if bellman_error(rise, m.discount) < tolerance:
            return True
        correct_values(chain, np.arange(S), m.discount, rise, v)
    return False


class Ucrl3(Planner):
    """Model-based optimism, with an interval for each outcome (Bourel et al. 2020)."""

    Options = Ucrl3Options
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"reward_radius": 0.4, "transition_radius": 0.01, "outcomes": "reached"}

    def theory(self) -> dict[str, Any]:
        return {"reward_radius": 1.0, "transition_radius": 1.0, "outcomes": "all"}

    def make_tables(self) -> Tables:
        constants, S, A = self.constants(), self.states, self.actions
        return Tables(
            hopes_for_all=constants.pop("outcomes") == "all",
            reached=self.table(S + 1, dtype=torch.bool),
            **constants,
            **self.model_tables(),
            clock=self.recent.clock,
            risk=self.options.delta / (self.pairs * (3 + 3 * S)),
            least_reward=self.least_reward,
            reward_squares=self.table(S, A),
            counts_before=self.counter(S, A),
            best_reward=self.table(S, A, fill=1.0),
            lower=self.table(S, A, S + 1),
            upper=self.table(S, A, S + 1, fill=1.0),
            u=self.table(S + 1),
            plan=self.counter(S),
        )
