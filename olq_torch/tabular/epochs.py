"""The end of an epoch, compiled. Plain loops compile several times faster than array operations."""

import math

from olq_torch.core.jit import Table, hot, larger, rare, smaller
from olq_torch.tabular import formulas, heuristics
from olq_torch.tabular.tables import GEOMETRIC, HIGHEST, LAST, LOWEST, RECORD, Tables


@hot
def head_mean(v: Table, s: int) -> float:
    """The mean of V¹(s) … V^H(s)."""
    total, H = 0.0, v.shape[1] - 1
    for h in range(H):
        total += v[s, h]
    return total / H


@rare
def end_epoch(m: Tables) -> None:
    S, A, H = m.q.shape
    steps, least, most = 0.0, math.inf, -math.inf
    for s in range(S):
        if m.average == LAST or m.state_counts[s] == 0:
            m.v_bar[s] = head_mean(m.v, s)
        steps, least = steps + m.state_visits[s], smaller(m.v_bar[s], least)
    ceiling = least + 2 * m.span if m.epoch[0] % m.K == 0 else math.inf
    for s in range(S):
        m.v_bar[s] = smaller(m.v_bar[s], ceiling)
        most = larger(m.v_bar[s], most)
    if m.adapts_unit and m.rewards[LOWEST] < math.inf:
        may_end = m.per_episode and (m.ends[0] > 0 or m.hope[0] == 0)  # and pay 0 ever after
        lowest = smaller(m.rewards[LOWEST], 0.0 if may_end else math.inf)
        m.unit[0] = heuristics.reward_unit(lowest, m.rewards[HIGHEST], m.least_unit, m.unit[0])
    m.rewards[LOWEST] = math.inf

    if m.hard_reset:
        for s in range(S):
            m.v[s, H] = m.v_bar[s]
            for h in range(H):
                m.v[s, h] = most + H
            for a in range(A):
                m.counts[s, a] = 0.0
                for h in range(H):
                    m.q[s, a, h] = most + H
    else:  # keep Q, hold V̄'s level still, and forget only as much as V̄ has moved
        rise = drift = total = 0.0
        if not m.per_episode:
            for s in range(S):
                rise += m.state_counts[s] / m.epoch_steps[0] * (m.v_bar[s] - m.v[s, H])
            least = heuristics.least_rise(m.earned[0], steps, m.imagined_steps, H, m.headroom)
            rise = larger(rise, least)
        for s in range(S):
            change, weight = m.v_bar[s] - m.v[s, H] - rise, math.sqrt(m.state_counts[s])
            m.v[s, H] += change
            drift, total = drift + weight * change * m.trend[s], total + weight
            for a in range(A if m.hope[0] and change < 0 else 0):
                n = larger(m.counts[s, a], 1.0)
                m.variance[s, a] = heuristics.widened_variance(m.variance[s, a], -change, n)
            m.trend[s] = heuristics.TREND_DECAY * m.trend[s] + change
        drift = m.forgetting * larger(drift / total, 0.0)
        for s in range(S):
            for a in range(A):
                n, variance = m.counts[s, a], m.variance[s, a]
                m.counts[s, a] = heuristics.remembered_count(n, variance, drift, m.unit[0])

    length = heuristics.effective_horizon(steps, m.ends[0], m.discount)
    if m.hope_factor:
        _raise_hope(m, m.earned[0] / steps * length)
    low, high = math.inf, -math.inf
    for s in range(S):
        if m.state_visits[s]:
            low, high = smaller(m.v[s, H], low), larger(m.v[s, H], high)
    m.v_span[0] = high - low
    if m.hope[0] and m.ends[0]:
        m.unit[0] = heuristics.return_unit(high)
    extra_span = larger(2 * length if m.hope[0] else 0.0, m.extra_span)
    m.pace[0] = m.shared_step * ((high - low) / m.unit[0] + extra_span)
    prior = heuristics.prior_variance(m.unit[0], m.v_span[0], m.prior, m.prior_per_span)
    time_term = heuristics.time_term(steps / S)
    for s in range(S):
        for a in range(A if m.confidence else 0):
            if m.visits[s, a]:
                ratio = m.state_visits[s] / math.sqrt(m.visits[s, a])
                m.log_term[s, a] = math.log1p(ratio) + time_term
                evidence = m.variance[s, a], larger(m.counts[s, a], 1.0), m.log_term[s, a]
                m.radius[s, a] = m.confidence * heuristics.radius(*evidence, prior)
        record = m.earlier_counts[s] if m.epochs == RECORD else 0.0
        m.earlier_counts[s] = larger(m.state_counts[s], record)
        m.v_bar[s], m.state_counts[s] = head_mean(m.v, s), 0.0
    m.epoch[0] += 1
    m.earlier_steps[0], m.epoch_steps[0] = m.epoch_steps[0], 0
    if m.epochs == GEOMETRIC:
        m.earlier_steps[0] = formulas.epoch_length(m.epoch[0], m.first_epoch, m.epoch_growth)


@rare
def _raise_hope(m: Tables, mean_return: float) -> None:
    S, A, H = m.q.shape
    top, factor = m.rewards[HIGHEST], m.hope_factor
    hope = heuristics.next_hope(m.hope[0], mean_return, top, m.discount, factor, m.headroom)
    if hope == m.hope[0]:
        return
    m.hope[0] = hope
    for s in range(S):
        for h in range(H + 1):
            m.v[s, h] = hope
        for a in range(A):
            m.counts[s, a] = 0.0
            for h in range(H):
                m.q[s, a, h] = hope
