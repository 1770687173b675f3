"""What tabular OLQ shows of itself in the logs, in the user's reward units."""

import numpy as np

from olq_torch.agents.rewards import RewardScale
from olq_torch.tabular import formulas
from olq_torch.tabular.tables import Tables

MOST_STATES = 256  # readings come from an even sample of the visited states, to stay cheap
MOST_HEADS = 16
MOST_VALUES = 2000


def diagnostics(m: Tables, scale: RewardScale, absent: np.ndarray) -> dict[str, float]:
    visited = np.flatnonzero(m.state_visits)
    pairs = absent.size - np.count_nonzero(absent)
    numbers = {
        "epochs": m.epoch[0],
        "v_span": m.v_span[0] / scale.factor,
        "coverage": np.count_nonzero((m.visits > 0) & ~absent) / pairs,
    }
    if len(visited):
        states, heads = _spread(visited, MOST_STATES), _heads(m)
        q = np.where(absent[states, :, None], -np.inf, _values(m, scale, states))
        for head, mean in zip(heads, q.max(axis=1).mean(axis=0), strict=True):
            numbers[f"q/head_{head + 1}"] = mean
        if len(heads) > 1:
            choices = q.argmax(axis=1)
            numbers["head_disagreement"] = (choices != choices[:, :1]).any(axis=1).mean()
        tried = (m.visits[states] > 0) & ~absent[states]
        if (m.bonus or m.confidence) and tried.any():
            weights = m.visits[states][tried]
            numbers["bonus"] = _bonuses(m, scale, states)[tried] @ weights / weights.sum()
    return {name: float(number) for name, number in numbers.items()}


def histograms(m: Tables, scale: RewardScale, absent: np.ndarray) -> dict[str, np.ndarray]:
    states = _spread(np.flatnonzero(m.state_visits), MOST_STATES)
    tried = (m.visits[states] > 0) & ~absent[states]
    if not tried.any():
        return {}
    q = _spread(_values(m, scale, states)[tried], MOST_VALUES // len(_heads(m)))
    values = {"q": q.ravel()}
    if m.bonus or m.confidence:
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


def _bonuses(m: Tables, scale: RewardScale, states: np.ndarray) -> np.ndarray:
    return (formulas.bonus(m.counts[states], m.bonus) + m.radius[states]) / scale.factor
