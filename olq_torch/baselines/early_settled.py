"""Q-EarlySettled-Advantage (Li, Shi, Chen, Gu and Chi 2021)."""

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
    q_upper: Table
    q_lower: Table
    q_reference: Table
    v_lower: Table
    v_reference: Table
    unsettled: Table
    reference_mean: Table
    reference_square: Table
    advantage_mean: Table
    advantage_square: Table
    spread: Table  # the paper's B
    missing: Table
    restricted: Table


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    H, h = len(m.q), advance_step(m, terminated or truncated)
    at, after = (h, s, a), (H if terminated else h + 1, s2)  # all values at H + 1 are 0
    m.counts[at] += 1
    n = m.counts[at]
    eta, bonus = (H + 1) / (H + n), m.c * math.sqrt(H**3 * m.iota / n)
    m.q_upper[at] += eta * (r + m.v[after] + bonus - m.q_upper[at])
    m.q_lower[at] += eta * (r + m.v_lower[after] - bonus - m.q_lower[at])

    reference, advantage = m.v_reference[after], m.v[after] - m.v_reference[after]
    m.reference_mean[at] += (reference - m.reference_mean[at]) / n
    m.reference_square[at] += (reference**2 - m.reference_square[at]) / n
    m.advantage_mean[at] += eta * (advantage - m.advantage_mean[at])
    m.advantage_square[at] += eta * (advantage**2 - m.advantage_square[at])
    deviation = math.sqrt(max(m.reference_square[at] - m.reference_mean[at] ** 2, 0.0))
    deviation += math.sqrt(H * max(m.advantage_square[at] - m.advantage_mean[at] ** 2, 0.0))
    spread = m.c * math.sqrt(m.iota / n) * deviation
    bonus = spread + (1 - eta) * (spread - m.spread[at]) / eta + m.c * H**2 * m.iota / n**0.75
    m.spread[at] = spread
    m.q_reference[at] += eta * (r + advantage + m.reference_mean[at] + bonus - m.q_reference[at])

    m.q[at] = min(m.q[at], m.q_upper[at], m.q_reference[at])
    m.v[h, s] = largest_among(m.q[h, s], m.missing[s], m.restricted[0])
    m.v_lower[h, s] = max(
        m.v_lower[h, s], largest_among(m.q_lower[h, s], m.missing[s], m.restricted[0])
    )
    far_apart = m.v[h, s] - m.v_lower[h, s] > 1
    if far_apart or m.unsettled[h, s]:
        m.v_reference[h, s], m.unsettled[h, s] = m.v[h, s], far_apart


class EarlySettled(EpisodicBaseline):
    """Episodic Q-learning with an early-settled reference value (Li et al. 2021)."""

    choose, learn = staticmethod(choose_for_step), staticmethod(learn)
    tuned: ClassVar = {"c": 0.2, "iota": 1.0}

    def make_tables(self) -> Tables:
        shared, H = self.stepwise_tables(), self.options.horizon
        moments = [
            f"{of}_{kind}" for of in ("reference", "advantage") for kind in ("mean", "square")
        ]
        return Tables(
            **shared,
            **self.constants(),
            **{name: self.per_pair() for name in ("q_lower", "spread", *moments)},
            q_upper=self.per_pair(H),
            q_reference=self.per_pair(H),
            v_lower=self.table(H + 1, self.states),
            v_reference=shared["v"].clone(),
            unsettled=self.counter(H, self.states, fill=1),
        )
