"""The random choices of acting, for many lanes at once. Draws are uniform, [B, 1 + A]."""

import numpy as np
from numpy import ndarray as Array

from olq_torch.core.jit import jit, largest


@jit
def random_heads(q: Array, draws: Array) -> Array:
    """[B, A]: from values [B, H, A], those of the head that each lane's first draw picks."""
    picked = np.empty((len(q), q.shape[2]), np.float32)
    for i in range(len(q)):
        for a in range(q.shape[2]):
            picked[i, a] = q[i, int(draws[i, 0] * q.shape[1]), a]
    return picked


@jit
def best_at_random(scores: Array, draws: Array) -> Array:
    """Each lane's best action. Its other draws break ties."""
    best = np.zeros(len(scores), np.int64)
    for i in range(len(scores)):
        for a in range(1, scores.shape[1]):
            lead = scores[i, best[i]]
            is_luckier = draws[i, 1 + a] > draws[i, 1 + best[i]]
            if scores[i, a] > lead or (scores[i, a] == lead and is_luckier):
                best[i] = a
    return best


@jit
def near_best_at_random(scores: Array, draws: Array) -> Array:
    """An action for each lane, with chances in proportion to 1/(1 + gap)².

    To tell an action from the best takes a number of tries that falls with its gap squared.
    """
    chosen, totals = np.zeros(len(scores), np.int64), np.empty(scores.shape[1])
    for i in range(len(scores)):
        best, total = largest(scores[i]), 0.0
        for a in range(len(totals)):
            total += 1 / (1 + best - scores[i, a]) ** 2
            totals[a] = total
        while chosen[i] < len(totals) - 1 and totals[chosen[i]] <= draws[i, 1] * total:
            chosen[i] += 1
    return chosen
