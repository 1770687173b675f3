"""What tabular OLQ shows of itself in the logs, in the user's reward units."""

import numpy as np

from olq_torch.agents.rewards import RewardScale
from olq_torch.tabular import formulas
from olq_torch.tabular.tables import Tables

MOST_STATES = 256  # readings come from an even sample of the visited states, to stay cheap
MOST_HEADS = 16
MOST_VALUES = 2000


def diagnostics(m: Tables, scale: RewardScale, absent: np.ndarray) -> dict[str, float]:
    visited, unit = m.state_visits.nonzero()[0], 1 / scale.factor
    visits = m.visits * ~absent if m.restricted[0] else m.visits
    numbers = {
        "epochs": float(m.epoch[0]),
        "v_span": float(m.v_span[0]) * unit,
        "coverage": np.count_nonzero(visits) / (absent.size - np.count_nonzero(absent)),
    }
    if len(visited) == 0:
        return numbers
    states, H = _spread(visited, MOST_STATES), m.q.shape[2]
    best = m.v.take(states, axis=0).sum(axis=0).tolist()  # V^h is the max of Q^h
    for h in _heads(m).tolist():
        numbers[f"q/head_{h + 1}"] = best[h] / len(states) * unit + scale.offset * (H - h)
    if H > 1:
        q = m.q.take(states, axis=0)
        if m.restricted[0]:
            q[absent[states]] = -np.inf
        choices = q.argmax(axis=1)
        split = (choices != choices[:, :1]).any(axis=1)
        numbers["head_disagreement"] = np.count_nonzero(split) / len(states)
    weights = visits.take(states, axis=0)
    if _has_bonus(m) and (total := weights.sum()):
        tried = weights > 0
        numbers["bonus"] = float(_bonuses(m, scale, states)[tried] @ weights[tried] / total)
    return numbers


def histograms(m: Tables, scale: RewardScale, absent: np.ndarray) -> dict[str, np.ndarray]:
    states = _spread(np.flatnonzero(m.state_visits), MOST_STATES)
    tried = (m.visits[states] > 0) & ~absent[states]
    if not tried.any():
        return {}
    q = _spread(_values(m, scale, states)[tried], MOST_VALUES // len(_heads(m)))
    values = {"q": q.ravel()}
    if _has_bonus(m):
        values["bonus"] = _spread(_bonuses(m, scale, states)[tried], MOST_VALUES)
    return values


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    """At most this many of the items, evenly picked, with the first and the last among them."""
    if len(items) <= most:
        return items
    return items[np.arange(most) * (len(items) - 1) // (most - 1)]


def _heads(m: Tables) -> np.ndarray:
    return _spread(np.arange(m.q.shape[2]), MOST_HEADS)


def _values(m: Tables, scale: RewardScale, states: np.ndarray) -> np.ndarray:
    """[states, A, heads]. Head h sums H − h + 1 rewards, and each of them was shifted."""
    heads = _heads(m)
    return m.q[states][..., heads] / scale.factor + scale.offset * (m.q.shape[2] - heads)


def _has_bonus(m: Tables) -> bool:
    return bool(m.bonus or m.own_bonus or m.confidence)


def _bonuses(m: Tables, scale: RewardScale, states: np.ndarray) -> np.ndarray:
    added = formulas.bonus(m.counts.take(states, axis=0), m.bonus) if m.bonus else 0.0
    if m.own_bonus:  # the latest, as a mean over the heads
        added = m.targets[states, ..., -1].mean(axis=-1)
    return (added + m.radius.take(states, axis=0)) / scale.factor
