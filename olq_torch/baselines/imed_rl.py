"""IMED-RL (Pesquerel and Maillard 2022): play the action that is least surely worse."""

import math
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch

from olq_torch.baselines.base import BaselineOptions
from olq_torch.baselines.planning import Planner, count_move
from olq_torch.core.choices import argmax_among, largest_among
from olq_torch.core.jit import Table, hot

SWEEPS = 3000
TOLERANCE = 1e-3
LEVELS = 17  # a reward is shared between the two nearest of these, which keeps its mean


class ImedOptions(BaselineOptions):
    index: Literal["paper", "code"] | None = None
    """The authors' `code` adds ln M to the divergence of the `paper`, and so explores less."""


class Tables(NamedTuple):
    adds_log: bool
    discount: float
    least_reward: float
    moves: Table
    reward_sums: Table
    counts: Table
    rewards: Table  # [S, A, LEVELS]: a histogram, with one imagined reward of ½
    successors: Table  # [S, A, S + 1]: the outcomes seen, of which there are `branches`
    branches: Table
    least_count: Table  # [S]: what an action needs to be planned with
    bias: Table  # [S + 1] or [S]
    q: Table
    tilts: Table  # [S, A]: the last maximiser of each divergence, as a share of its range
    work: Table
    capped: Table
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    A, scores, untried = m.q.shape[1], m.work[0], False
    for a in range(A):
        scores[a] = m.counts[s, a] == 0
        untried |= m.counts[s, a] == 0 and not m.missing[s, a]
    if not untried:
        _plan(m)
        _score(m, s, scores)
    return argmax_among(rng, scores[:A], m.missing[s], m.restricted[0])


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    outcome = len(m.q) if terminated else s2
    if m.moves[s, a, outcome] == 0:
        m.successors[s, a, m.branches[s, a]] = outcome
        m.branches[s, a] += 1
    count_move(m, s, a, s2, terminated)
    reward = min(max(r - m.least_reward, 0.0), 1.0)
    level = min(int(reward * (LEVELS - 1)), LEVELS - 2)
    m.rewards[s, a, level] += level + 1 - reward * (LEVELS - 1)
    m.rewards[s, a, level + 1] += reward * (LEVELS - 1) - level
    m.reward_sums[s, a] += reward
    m.least_count[s] = max(m.least_count[s], math.log(m.counts[s, a]) ** 2)


@hot
def _value(m: Tables, s: int, a: int, mean_bias: float) -> float:
    """r̂ + p̂·b. Each pair has one imagined step, which pays ½ and leads anywhere."""
    total = mean_bias
    for i in range(m.branches[s, a]):
        outcome = m.successors[s, a, i]
        total += m.moves[s, a, outcome] * m.bias[outcome]
    return m.least_reward + (m.reward_sums[s, a] + 0.5 + m.discount * total) / (m.counts[s, a] + 1)


@hot
def _mean(values: Table) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@hot
def _plan(m: Tables) -> None:
    """Relative value iteration over the well-tried actions, damped for periodic models."""
    (S, A), following = m.q.shape, m.work[1]
    for _ in range(SWEEPS):
        mean_bias, floor, change = _mean(m.bias), math.inf, 0.0
        for s in range(S):
            top = -math.inf
            for a in range(A):
                if m.counts[s, a] >= m.least_count[s] and not m.missing[s, a]:
                    top = max(top, _value(m, s, a, mean_bias))
            for a in range(A if top == -math.inf else 0):  # a mask has left none of them
                top = top if m.missing[s, a] else max(top, _value(m, s, a, mean_bias))
            following[s] = 0.1 * m.bias[s] + 0.9 * top
            floor = min(floor, following[s])
        for s in range(S):
            value = following[s] - floor if m.discount == 1 else following[s]
            m.bias[s], change = value, max(change, abs(value - m.bias[s]))
        if change < 0.9 * TOLERANCE:
            return
    m.capped[0] += 1


@hot
def _score(m: Tables, s: int, scores: Table) -> None:
    """Minus the index N·K + ln N of each action, or of a part of it that already loses."""
    A, mean_bias, high, low = m.q.shape[1], _mean(m.bias), -math.inf, math.inf
    for value in m.bias:
        high, low = max(high, m.discount * value), min(low, m.discount * value)
    for a in range(A):
        m.q[s, a] = _value(m, s, a, mean_bias)
    best, ceiling = largest_among(m.q[s], m.missing[s], m.restricted[0]), m.least_reward + 1 + high
    extra, to_beat = math.log(1 + high - low) if m.adds_log else 0.0, math.inf
    for a in range(A):
        if m.q[s, a] == best and not m.missing[s, a]:
            to_beat = min(to_beat, math.log(m.counts[s, a]))
    for a in range(A):
        if not m.missing[s, a]:
            n, trails = m.counts[s, a], m.q[s, a] < best
            index = math.log(n) + (n * extra if trails else 0.0)
            if trails and index <= to_beat:
                index += n * _pair_divergence(m, s, a, best, ceiling)
            scores[a] = -index


@hot
def _pair_divergence(m: Tables, s: int, a: int, best: float, ceiling: float) -> float:
    """List the values of X = R + b(S′), with their chances, and take their divergence."""
    values, chances, size = m.work[1], m.work[2], 0
    share, imagined = 1 / (m.counts[s, a] + 1) ** 2, 1 / len(m.bias)
    for level in range(LEVELS):
        weight = m.rewards[s, a, level] * share
        if weight > 0:
            reward = m.least_reward + level / (LEVELS - 1)
            for i in range(len(m.bias)):
                values[size] = reward + m.discount * m.bias[i]
                chances[size] = weight * (m.moves[s, a, i] + imagined)
                size += 1
    K, m.tilts[s, a] = divergence(values[:size], chances[:size], best, ceiling, m.tilts[s, a])
    return K


@hot
def divergence(
    values: Table, chances: Table, mean: float, ceiling: float, tilt: float
) -> tuple[float, float]:
    """The least KL divergence that lifts a distribution on (−∞, ceiling] to this mean.

    It is the largest E ln(1 − t·(X − mean)/(ceiling − mean)) over t in [0, 1). Returns it and
    that t, which guarded Newton steps find, starting from `tilt`.
    """
    if mean >= ceiling:
        return math.inf, tilt
    low, high, unit = 0.0, 1 - 1e-9, 1 / (ceiling - mean)
    for _ in range(60):
        slope = curvature = 0.0
        for i in range(len(values)):
            x = (mean - values[i]) * unit
            ratio = x / (1 + tilt * x)
            slope, curvature = slope + chances[i] * ratio, curvature + chances[i] * ratio**2
        low, high = (tilt, high) if slope > 0 else (low, tilt)
        step = slope / curvature
        if abs(slope) * min(abs(step), high - low) < 1e-9 and abs(step) < 1 - tilt:
            break
        if high - low < 1e-7:
            break
        tilt = tilt + step if low < tilt + step < high else (low + high) / 2
    total = 0.0
    for i in range(len(values)):
        total += chances[i] * math.log(1 + tilt * (mean - values[i]) * unit)
    return total, tilt


class ImedRl(Planner):
    """Model-based, with an index from the minimum empirical divergence (Pesquerel et al. 2022)."""

    Options = ImedOptions
    choose, learn = staticmethod(choose), staticmethod(learn)
    tuned: ClassVar = {"index": "paper"}

    def theory(self) -> dict[str, Any]:
        return {"index": "paper"}

    def make_tables(self) -> Tables:
        S, A = self.states, self.actions
        rewards = self.table(S, A, LEVELS)
        rewards[..., LEVELS // 2] = 1
        return Tables(
            **self.model_tables(),
            adds_log=self.constants()["index"] == "code",
            least_reward=self.least_reward,
            rewards=rewards,
            successors=self.table(S, A, S + 1, dtype=torch.int32),
            branches=self.counter(S, A),
            least_count=self.table(S),
            bias=self.table(S + self.per_episode),
            tilts=self.table(S, A),
            work=np.zeros((3, max(LEVELS * (S + 1), A))),
        )

    def follow_actions(self, states: np.ndarray) -> None:
        """It plans anew at every step."""
