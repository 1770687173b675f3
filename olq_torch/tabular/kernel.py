"""A step of `reference.py` or `practical.py`, compiled, on the memory of the same tensors."""

from typing import Any

import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot, larger, smaller
from olq_torch.core.random import below
from olq_torch.core.simd import WIDTH, any_above, load, maximum, repeat, shift, store
from olq_torch.tabular import epochs, formulas, heuristics, variants
from olq_torch.tabular.tables import GEOMETRIC, LAST, LOWEST, MEAN, RECORD, Tables


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    h = np.uint32(below(rng, m.q.shape[2]))
    best, top, second = 0, m.q[s, 0, h] + m.radius[s, 0], -np.inf
    for a in range(1, m.q.shape[1]):  # written so as to compile without branches
        score = m.q[s, a, h] + m.radius[s, a]
        second = larger(smaller(score, top), second)
        best, top = a if score > top else best, larger(score, top)
    if seldom(second >= top) or (seldom(m.restricted[0]) and m.missing[s, best]):
        best = _choose_among_ties(m.q, m.radius, m.missing, s, h, rng)
    return best


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    H, gamma = m.q.shape[2], 0.0 if terminated else m.discount
    n, visits, state_visits = m.counts[s, a] + 1, m.visits[s, a] + 1, m.state_visits[s] + 1
    m.counts[s, a], m.visits[s, a], m.state_visits[s] = n, visits, state_visits
    m.state_counts[s] += 1
    m.earned[0] += r
    if seldom(terminated):
        m.ends[0] += 1
    alpha, b = formulas.step_size(n, m.C), formulas.bonus(n, m.bonus) if m.bonus else 0.0
    has_own_bonus = m.is_variant is not None and m.own_bonus != 0
    if m.is_variant is not None and m.own_step_size != 0:
        alpha = _checked_call(m.own_step_size, n, 0.0, 1.0, m.rejected)
    if has_own_bonus:
        b = _own_bonus(m, s, a, H - 1, r + gamma * m.v[s2, H])
    if m.confidence:
        if visits > 1:
            error = r + b + gamma * m.v[s2, np.uint32(H)] - m.q[s, a, np.uint32(H - 1)]
            m.variance[s, a] += alpha * (error * error - m.variance[s, a])
            m.rewards[LOWEST] = smaller(r, m.rewards[LOWEST])
        if heuristics.radius_is_due(np.int64(visits)):
            prior = heuristics.prior_variance(m.unit[0], m.v_span[0], m.prior, m.prior_per_span)
            radius = heuristics.radius(m.variance[s, a], n, m.log_term[s, a], prior)
            m.radius[s, a] = m.confidence * radius
    shared = (1 - alpha) * m.pace[0] / (m.pace[0] + state_visits)
    if has_own_bonus:  # each head has its own variance, and so its own bonus
        for h in range(H - 1, -1, -1):
            if h < H - 1:
                b = _own_bonus(m, s, a, h, r + gamma * m.v[s2, h + 1])
            target = r + b + gamma * m.v[s2, h + 1]
            _update_head(m.q, m.v, m.missing, True, s, a, h, target, alpha, shared)
    elif seldom(m.restricted[0]):  # two copies, so that the usual one has no tests of `missing`
        _update_heads(m.q, m.v, m.missing, True, s, a, s2, r + b, gamma, alpha, shared)
    else:
        _update_heads(m.q, m.v, m.missing, False, s, a, s2, r + b, gamma, alpha, shared)

    if m.average != LAST:
        weight = 1 / m.state_counts[s] if m.average == MEAN else 1 - 1 / m.state_counts[s]
        m.v_bar[s] += weight * (epochs.head_mean(m.v, s) - m.v_bar[s])
    m.epoch_steps[0] += 1
    if m.epochs == GEOMETRIC:
        over = m.epoch_steps[0] >= m.earlier_steps[0]
    elif m.epochs == RECORD:
        over = formulas.has_grown(m.state_counts[s], m.earlier_counts[s], m.C)
    else:
        over = formulas.has_grown(m.epoch_steps[0], m.earlier_steps[0], m.C)
        for state in range(len(m.q)):
            over |= formulas.has_grown(m.state_counts[state], m.earlier_counts[state], m.C)
    if seldom(over):
        epochs.end_epoch(m)


@hot
def _update_heads(
    q: Table,
    v: Table,
    missing: Table,
    restricted: bool,
    s: int,
    a: int,
    s2: int,
    reward: float,
    gamma: float,
    alpha: float,
    shared: float,
) -> None:
    """Heads H … 1: eight at once for as long as that works, and the rest one by one."""
    A, left = q.shape[1], q.shape[2]
    while left >= WIDTH:
        first = left - WIDTH
        old = load(q, (s, a, first))
        surplus = repeat(reward) - old
        if s2 != s:  # no head reads what another writes
            errors = surplus + repeat(gamma) * load(v, (s2, first + 1))
        else:
            # Each head reads the one just updated. As long as a is greedy in all of them, that
            # is the linear recurrence V^h = c^h + k·V^{h+1}, which three doublings solve.
            k, beyond = (alpha + shared) * gamma, v[s, left]
            new = old + repeat(alpha + shared) * surplus + shift(repeat(0.0), 1, k * beyond)
            new = new + repeat(k) * shift(new, 1, 0.0)
            new = new + repeat(k * k) * shift(new, 2, 0.0)
            new = new + repeat((k * k) * (k * k)) * shift(new, 4, 0.0)
            errors = surplus + repeat(gamma) * shift(new, 1, beyond)
            lead, beaten = old + repeat(alpha) * errors, restricted and missing[s, a]
            for b in range(A):
                if (b != a) & any_above(load(q, (s, b, first)), lead):
                    beaten |= not (restricted and missing[s, b])
            if beaten:
                break
        store(q, (s, a, first), old + repeat(alpha) * errors)
        move, tops = repeat(shared) * errors, repeat(-np.inf)
        for b in range(A):
            moved = load(q, (s, b, first)) + move
            store(q, (s, b, first), moved)
            if not (restricted and missing[s, b]):
                tops = maximum(moved, tops)
        store(v, (s, first), tops)
        left = first
    while left > 0:
        left -= 1
        h = np.uint32(left)
        target = reward + gamma * v[s2, h + 1]
        _update_head(q, v, missing, restricted, s, a, h, target, alpha, shared)


@hot
def _update_head(
    q: Table,
    v: Table,
    missing: Table,
    restricted: bool,
    s: int,
    a: int,
    h: Any,
    target: float,
    alpha: float,
    shared: float,
) -> None:
    error, top = target - q[s, a, h], -np.inf
    q[s, a, h] += alpha * error
    for b in range(q.shape[1]):
        q[s, b, h] += shared * error
        if not (restricted and missing[s, b]):
            top = larger(q[s, b, h], top)
    v[s, h] = top


@hot
def _own_bonus(m: Tables, s: int, a: int, h: int, target: float) -> float:
    """Add a target of head h to its running mean and variance, and return the head's bonus."""
    n, (mean, variance, _) = m.counts[s, a], m.targets[s, a, h]
    mean, variance = formulas.running_moments(mean, variance, target, n)
    b = _checked_call(m.own_bonus, n, variance, 1e308, m.rejected)
    m.targets[s, a, h, 0], m.targets[s, a, h, 1], m.targets[s, a, h, 2] = mean, variance, b
    return b


@hot
def _checked_call(pointer: Any, n: float, variance: float, most: float, rejected: Table) -> float:
    value = variants.call(pointer, n, variance)
    if not 0 <= value <= most:
        rejected[0], rejected[1] = n, variance
        raise InputError("Your bonus or step_size gave a value outside its range, or failed.")
    return value


@hot
def _choose_among_ties(q: Table, radius: Table, missing: Table, s: int, h: Any, rng: Table) -> int:
    """The best action that s has, with ties broken at random."""
    top, ties = -np.inf, 0
    for a in range(q.shape[1]):
        score = q[s, a, h] + radius[s, a]
        if score >= top and not missing[s, a]:
            top, ties = score, ties + 1 if score == top else 1
    skip = below(rng, ties) if ties > 1 else 0
    for a in range(q.shape[1]):
        skip -= q[s, a, h] + radius[s, a] == top and not missing[s, a]
        if skip < 0:
            return a
    return 0
