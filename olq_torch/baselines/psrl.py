"""Posterior sampling with the dynamic episodes of TSDE (Ouyang, Gagrani, Nayyar and Jain 2017).

TSDE is given the rewards. This learner is not: it keeps a Beta posterior over each mean.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from olq_torch.baselines.base import DISCOUNT, Baseline, BaselineOptions
from olq_torch.core.jit import Table, hot, jit, largest
from olq_torch.core.options import Positive
from olq_torch.core.random import gamma

SWEEPS = 1000
TOLERANCE = 1e-5
ELAPSED, LIMIT = range(2)


class PsrlOptions(BaselineOptions):
    prior: Positive | None = None
    """The Dirichlet prior's total weight, spread evenly over the next states."""
    reward_prior: Positive | None = None
    """Both parameters of the Beta prior on rewards."""


class Tables(NamedTuple):
    prior: float
    reward_prior: float
    discount: float
    least_reward: float  # 0, unless rewards are scaled but not shifted
    moves: Table  # [S, A, S + 1]; the last column counts terminations
    reward_sums: Table
    counts: Table
    counts_before: Table  # when the episode began
    q: Table  # of the MDP last drawn
    plan: Table
    clock: Table  # this episode's steps so far, and the most that it may have


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    if m.clock[LIMIT] == 0:
        resample(m, rng)
    return m.plan[s]


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    m.counts[s, a] += 1
    m.moves[s, a, len(m.q) if terminated else s2] += 1
    m.reward_sums[s, a] += min(max(r - m.least_reward, 0.0), 1.0)
    m.clock[ELAPSED] += 1
    if m.clock[ELAPSED] >= m.clock[LIMIT] or m.counts[s, a] > 2 * m.counts_before[s, a]:
        resample(m, rng)


@jit
def resample(m: Tables, rng: Table) -> None:
    """Begin an episode: draw an MDP from the posterior, and solve it."""
    S, A = m.q.shape
    outcomes = S + 1 if m.discount < 1 else S
    P, R = np.zeros((S, A, S + 1)), np.empty((S, A))
    for s in range(S):
        for a in range(A):
            total = 1e-300
            for s2 in range(outcomes):
                P[s, a, s2] = gamma(rng, m.prior / outcomes + m.moves[s, a, s2])
                total += P[s, a, s2]
            for s2 in range(outcomes):  # dropping the dust keeps the numbers from going subnormal
                P[s, a, s2] = P[s, a, s2] / total if P[s, a, s2] > 1e-30 * total else 0.0
            wins = gamma(rng, m.reward_prior + m.reward_sums[s, a])
            losses = gamma(rng, m.reward_prior + m.counts[s, a] - m.reward_sums[s, a])
            R[s, a] = m.least_reward + wins / (wins + losses + 1e-300)
            m.counts_before[s, a] = m.counts[s, a]
    _solve(P.reshape(S * A, S + 1), R, m.discount, m.q)
    for s in range(S):
        m.plan[s] = m.q[s].argmax()
    m.clock[LIMIT], m.clock[ELAPSED] = max(m.clock[ELAPSED], 1) + 1, 0


@jit
def _solve(P: np.ndarray, R: np.ndarray, discount: float, q: Table) -> None:
    """Damped value iteration from the last solution, since draws can be nearly reducible."""
    S, A = q.shape
    v, rise = np.zeros(S + 1), np.zeros(S)
    for s in range(S):
        v[s] = largest(q[s]) - (largest(q[0]) if discount == 1 else 0.0)
    for _ in range(SWEEPS):
        expected = P @ v
        for s in range(S):
            for a in range(A):
                q[s, a] = R[s, a] + discount * expected[s * A + a]
            rise[s] = largest(q[s]) - v[s]
        if (np.ptp(rise) if discount == 1 else np.abs(rise).max()) < TOLERANCE:
            break
        for s in range(S):
            v[s] += 0.9 * (rise[s] - (rise[0] if discount == 1 else 0.0))


class Psrl(Baseline):
    """Model-based posterior sampling, with the episodes of TSDE (Ouyang et al. 2017)."""

    Options = PsrlOptions
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"prior": 1.0, "reward_prior": 1.0}

    def theory(self) -> dict[str, Any]:
        return {"prior": 0.1 * self.states, "reward_prior": 1.0}

    def make_tables(self) -> Tables:
        S, A, scale = self.states, self.actions, self.scale
        return Tables(
            **self.constants(),
            discount=DISCOUNT if self.per_episode else 1.0,
            least_reward=min((scale.low - scale.offset) * scale.factor, 0.0),
            moves=self.table(S, A, S + 1),
            reward_sums=self.table(S, A),
            counts=self.counter(S, A),
            counts_before=self.counter(S, A),
            q=self.table(S, A),
            plan=self.counter(S),
            clock=self.counter(2),
        )
