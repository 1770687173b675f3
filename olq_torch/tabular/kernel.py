"""`reference.py`, compiled, on the memory of the same tensors. Tests hold the two together."""

import math
from typing import Any

import numpy as np

from olq_torch.core.jit import Table, hot, jit, larger
from olq_torch.core.lanes import WIDTH, any_above, load, maximum, repeat, shift, store
from olq_torch.core.random import below
from olq_torch.tabular import formulas
from olq_torch.tabular.tables import GEOMETRIC, LAST, MEAN, RECORD, Tables


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    h = np.uint32(below(rng, m.q.shape[2]))
    best, top, tied = 0, m.q[s, 0, h] + m.radius[s, 0], False
    for a in range(1, m.q.shape[1]):  # written so as to compile without branches
        score = m.q[s, a, h] + m.radius[s, a]
        tied |= score == top
        best, top = a if score > top else best, larger(score, top)
    return _break_tie(m, s, h, top, rng) if tied else best


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    H, carry = m.q.shape[2], 0.0 if terminated else m.discount
    n, visits, state_visits = m.counts[s, a] + 1, m.visits[s, a] + 1, m.state_visits[s] + 1
    m.counts[s, a], m.visits[s, a], m.state_visits[s] = n, visits, state_visits
    m.state_counts[s] += 1
    m.earned[0] += r
    alpha, b = formulas.step_size(n, m.C), formulas.bonus(n, m.bonus) if m.bonus else 0.0
    if m.confidence:
        if visits > 1:
            error = r + b + carry * m.v[s2, np.uint32(H)] - m.q[s, a, np.uint32(H - 1)]
            m.variance[s, a] += alpha * (error * error - m.variance[s, a])
        if formulas.radius_is_due(int(visits)):
            m.radius[s, a] = _radius(m, s, a, n)
    pace = m.shared_step * (m.v_span[0] + m.extra_span)
    _update_heads(m, s, a, s2, r + b, carry, alpha, (1 - alpha) * pace / (pace + state_visits))

    if m.average != LAST:
        weight = 1 / m.state_counts[s] if m.average == MEAN else 1 - 1 / m.state_counts[s]
        m.v_bar[s] += weight * (_head_mean(m, s) - m.v_bar[s])
    m.epoch_steps[0] += 1
    if _epoch_is_over(m, s):
        _end_epoch(m)


@hot
def _update_heads(
    m: Tables, s: int, a: int, s2: int, reward: float, carry: float, alpha: float, shared: float
) -> None:
    left = m.q.shape[2]
    while left >= WIDTH and _update_eight(m, s, a, s2, left - WIDTH, reward, carry, alpha, shared):
        left -= WIDTH
    while left > 0:
        left -= 1
        h = np.uint32(left)
        error, top = reward + carry * m.v[s2, h + 1] - m.q[s, a, h], -np.inf
        m.q[s, a, h] += alpha * error
        for b in range(m.q.shape[1]):
            m.q[s, b, h] += shared * error
            top = larger(m.q[s, b, h], top)
        m.v[s, h] = top


@hot
def _update_eight(
    m: Tables,
    s: int,
    a: int,
    s2: int,
    first: int,
    reward: float,
    carry: float,
    alpha: float,
    shared: float,
) -> bool:
    """Eight heads at once. Returns False, having changed nothing, if they must go one by one."""
    A, played = m.q.shape[1], load(m.q, (s, a, first))
    surplus = repeat(reward) - played
    if s2 != s:  # no head reads what another writes
        errors = surplus + repeat(carry) * load(m.v, (s2, first + 1))
    else:
        # Each head reads the one just updated. As long as a is greedy in all of them, that is
        # the linear recurrence V^h = c^h + k·V^{h+1}, which three doublings solve.
        k, beyond = (alpha + shared) * carry, m.v[s, first + WIDTH]
        v = played + repeat(alpha + shared) * surplus + shift(repeat(0.0), 1, k * beyond)
        v = v + repeat(k) * shift(v, 1, 0.0)
        v = v + repeat(k**2) * shift(v, 2, 0.0)
        v = v + repeat(k**4) * shift(v, 4, 0.0)
        errors = surplus + repeat(carry) * shift(v, 1, beyond)
        lead = played + repeat(alpha) * errors
        for b in range(A):
            if (b != a) & any_above(load(m.q, (s, b, first)), lead):
                return False
    store(m.q, (s, a, first), played + repeat(alpha) * errors)
    move, tops = repeat(shared) * errors, repeat(-np.inf)
    for b in range(A):
        q = load(m.q, (s, b, first)) + move
        store(m.q, (s, b, first), q)
        tops = maximum(q, tops)
    store(m.v, (s, first), tops)
    return True


@hot
def _break_tie(m: Tables, s: int, h: Any, top: float, rng: Table) -> int:
    ties = 0
    for a in range(m.q.shape[1]):
        ties += m.q[s, a, h] + m.radius[s, a] == top
    skip = below(rng, ties) if ties > 1 else 0
    for a in range(m.q.shape[1]):
        skip -= m.q[s, a, h] + m.radius[s, a] == top
        if skip < 0:
            return a
    return 0


@hot
def _head_mean(m: Tables, s: int) -> float:
    total = 0.0
    for h in range(m.q.shape[2]):
        total += m.v[s, h]
    return total / m.q.shape[2]


@hot
def _radius(m: Tables, s: int, a: int, n: float) -> float:
    prior = formulas.prior_variance(m.v_span[0], m.prior, m.prior_per_span)
    return m.confidence * formulas.radius(m.variance[s, a], n, m.log_term[s, a], prior)


@hot
def _epoch_is_over(m: Tables, s: int) -> bool:
    if m.epochs == GEOMETRIC:
        return m.epoch_steps[0] >= m.earlier_steps[0]
    if m.epochs == RECORD:
        return formulas.has_grown(m.state_counts[s], m.earlier_counts[s], m.C)
    over = formulas.has_grown(m.epoch_steps[0], m.earlier_steps[0], m.C)
    for state in range(len(m.q)):
        over |= formulas.has_grown(m.state_counts[state], m.earlier_counts[state], m.C)
    return over


@jit
def _end_epoch(m: Tables) -> None:
    S, A, H = m.q.shape
    for s in range(S):
        if m.average == LAST or m.state_counts[s] == 0:
            m.v_bar[s] = _head_mean(m, s)
    ceiling = m.v_bar.min() + 2 * m.span if m.epoch[0] % m.K == 0 else np.inf
    low, high = np.inf, -np.inf
    for s in range(S):
        m.v_bar[s] = min(m.v_bar[s], ceiling)
        if m.state_visits[s]:
            low, high = min(low, m.v_bar[s]), max(high, m.v_bar[s])
    m.v_span[0] = high - low
    if m.hard_reset:
        m.q[:] = m.v[:] = m.v_bar.max() + H
        m.counts[:] = 0
        for s in range(S):
            m.v[s, H] = m.v_bar[s]
    else:
        _warm_reset(m)

    patience = formulas.patience(m.state_visits.sum() / S)
    for s in range(S):
        for a in range(A if m.confidence else 0):
            if m.visits[s, a]:
                m.log_term[s, a] = (
                    math.log1p(m.state_visits[s] / math.sqrt(m.visits[s, a])) + patience
                )
                m.radius[s, a] = _radius(m, s, a, max(m.counts[s, a], 1.0))
        m.earlier_counts[s] = max(m.state_counts[s], m.earlier_counts[s] * (m.epochs == RECORD))
        m.v_bar[s], m.state_counts[s] = _head_mean(m, s), 0
    m.epoch[0] += 1
    m.earlier_steps[0], m.epoch_steps[0] = m.epoch_steps[0], 0
    if m.epochs == GEOMETRIC:
        m.earlier_steps[0] = formulas.epoch_length(m.epoch[0], m.first_epoch, m.epoch_growth)


@hot
def _warm_reset(m: Tables) -> None:
    S, A, H = m.q.shape
    rise = drift = total = 0.0
    if not m.per_episode:
        for s in range(S):
            rise += m.state_counts[s] / m.epoch_steps[0] * (m.v_bar[s] - m.v[s, H])
        rise = max(rise, formulas.least_rise(m.earned[0] / m.state_visits.sum(), H))
    for s in range(S):
        change, weight = m.v_bar[s] - m.v[s, H] - rise, math.sqrt(m.state_counts[s])
        m.v[s, H] += change
        drift, total = drift + weight * change * m.trend[s], total + weight
        m.trend[s] = formulas.TREND_DECAY * m.trend[s] + change
    drift = m.forgetting * max(drift / total, 0.0)
    for s in range(S):
        for a in range(A):
            m.counts[s, a] = formulas.remembered_count(m.counts[s, a], m.variance[s, a], drift)
