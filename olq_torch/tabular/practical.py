"""Algorithm 1 with all our options, in plain torch. `kernel.py` and `epochs.py` are its fast twin.

With the options off, it does what `reference.py` does.
"""

import torch

from olq_torch.core.jit import Table
from olq_torch.core.random import below
from olq_torch.mdp.operators import project, span
from olq_torch.tabular import formulas, heuristics, reference
from olq_torch.tabular.tables import GEOMETRIC, HIGHEST, LAST, LOWEST, MEAN, RECORD, Tables


def is_algorithm_1(m: Tables) -> bool:
    return (
        (m.epochs, m.average) == (RECORD, MEAN)
        and m.hard_reset
        and not (m.confidence or m.shared_step or m.per_episode)
        and not (m.own_bonus or m.own_step_size)
    )


def choose(m: Tables, s: int, rng: Table) -> int:
    if is_algorithm_1(m):
        return reference.choose(m, s, rng)
    scores = m.q[s, :, below(rng, m.q.shape[2])] + m.radius[s]
    scores[m.missing[s]] = -torch.inf
    best = (scores == scores.max()).nonzero()
    return int(best[below(rng, len(best)) if len(best) > 1 else 0])


def learn(m: Tables, s: int, a: int, r: float, s2: int, terminated: bool) -> None:
    for counter in (m.visits[s, a], m.state_visits[s], m.epoch_steps):
        counter += 1
    m.earned[0] += r
    m.ends[0] += terminated
    epoch = int(m.epoch)
    if is_algorithm_1(m):
        reference.learn(m, s, a, r, s2)
    else:
        _update(m, s, a, r, s2, 0.0 if terminated else m.discount)
        if _epoch_is_over(m, s):
            _end_epoch(m)
    if m.epoch > epoch:
        _begin_epoch(m)


def _update(m: Tables, s: int, a: int, r: float, s2: int, gamma: float) -> None:
    H = m.q.shape[2]
    m.counts[s, a] += 1
    m.state_counts[s] += 1
    n = m.counts[s, a]
    alpha = m.own_step_size(n) if m.own_step_size else formulas.step_size(n, m.C)
    shared = (1 - alpha) * m.pace / (m.pace + m.state_visits[s])

    for h in reversed(range(H)):
        following = gamma * m.v[s2, h + 1]
        if m.own_bonus:
            mean, variance, _ = m.targets[s, a, h].tolist()
            moments = formulas.running_moments(mean, variance, r + following.item(), n.item())
            b = m.own_bonus(n, moments[1])
            m.targets[s, a, h] = m.targets.new_tensor([*moments, b])
        else:
            b = formulas.bonus(n, m.bonus)
        error = r + b + following - m.q[s, a, h]
        if m.confidence and h == H - 1:  # a radius that follows the variance of the targets
            if m.visits[s, a] > 1:
                m.variance[s, a] += alpha * (error**2 - m.variance[s, a])
                m.rewards[LOWEST] = min(m.rewards[LOWEST].item(), r)
            if heuristics.radius_is_due(int(m.visits[s, a])):
                m.radius[s, a] = radius(m, (s, a))
        m.q[s, a, h] += alpha * error
        m.q[s, :, h] += shared * error  # all actions follow the state's value
        m.v[s, h] = m.q[s, ~m.missing[s], h].max()

    if m.average != LAST:  # as printed, the two weights are swapped
        weight = 1 / m.state_counts[s] if m.average == MEAN else 1 - 1 / m.state_counts[s]
        m.v_bar[s] += weight * (m.v[s, :H].mean() - m.v_bar[s])


def _epoch_is_over(m: Tables, s: int) -> bool:
    if m.epochs == GEOMETRIC:
        return bool(m.epoch_steps >= m.earlier_steps)
    grown = formulas.has_grown(m.state_counts, m.earlier_counts, m.C)
    if m.epochs == RECORD:
        return bool(grown[s])
    return bool(grown.any() or formulas.has_grown(m.epoch_steps.double(), m.earlier_steps, m.C))


def _end_epoch(m: Tables) -> None:
    H = m.q.shape[2]
    averaged = (m.state_counts > 0) & (m.average != LAST)
    m.v_bar[:] = torch.where(averaged, m.v_bar, m.v[:, :H].mean(dim=1))
    if m.epoch % m.K == 0:
        m.v_bar[:] = project(m.v_bar, m.span)
    if m.adapts_unit and m.rewards[LOWEST] < torch.inf:
        lowest, highest = m.rewards.tolist()
        may_end = m.per_episode and (m.ends > 0 or m.hope == 0)  # and pay 0 ever after
        lowest = min(lowest, 0.0) if may_end else lowest
        m.unit[0] = heuristics.reward_unit(lowest, highest, m.least_unit, m.unit.item())
    m.rewards[LOWEST] = torch.inf
    m.earlier_counts[:] = m.state_counts.maximum(m.earlier_counts * (m.epochs == RECORD))
    m.epoch[0] += 1
    if m.hard_reset:
        reference.reset(m)
    else:
        _warm_reset(m)


def _warm_reset(m: Tables) -> None:
    """Keep Q, hold V̄'s level still, and forget only as much as V̄ has moved."""
    H, change = m.q.shape[2], m.v_bar - m.v[:, -1]
    if not m.per_episode:
        steps = m.state_visits.sum()
        least = heuristics.least_rise(m.earned, steps, m.imagined_steps, H, m.headroom)
        change -= torch.maximum(m.state_counts @ change / m.epoch_steps, least)
    m.v[:, -1] += change
    if m.hope:
        fall, n = (-change).clamp(min=0)[:, None], m.counts.clamp(min=1)
        m.variance[:] = heuristics.widened_variance(m.variance, fall, n)
    weights = m.state_counts.sqrt()
    drift = weights @ (change * m.trend) / weights.sum()  # noise has no trend, and cancels out
    m.trend[:] = heuristics.TREND_DECAY * m.trend + change
    drift = m.forgetting * drift.clamp(min=0)
    m.counts[:] = heuristics.remembered_count(m.counts, m.variance, drift, m.unit)
    m.v_bar[:], m.state_counts[:] = m.v[:, :H].mean(dim=1), 0


def _begin_epoch(m: Tables) -> None:
    """Renew what rests on V^{H+1}, and plan the epoch's length."""
    if m.hope_factor:
        _raise_hope(m, (m.earned / m.state_visits.sum()).item() * _effective_horizon(m))
    values = m.v[m.state_visits > 0, -1]
    m.v_span[0] = span(values)
    if m.hope and m.ends:
        m.unit[0] = heuristics.return_unit(values.max().item())
    renew_pace(m)
    if m.confidence:
        tried = m.visits > 0
        m.log_term[tried] = torch.log1p(m.state_visits[:, None] / m.visits.sqrt())[tried]
        m.log_term[tried] += heuristics.time_term(m.state_visits.mean())
        m.radius[tried] = radius(m, tried)
    m.earlier_steps[:], m.epoch_steps[:] = m.epoch_steps, 0
    if m.epochs == GEOMETRIC:
        m.earlier_steps[0] = formulas.epoch_length(int(m.epoch), m.first_epoch, m.epoch_growth)


def _raise_hope(m: Tables, mean_return: float) -> None:
    """Values that were learned with too little optimism start again from the new hope."""
    top, factor = m.rewards[HIGHEST].item(), m.hope_factor
    hope = heuristics.next_hope(m.hope.item(), mean_return, top, m.discount, factor, m.headroom)
    if hope != m.hope:
        m.hope[:] = m.q[:] = m.v[:] = m.v_bar[:] = hope
        m.counts[:] = 0


def _effective_horizon(m: Tables) -> float:
    return heuristics.effective_horizon(m.state_visits.sum().item(), m.ends.item(), m.discount)


def renew_pace(m: Tables) -> None:
    """The shared step's scale. A raised hope makes it larger, so that the hope wears off."""
    extra_span = max(2 * _effective_horizon(m) if m.hope else 0.0, m.extra_span)
    m.pace[:] = m.shared_step * (m.v_span / m.unit + extra_span)


def radius(m: Tables, pairs: object) -> torch.Tensor:
    prior = heuristics.prior_variance(m.unit[0], m.v_span[0], m.prior, m.prior_per_span)
    n = m.counts[pairs].clamp(min=1)
    return m.confidence * heuristics.radius(m.variance[pairs], n, m.log_term[pairs], prior)
