"""Differential Q-learning (Wan, Naik and Sutton 2021), with ε-greedy play."""

from typing import Any, ClassVar, NamedTuple

from olq_torch.baselines.base import DISCOUNT, Baseline, BaselineOptions
from olq_torch.core.choices import argmax_among, largest_among, uniform_among
from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import Fraction, Positive, Probability
from olq_torch.core.random import uniform


class DifferentialOptions(BaselineOptions):
    alpha: Fraction | None = None
    """The step size on a pair's nth visit is alpha / n^decay."""
    decay: Probability | None = None
    """The theory needs Robbins–Monro steps, so a value in (½, 1]."""
    eta: Positive | None = None
    """The gain estimate's step, as a multiple of Q's."""
    epsilon: Probability | None = None
    """Chance of a random action."""


class Tables(NamedTuple):
    alpha: float
    decay: float
    eta: float
    epsilon: float
    discount: float
    q: Table
    gain: Table
    counts: Table
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    if seldom(uniform(rng) < m.epsilon):
        return uniform_among(rng, m.missing[s])
    return argmax_among(rng, m.q[s], m.missing[s], m.restricted[0])


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    m.counts[s, a] += 1
    alpha = m.alpha / m.counts[s, a] ** m.decay if m.decay else m.alpha
    following = 0.0 if terminated else largest_among(m.q[s2], m.missing[s2], m.restricted[0])
    error = r - m.gain[0] + m.discount * following - m.q[s, a]
    m.q[s, a] += alpha * error
    m.gain[0] += m.eta * alpha * error


class DifferentialQ(Baseline):
    """Q-learning with a learned gain and ε-greedy play (Wan et al. 2021)."""

    Options = DifferentialOptions
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"alpha": 1.0, "decay": 0.4, "eta": 0.1, "epsilon": 0.003}

    def theory(self) -> dict[str, Any]:
        return {"alpha": 1.0, "decay": 0.75, "eta": 1.0, "epsilon": 0.1}

    def make_tables(self) -> Tables:
        constants, S, A = self.constants(), self.states, self.actions
        if self.per_episode:  # a return has no gain to subtract: the discount keeps it finite
            constants["eta"] = 0.0
        return Tables(
            **constants,
            **self.shared_tables(),
            discount=DISCOUNT if self.per_episode else 1.0,
            q=self.table(S, A),
            gain=self.table(1),
            counts=self.counter(S, A),
        )
