"""Where a run's regret came from, and its policy beside the optimal one. Small at any size."""

import functools
from typing import Any

import numpy as np

from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.chains import policy_matrix
from olq_torch.runner.session import Session

SHOWN_STATES = 40
SOURCES = 100  # pairs


def break_down(session: Session, policy: np.ndarray | None) -> dict[str, Any] | None:
    """By name, as plain values. None if the run has no regret."""
    task, tracker = session.task, session.driver.tracker
    model, optimum = task.model, task.optimum
    if not model or not optimum or "regret" not in session.driver.measure():
        return None
    (visits, regret), is_best = tracker.by_pair(), optimum.is_best & model.available
    begun = np.flatnonzero(model.start)

    def names(actions: np.ndarray) -> list[str]:
        return [model.action_name(a) for a in np.flatnonzero(actions).tolist()[:6]]

    def describe_state(s: int) -> dict[str, Any]:
        entry = {"state": model.state_name(s), "best": names(is_best[s])}
        if policy is None:
            return entry
        greedy = policy[s] == policy[s].max()
        is_right = bool(optimum.is_best[s, greedy].all())
        return entry | {"greedy": names(greedy), "right": is_right, "visits": int(visits[s].sum())}

    def describe_pair(s: int, a: int) -> dict[str, Any]:
        return {
            "state": model.state_name(s),
            "action": model.action_name(a),
            "best": names(is_best[s]),
            "visits": int(visits[s, a]),
            "regret": float(regret[s, a]),
            "greedy": policy is not None and bool(policy[s, a] > 0.5),
        }

    costly = np.flatnonzero(regret > 1e-9 * regret.sum())
    largest = costly[np.argsort(-regret.ravel()[costly], kind="stable")[:SOURCES]]
    best = model.start[begun] @ optimum.values[begun] if task.per_episode else optimum.gain
    shown = _usual_states(model, tuple(np.argmax(is_best, axis=1).tolist()))
    return {
        "states": model.states,
        "best": float(best),
        "policy": [describe_state(s) for s in shown],
        "costly_pairs": len(costly),
        "sources": [describe_pair(*divmod(pair, model.actions)) for pair in largest.tolist()],
    }


@functools.lru_cache(maxsize=1)
def _usual_states(model: FiniteMDP, optimal_policy: tuple[int, ...]) -> list[int]:
    """All of them, or those where optimal play spends most time early on."""
    if model.states <= SHOWN_STATES:
        return list(range(model.states))
    chain, occupancy = policy_matrix(model, optimal_policy) @ model.P, model.start
    total = np.zeros(model.states)
    for _ in range(200):
        total, occupancy = total + occupancy, occupancy @ chain
    return sorted(np.argsort(-total, kind="stable")[:SHOWN_STATES].tolist())
