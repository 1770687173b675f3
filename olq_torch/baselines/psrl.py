"""Posterior sampling with the dynamic episodes of TSDE (Ouyang, Gagrani, Nayyar and Jain 2017).

TSDE is given the rewards. This learner is not: it keeps a Beta posterior over each mean.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from olq_torch.baselines.base import BaselineOptions
from olq_torch.baselines.evaluation import NEARLY_ONE, Rows, correct_values, empty_rows, expectation
from olq_torch.baselines.planning import ROUNDS, Planner, bellman_error, count_move
from olq_torch.core.jit import Table, hot, jit
from olq_torch.core.options import Positive
from olq_torch.core.random import below, gamma, uniform

ELAPSED, LIMIT = range(2)
TOLERANCE = 1e-5
DUST = 1e-6  # a share of probability too small to break up further
WARM_UP = 12  # sweeps of value iteration, which spare policy iteration some of its dearer rounds


class PsrlOptions(BaselineOptions):
    prior: Positive | None = None
    """The Dirichlet prior's total weight, spread evenly over the next states."""
    reward_prior: Positive | None = None
    """Both parameters of the Beta prior on rewards."""


class Tables(NamedTuple):
    prior: float
    reward_prior: float
    discount: float
    least_reward: float
    moves: Table
    reward_sums: Table
    counts: Table
    counts_before: Table  # when the episode began
    q: Table  # of the MDP last drawn
    plan: Table
    clock: Table  # this episode's steps so far, and the most that it may have
    capped: Table
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    if m.clock[LIMIT] == 0:
        resample(m, rng)
    return m.plan[s]


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    count_move(m, s, a, s2, terminated)
    m.reward_sums[s, a] += min(max(r - m.least_reward, 0.0), 1.0)
    m.clock[ELAPSED] += 1
    if m.clock[ELAPSED] >= m.clock[LIMIT] or m.counts[s, a] > 2 * m.counts_before[s, a]:
        resample(m, rng)


@jit
def resample(m: Tables, rng: Table) -> None:
    """Begin an episode: draw an MDP from the posterior, and solve it."""
    S, A = m.q.shape
    outcomes = S + 1 if m.discount < 1 else S
    P, R = empty_rows(S * A, 2 * S * A * outcomes), np.zeros((S, A))
    for s in range(S):
        for a in range(A):
            m.counts_before[s, a] = m.counts[s, a]
            if m.missing[s, a] and m.counts[s, a] == 0:
                P.starts[s * A + a + 1] = P.starts[s * A + a]
                continue
            draw_moves(rng, m.moves[s, a, :outcomes], m.prior, P, s * A + a)
            wins = gamma(rng, m.reward_prior + m.reward_sums[s, a])
            losses = gamma(rng, m.reward_prior + m.counts[s, a] - m.reward_sums[s, a])
            R[s, a] = m.least_reward + wins / (wins + losses + 1e-300)
    m.capped[0] += not solve(P, R, m.missing, m.discount, m.q, m.plan)
    m.clock[LIMIT], m.clock[ELAPSED] = max(m.clock[ELAPSED], 1) + 1, 0


@hot
def draw_moves(rng: Table, moves: Table, prior: float, P: Rows, row: int) -> None:
    """Make the next row of P a draw from Dirichlet(moves + prior/outcomes).

    That is one gamma draw for each outcome, normalised. Among many outcomes nearly all of those
    are dust. It is then quicker to draw the prior's whole weight at once, and to break it like a
    stick into pieces that go to random outcomes, which gives the same distribution.
    """
    outcomes, total, end = len(moves), 1e-300, np.int64(P.starts[row])
    one_by_one = outcomes <= 32 * max(prior, 1.0)
    each = prior / outcomes if one_by_one else 0.0
    for i in range(outcomes):
        if one_by_one or moves[i]:
            weight = gamma(rng, each + moves[i])
            if weight > 1e-100:  # smaller numbers would slow the solver down
                P.targets[end], P.chances[end] = i, weight
                total, end = total + weight, end + 1
    stick = 0.0 if one_by_one else gamma(rng, prior)
    total, last = total + stick, end + outcomes - 1
    while stick:
        rest = stick * (uniform(rng) if prior == 1 else uniform(rng) ** (1 / prior))
        rest = rest if rest > DUST * total and end < last else 0.0
        P.targets[end], P.chances[end] = below(rng, outcomes), stick - rest
        stick, end = rest, end + 1
    for i in range(P.starts[row], end):
        P.chances[i] *= 1 / total
    P.starts[row + 1] = end


@jit
def solve(P: Rows, R: np.ndarray, missing: Table, discount: float, q: Table, plan: Table) -> bool:
    """Policy iteration, into `q` and `plan`. Returns whether it converged."""
    S, A = q.shape
    v, rise, picked = np.zeros(S + 1), np.zeros(S), np.zeros(S, np.int64)
    for turn in range(WARM_UP + ROUNDS + S):
        for s in range(S):
            top = -np.inf
            for a in range(A):
                q[s, a] = R[s, a] + min(discount, NEARLY_ONE) * expectation(P, s * A + a, v)
                if q[s, a] > top and not missing[s, a]:
                    top, plan[s] = q[s, a], a
            rise[s], picked[s] = top - v[s], s * A + plan[s]
        if bellman_error(rise, discount) < TOLERANCE:
            return True
        if turn < WARM_UP:
            for s in range(S):
                v[s] += rise[s]
        else:
            correct_values(P, picked, discount, rise, v)
    return False


class Psrl(Planner):
    """Model-based posterior sampling, with the episodes of TSDE (Ouyang et al. 2017)."""

    Options = PsrlOptions
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"prior": 1.0, "reward_prior": 1.0}

    def theory(self) -> dict[str, Any]:
        return {"prior": 0.1 * self.states, "reward_prior": 1.0}

    def make_tables(self) -> Tables:
        return Tables(
            **self.constants(),
            **self.model_tables(),
            least_reward=self.least_reward,
            counts_before=self.counter(self.states, self.actions),
            plan=self.counter(self.states),
            clock=self.counter(2),
        )
