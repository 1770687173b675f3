"""MDP-EXP2 (Wei et al. 2021) with one-hot features.

The tuned setting is a variant. With one-hot features the paper's eigenvalue test fails as soon
as the policy sharpens, so the variant drops it, mixes in uniform play and uses rewards in [−1, 0].
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from olq_torch.baselines.base import HorizonAwareOptions, RandomisedBaseline, spread_over
from olq_torch.core.choices import categorical_among, count_among, largest_among
from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import Count, Fraction, Positive, Probability


class Exp2Options(HorizonAwareOptions):
    window: Count | None = None
    """N: a piece waits N steps, then sums N rewards."""
    pieces: Count | None = None
    """Pieces in an epoch, B/(2N)."""
    eta: Positive | None = None
    """The step of the exponential weights."""
    mix: Probability | None = None
    """Share of uniform play."""
    mixing_time: Positive | None = None
    """t_mix, which `theory` needs from you."""
    sigma: Fraction | None = None
    """σ, the least eigenvalue of the features' covariance, which `theory` needs from you."""


class Tables(NamedTuple):
    window: int
    pieces: int
    eta: float
    mix: float
    least_eigenvalue: float
    baseline: float  # subtracted from each piece's total
    q: Table  # the scores W
    pi: Table
    totals: Table  # [S, A]
    recorded: Table  # [S]
    piece: Table  # its state and action, and whether its episode still runs
    step: Table  # within the epoch
    absent: Table  # [S, A]: missing at every visit
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    return categorical_among(rng, m.pi[s], m.missing[s], m.restricted[0])


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    phase = m.step[0] % (2 * m.window) if m.pieces > 1 else m.step[0]
    if phase == m.window:
        m.piece[0], m.piece[1], m.piece[2] = s, a, 1
        m.recorded[s] += 1
        m.totals[s, a] -= m.baseline
    if phase >= m.window and m.piece[2]:
        m.totals[m.piece[0], m.piece[1]] += r
        m.piece[2] = not (terminated or truncated)
    m.step[0] += 1
    if m.step[0] == 2 * m.window * m.pieces:
        m.step[0] = 0
        _end_epoch(m)


@hot
def _end_epoch(m: Tables) -> None:
    S, A = m.q.shape
    informative = True
    for s in range(S if m.least_eigenvalue else 0):
        for a in range(A):
            informative &= m.absent[s, a] or m.recorded[s] * m.pi[s, a] >= m.least_eigenvalue
    for s in range(S):
        if not m.recorded[s]:
            continue
        for a in range(A):
            if informative and m.totals[s, a] and m.pi[s, a]:
                m.q[s, a] += m.totals[s, a] / (m.recorded[s] * m.pi[s, a])
            m.totals[s, a] = 0
        m.recorded[s] = 0
        top, total = largest_among(m.q[s], m.absent[s], m.restricted[0]), 0.0
        for a in range(A):
            m.pi[s, a] = 0.0 if m.absent[s, a] else math.exp(m.eta * (m.q[s, a] - top))
            total += m.pi[s, a]
        even = m.mix / (count_among(m.absent[s]) if seldom(m.restricted[0]) else A)
        for a in range(A):
            m.pi[s, a] = 0.0 if m.absent[s, a] else (1 - m.mix) * m.pi[s, a] / total + even


class MdpExp2(RandomisedBaseline):
    """Exponential weights on sampled returns (Wei et al. 2021); tuned, it is a variant."""

    Options = Exp2Options
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"window": 2, "pieces": 1, "eta": 0.03, "mix": 0.003}

    def theory(self) -> dict[str, Any]:
        self.require("mixing_time", "sigma", "total_steps")
        o, T = self.options, max(self.options.total_steps, 2)
        N = math.ceil(8 * o.mixing_time * math.log(T))
        pieces = math.ceil(16 * math.log(self.pairs * T) / o.sigma)
        eta = min(1 / math.sqrt(T * o.mixing_time), o.sigma / (24 * N))
        return {"window": N, "pieces": pieces, "eta": eta, "mix": 0.0}

    def make_tables(self) -> Tables:
        constants, S, A, theory = self.constants(), self.states, self.actions, self.follows_theory
        return Tables(
            **constants,
            **self.shared_tables(),
            absent=self._sets.absent,
            least_eigenvalue=constants["pieces"] * self.options.sigma / 12 if theory else 0.0,
            baseline=0.0 if theory else float(constants["window"]),
            q=self.table(S, A),
            pi=self.table(S, A, fill=1 / A),
            totals=self.table(S, A),
            recorded=self.counter(S),
            piece=self.counter(3),
            step=self.counter(1),
        )

    def tried(self, states: int | slice) -> np.ndarray:
        return self.visited(states, self.views.q[states].any(axis=-1))

    def follow_actions(self, states: np.ndarray) -> None:
        m = self.views
        m.pi[states] = spread_over(m.pi[states], m.absent[states])
