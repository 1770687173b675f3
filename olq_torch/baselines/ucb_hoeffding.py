"""Q-learning with UCB-Hoeffding: Algorithm 1 of Jin et al. 2018."""

import math
from typing import ClassVar, NamedTuple

from olq_torch.baselines.base import EpisodicBaseline, advance_step, choose_for_step
from olq_torch.core.choices import largest_among
from olq_torch.core.jit import Table, hot


class Tables(NamedTuple):
    c: float
    iota: float
    q: Table
    v: Table
    counts: Table
    step: Table
    missing: Table
    restricted: Table


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    H, h = len(m.q), advance_step(m, terminated or truncated)
    m.counts[h, s, a] += 1
    n = m.counts[h, s, a]
    target = r + (0.0 if terminated else m.v[h + 1, s2]) + m.c * math.sqrt(H**3 * m.iota / n)
    m.q[h, s, a] += (H + 1) / (H + n) * (target - m.q[h, s, a])
    m.v[h, s] = min(H, largest_among(m.q[h, s], m.missing[s], m.restricted[0]))


class UcbHoeffding(EpisodicBaseline):
    """Episodic Q-learning with a Hoeffding bonus (Jin et al. 2018)."""

    choose, learn = staticmethod(choose_for_step), staticmethod(learn)
    tuned: ClassVar = {"c": 0.1, "iota": 1.0}

    def make_tables(self) -> Tables:
        return Tables(**self.stepwise_tables(), **self.constants())
