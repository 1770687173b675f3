"""The paper's operators on value vectors: L, L̄, span and the projection."""

import functools
from typing import Any

import numpy as np

from olq_torch.mdp.model import FiniteMDP


def action_values(mdp: FiniteMDP, v: np.ndarray) -> np.ndarray:
    """R + P·v, as [S, A]. A batch of vectors [S, n] gives [S, A, n]."""
    expected = (mdp.P @ v).reshape(mdp.states, mdp.actions, *v.shape[1:])
    return expected + (mdp.R if v.ndim == 1 else mdp.R[..., None])


def bellman(mdp: FiniteMDP, v: np.ndarray) -> np.ndarray:
    """Lv: the undiscounted Bellman operator."""
    return best_of_each_state(action_values(mdp, v))


def best_of_each_state(q: np.ndarray) -> np.ndarray:
    """`q.max(axis=1)`, which is several times slower when there are few actions."""
    if q.shape[1] > len(q):
        return q.max(axis=1)
    return functools.reduce(np.maximum, q.swapaxes(0, 1))


def averaged_bellman(mdp: FiniteMDP, v: np.ndarray, horizon: int) -> np.ndarray:
    """L̄v = (Lv + L²v + … + L^H v) / H."""
    total = np.zeros(v.shape)
    for _ in range(horizon):
        v = bellman(mdp, v)
        total += v
    return total / horizon


def span(v: Any) -> float:
    """max v − min v, of an array or a tensor."""
    return float(v.max() - v.min())


def project(v: Any, span_bound: float) -> Any:
    """The paper's P̄: cut an array or a tensor off at 2H* above its least entry."""
    return v.clip(max=float(v.min()) + 2 * span_bound)
