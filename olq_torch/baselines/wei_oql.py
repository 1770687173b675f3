"""Optimistic Q-learning on a discounted surrogate: Algorithm 1 of Wei et al. 2020."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from olq_torch.baselines.base import Baseline, HorizonAwareOptions
from olq_torch.core.choices import argmax_among, largest_among
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import NonNegative, Risk
from olq_torch.envs.task import Task
from olq_torch.mdp.operators import span


class WeiOptions(HorizonAwareOptions):
    horizon: Annotated[float, Field(ge=1)] | None = None
    """H. The discount is H/(H+1), as in the authors' code; `theory` has 1 − 1/H."""
    c: NonNegative | None = None
    """The bonus is c·√(H/n)."""
    span: NonNegative | None = None
    """A bound on the span of V*, in units of the reward range, for `theory`. A run fills it in."""
    delta: Risk = 0.05
    """δ, for `theory`."""


class Tables(NamedTuple):
    horizon: float
    c: float
    discount: float
    estimate: Table  # Q
    q: Table  # its running minimum
    v: Table
    counts: Table
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    return argmax_among(rng, m.q[s], m.missing[s], m.restricted[0])


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    m.counts[s, a] += 1
    n = m.counts[s, a]
    target = r + (0.0 if terminated else m.discount * m.v[s2]) + m.c * math.sqrt(m.horizon / n)
    m.estimate[s, a] += (m.horizon + 1) / (m.horizon + n) * (target - m.estimate[s, a])
    if m.estimate[s, a] < m.q[s, a]:
        m.q[s, a] = m.estimate[s, a]
        m.v[s] = largest_among(m.q[s], m.missing[s], m.restricted[0])


class WeiOQL(Baseline):
    """Optimistic Q-learning with a discount (Wei et al. 2020)."""

    Options = WeiOptions
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"horizon": 20.0, "c": 0.01}

    def theory(self) -> dict[str, Any]:
        self.require("span", "total_steps")
        o = self.options
        T, share = o.total_steps, o.total_steps / self.pairs
        H = min(math.sqrt(o.span * share), (share / math.log(4 * T / o.delta)) ** (1 / 3))
        return {"horizon": max(H, 2.0), "c": 4 * o.span * math.sqrt(math.log(2 * T / o.delta))}

    def facts(self, task: Task, steps: int) -> dict[str, Any]:
        facts = super().facts(task, steps)
        if self.follows_theory and task.optimum:
            facts["span"] = span(task.optimum.values) * self.scale_for(task).factor
        return facts

    def make_tables(self) -> Tables:
        constants, S, A = self.constants(), self.states, self.actions
        H = constants["horizon"]
        return Tables(
            **constants,
            **self.shared_tables(),
            discount=1 - 1 / H if self.follows_theory else H / (H + 1),
            estimate=self.table(S, A, fill=H),
            q=self.table(S, A, fill=H),
            v=self.table(S, fill=H),
            counts=self.counter(S, A),
        )

    def follow_actions(self, states: np.ndarray) -> None:
        m = self.views
        m.v[states] = np.where(m.missing[states], -np.inf, m.q[states]).max(axis=1)
