"""Q-learning with UCB-Bernstein: Algorithm 2 of Jin et al. 2018."""

import math
from typing import ClassVar, NamedTuple

from olq_torch.baselines.base import (
    EpisodicBaseline,
    EpisodicOptions,
    advance_step,
    choose_for_step,
)
from olq_torch.core.choices import largest_among
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import NonNegative


class BernsteinOptions(EpisodicOptions):
    c2: NonNegative | None = None
    """The multiplier of the Hoeffding bonus that caps the Bernstein one; `c` is the paper's c₁."""


class Tables(NamedTuple):
    c: float
    c2: float
    iota: float
    q: Table
    v: Table
    counts: Table
    step: Table
    sums: Table  # of V_{h+1}(s′)
    squares: Table
    beta: Table
    pairs: int
    missing: Table
    restricted: Table


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    H, h = len(m.q), advance_step(m, terminated or truncated)
    at, following = (h, s, a), 0.0 if terminated else m.v[h + 1, s2]
    m.counts[at] += 1
    m.sums[at] += following
    m.squares[at] += following**2
    n, rate = m.counts[at], m.iota / m.counts[at]
    variance = max(m.squares[at] / n - (m.sums[at] / n) ** 2, 0.0)
    bernstein = math.sqrt(H * (variance + H) * rate) + math.sqrt(float(H) ** 7 * m.pairs) * rate
    beta, alpha = min(m.c * bernstein, m.c2 * math.sqrt(H**3 * rate)), (H + 1) / (H + n)
    bonus = (beta - (1 - alpha) * m.beta[at]) / (2 * alpha)  # may be negative
    m.beta[at] = beta
    m.q[at] += alpha * (r + following + bonus - m.q[at])
    m.v[h, s] = min(H, largest_among(m.q[h, s], m.missing[s], m.restricted[0]))


class UcbBernstein(EpisodicBaseline):
    """Episodic Q-learning with a Bernstein bonus (Jin et al. 2018)."""

    Options = BernsteinOptions
    choose, learn = staticmethod(choose_for_step), staticmethod(learn)
    tuned: ClassVar = {"c": 0.03, "c2": 0.2, "iota": 1.0}

    def theory(self) -> dict[str, float]:
        return {**super().theory(), "c2": 1.0}

    def make_tables(self) -> Tables:
        return Tables(
            **self.stepwise_tables(),
            **self.constants(),
            sums=self.per_pair(),
            squares=self.per_pair(),
            beta=self.per_pair(),
            pairs=self.pairs,
        )
