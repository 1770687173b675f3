"""Algorithm 1 in plain torch, to be read beside the pseudocode. `kernel.py` is the fast twin.

Parts marked "practical" do nothing under the paper's setting.
"""

import torch

from olq_torch.core.jit import Table
from olq_torch.core.random import below
from olq_torch.mdp.operators import project, span
from olq_torch.tabular import formulas
from olq_torch.tabular.tables import GEOMETRIC, LAST, MEAN, RECORD, Tables


def choose(m: Tables, s: int, rng: Table) -> int:
    h = below(rng, m.q.shape[2])  # line 8
    scores = m.q[s, :, h] + m.radius[s]  # the radius is practical
    best = (scores == scores.max()).nonzero()
    return int(best[below(rng, len(best)) if len(best) > 1 else 0])


def learn(m: Tables, s: int, a: int, r: float, s2: int, terminated: bool) -> None:
    H, carry = m.q.shape[2], 0.0 if terminated else m.discount
    for counter in (m.counts[s, a], m.state_counts[s], m.visits[s, a], m.state_visits[s]):
        counter += 1  # line 10
    alpha, b = formulas.step_size(m.counts[s, a], m.C), formulas.bonus(m.counts[s, a], m.bonus)

    if m.confidence:  # practical: a bonus that follows the variance of the targets
        if m.visits[s, a] > 1:
            error = r + b + carry * m.v[s2, H] - m.q[s, a, H - 1]
            m.variance[s, a] += alpha * (error**2 - m.variance[s, a])
        if formulas.radius_is_due(int(m.visits[s, a])):
            m.radius[s, a] = _radius(m, (s, a))
    # practical: all actions follow the state's value, faster where values must travel far
    pace = m.shared_step * (m.v_span + m.extra_span)
    shared = (1 - alpha) * pace / (pace + m.state_visits[s])

    for h in reversed(range(H)):  # lines 12 to 15
        error = r + b + carry * m.v[s2, h + 1] - m.q[s, a, h]
        m.q[s, a, h] += alpha * error
        m.q[s, :, h] += shared * error
        m.v[s, h] = m.q[s, :, h].max()

    if m.average != LAST:  # line 17; as printed, the two weights are swapped
        weight = 1 / m.state_counts[s] if m.average == MEAN else 1 - 1 / m.state_counts[s]
        m.v_bar[s] += weight * (m.v[s, :H].mean() - m.v_bar[s])
    m.epoch_steps[0] += 1
    m.earned[0] += r
    if _epoch_is_over(m, s):
        _end_epoch(m)


def _epoch_is_over(m: Tables, s: int) -> bool:
    """Line 19."""
    if m.epochs == GEOMETRIC:
        return bool(m.epoch_steps >= m.earlier_steps)
    grown = formulas.has_grown(m.state_counts, m.earlier_counts, m.C)
    if m.epochs == RECORD:
        return bool(grown[s])
    return bool(grown.any() or formulas.has_grown(m.epoch_steps.double(), m.earlier_steps, m.C))


def _end_epoch(m: Tables) -> None:
    H = m.q.shape[2]
    averaged = (m.state_counts > 0) & (m.average != LAST)
    v_bar = torch.where(averaged, m.v_bar, m.v[:, :H].mean(dim=1))
    if m.epoch % m.K == 0:  # line 21
        v_bar = project(v_bar, m.span)
    if m.hard_reset:  # line 4
        m.q[:] = m.v[:] = v_bar.max() + H
        m.v[:, H] = v_bar
        m.counts[:] = 0
    else:
        _warm_reset(m, v_bar)
    m.v_span[0] = span(v_bar[m.state_visits > 0])
    if m.confidence:
        tried = m.visits > 0
        m.log_term[tried] = torch.log1p(m.state_visits[:, None] / m.visits.sqrt())[tried]
        m.log_term[tried] += formulas.patience(m.state_visits.mean())
        m.radius[tried] = _radius(m, tried)

    m.epoch[0] += 1  # line 22
    m.earlier_counts[:] = m.state_counts.maximum(m.earlier_counts * (m.epochs == RECORD))
    length = (
        formulas.epoch_length(int(m.epoch), m.first_epoch, m.epoch_growth)
        if m.epochs == GEOMETRIC
        else 0
    )
    m.earlier_steps[:] = length or m.epoch_steps
    m.v_bar[:], m.state_counts[:], m.epoch_steps[:] = m.v[:, :H].mean(dim=1), 0, 0


def _warm_reset(m: Tables, v_bar: torch.Tensor) -> None:
    """Practical: keep Q, hold V̄'s level still, and forget only as much as V̄ has moved."""
    change = v_bar - m.v[:, -1]
    if not m.per_episode:
        least = formulas.least_rise(m.earned / m.state_visits.sum(), m.q.shape[2])
        change -= torch.maximum(m.state_counts @ change / m.epoch_steps, least)
    m.v[:, -1] += change
    weights = m.state_counts.sqrt()
    drift = weights @ (change * m.trend) / weights.sum()  # noise has no trend, and cancels out
    m.trend[:] = formulas.TREND_DECAY * m.trend + change
    m.counts[:] = formulas.remembered_count(m.counts, m.variance, m.forgetting * drift.clamp(min=0))


def _radius(m: Tables, pairs: object) -> torch.Tensor:
    prior = formulas.prior_variance(m.v_span[0], m.prior, m.prior_per_span)
    n = m.counts[pairs].clamp(min=1)
    return m.confidence * formulas.radius(m.variance[pairs], n, m.log_term[pairs], prior)
