"""MDP-OOMD: optimistic mirror descent with a log barrier in each state (Wei et al. 2020)."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from olq_torch.baselines.base import HorizonAwareOptions, RandomisedBaseline, spread_over
from olq_torch.core.choices import categorical_among
from olq_torch.core.errors import InputError
from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import Count, Positive


class OomdOptions(HorizonAwareOptions):
    window: Count | None = None
    """N: the rewards that are summed after a visit."""
    block: Count | None = None
    """B: steps for which the policy is frozen."""
    eta: Positive | None = None
    """The step of mirror descent."""
    mixing_time: Positive | None = None
    """t_mix, which `theory` needs from you."""
    hitting_time: Positive | None = None
    """t_hit, which `theory` needs from you."""


class Tables(NamedTuple):
    window: int
    block: int
    eta: float
    baseline: float  # subtracted from each window's total
    spacing: int  # least time between two used visits to a state
    pi: Table
    z: Table
    path: Table  # [B, 3]: state, action, and whether the episode ended
    rewards: Table
    filled: Table
    estimates: Table  # [S, A], summed over the block's used visits
    used: Table  # [S]
    free_from: Table  # [S]: when in the block the next visit may be used
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    return categorical_among(rng, m.pi[s], m.missing[s], m.restricted[0])


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    t = m.filled[0]
    m.path[t, 0], m.path[t, 1], m.path[t, 2] = s, a, terminated or truncated
    m.rewards[t] = r
    m.filled[0] = t + 1
    if seldom(t + 1 == m.block):
        m.filled[0] = 0
        _estimate(m)
        _descend(m)


@hot
def _estimate(m: Tables) -> None:
    for t in range(m.block - m.window):
        s, a = m.path[t, 0], m.path[t, 1]
        if t < m.free_from[s] or m.pi[s, a] == 0:
            continue
        total = -m.baseline
        for u in range(t, t + m.window):
            total += m.rewards[u]
            if m.path[u, 2]:
                break
        m.estimates[s, a] += total / m.pi[s, a]
        m.used[s] += 1
        m.free_from[s] = t + m.spacing


@hot
def _descend(m: Tables) -> None:
    for s in range(len(m.pi)):
        if m.used[s]:
            _mirror_step(m.z[s], m.estimates[s], m.eta / m.used[s], m.z[s])
            _mirror_step(m.z[s], m.estimates[s], m.eta / m.used[s], m.pi[s])
        for a in range(m.pi.shape[1]):
            m.pi[s, a] = m.pi[s, a] if m.used[s] else m.z[s, a]
            m.estimates[s, a] = 0
        m.used[s] = m.free_from[s] = 0


@hot
def _mirror_step(x: Table, g: Table, eta: float, out: Table) -> None:
    """out(a) = 1 / (1/x(a) − η·g(a) + λ), with the λ that makes it sum to 1. A 0 stays 0."""
    lowest, safe = math.inf, -math.inf
    for a in range(len(x)):
        if x[a]:
            lowest, safe = min(lowest, eta * g[a]), max(safe, 1 - 1 / x[a] + eta * g[a])
    shift = max(lowest, safe)  # left of the root of a convex function, so Newton's method is safe
    for _ in range(50):
        total = slope = 0.0
        for a in range(len(x)):
            share = 1 / (1 / x[a] - eta * g[a] + shift)
            total, slope = total + share, slope + share * share
        if total - 1 < 1e-12:
            break
        shift += (total - 1) / slope
    for a in range(len(x)):
        out[a] = 1 / (1 / x[a] - eta * g[a] + shift)


class MdpOomd(RandomisedBaseline):
    """Optimistic online mirror descent, for ergodic MDPs (Wei et al. 2020)."""

    Options = OomdOptions
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"window": 5, "block": 240, "eta": 1.0}

    def theory(self) -> dict[str, Any]:
        self.require("mixing_time", "hitting_time", "total_steps")
        o, T = self.options, max(self.options.total_steps, 2)
        N = math.ceil(4 * o.mixing_time * math.log2(T))
        B = math.ceil(16 * o.mixing_time * o.hitting_time * math.log2(T) ** 2)
        # The paper's ρ is at most t_hit, which stands in for it.
        eta = B * math.sqrt(self.pairs / self.states * math.log(T) / (o.hitting_time * T * N**3))
        return {"window": N, "block": B, "eta": min(eta, 1 / (270 * N))}

    def make_tables(self) -> Tables:
        constants, S, A = self.constants(), self.states, self.actions
        if constants["block"] <= constants["window"]:
            raise InputError("block must be longer than window.")
        return Tables(
            **constants,
            **self.shared_tables(),
            # The authors ran it on rewards in [−1, 0], and analysed it on [0, 1].
            baseline=0.0 if self.follows_theory else float(constants["window"]),
            spacing=2 * constants["window"] if self.follows_theory else 1,
            pi=self.table(S, A, fill=1 / A),
            z=self.table(S, A, fill=1 / A),
            path=self.counter(constants["block"], 3),
            rewards=self.table(constants["block"]),
            filled=self.counter(1),
            estimates=self.table(S, A),
            used=self.counter(S),
            free_from=self.counter(S),
        )

    def preferences(self, states: int | slice) -> torch.Tensor:
        return self.tables.pi[states]

    def tried(self, states: int | slice) -> np.ndarray:
        z = self.views.z[states]
        is_uneven = (z > 0) & (z < z.max(axis=-1, keepdims=True))
        return self.visited(states, is_uneven.any(axis=-1))

    def follow_actions(self, states: np.ndarray) -> None:
        for chances in (self.views.pi, self.views.z):
            chances[states] = spread_over(chances[states], self._sets.absent[states])
