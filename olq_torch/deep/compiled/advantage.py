"""The twin of `SharedAdvantage`. It never spells out Q for every head and action together."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.core.jit import jit, larger, largest
from olq_torch.deep.advantage import (
    ACTION_SHARE,
    CLOSE,
    GAP_NOISE,
    GREEDY_SHARE,
    LARGEST_SURPRISE,
    LOG_NOISE,
    MEAN_DEVIATION,
    OWN_SHARE,
    SharedAdvantage,
)
from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.compiled.kernel import affine
from olq_torch.deep.compiled.layers import gradient_view, view

f32: Any = np.float32


class SharedHeads:
    """All three outputs come from one product: the heads' V, the advantages, and log σ."""

    calls_torch = False

    def __init__(self, network: SharedAdvantage) -> None:
        trained = network.weight, network.common, network.advantage, network.log_noise
        self.levels = view(network.bias.flatten())
        self._traits, self._noise_size = view(network.traits), view(network.noise_size)[None]
        sizes = view(network.value_size)[None], view(network.gap_size)[None], self._noise_size
        self._weights: list[Array] = [*map(view, trained), self._traits, *sizes]
        if network.weight.requires_grad:
            self._slopes = tuple(map(gradient_view, trained))

    def read(self, features: Array) -> tuple[Array, Array, Array]:
        """V, [B, H], the gaps, [B, A], and σ, [B]."""
        self._features = features
        values, gaps, noise, self._rows = _read(features, self.levels, *self._weights)
        return values, gaps, noise

    def best(self, features: Array, optimism: Optimism) -> Array:
        """[H, B]: max Q."""
        values, gaps, _ = self.read(features)
        return _best_values(values, gaps, *optimism)

    def backward(self, slope: Array, actions: Array, chances: Array, noise_slope: Array) -> Array:
        """Write the gradients of the last `read`, and return the slope in its features."""
        (weight, common, advantage, log_noise), H, A = self._slopes, len(slope), len(self._traits)
        outputs = _output_slopes(slope, actions, chances, noise_slope)
        by_row = np.column_stack([outputs.T @ self._features, outputs.sum(0)])
        by_head, by_action = by_row[:H, :-1], by_row[H:-1]
        weight[:, 0], common[:], log_noise[:] = OWN_SHARE * by_head, by_head.sum(0), by_row[-1]
        advantage[:A], advantage[A:] = ACTION_SHARE * by_action, self._traits.T @ by_action
        return outputs[:, :-1] @ self._rows[:-1]  # σ does not train the torso

    def noise_slope(self, errors: Array, noise: Array, doubt: Array) -> Array:
        return _noise_slope(errors, noise, doubt, self._noise_size)


@jit
def _read(
    features: Array,
    levels: Array,
    weight: Array,
    common: Array,
    advantage: Array,
    log_noise: Array,
    traits: Array,
    value_size: Array,
    gap_size: Array,
    noise_size: Array,
) -> tuple[Array, Array, Array, Array]:
    (B, d), H, A = features.shape, len(levels), len(traits)
    shared = traits @ advantage[A:]
    rows, biases = np.empty((H + A + 1, d), f32), np.zeros(H + A + 1, f32)
    for j in range(d):
        for h in range(H):
            rows[h, j] = common[j] + f32(OWN_SHARE) * weight[h, 0, j]
        rows[-1, j] = log_noise[j]
    for a in range(A):
        for j in range(d):
            rows[H + a, j] = shared[a, j] + f32(ACTION_SHARE) * advantage[a, j]
        biases[H + a] = shared[a, d] + f32(ACTION_SHARE) * advantage[a, d]
    biases[-1] = log_noise[d]
    outputs = affine(features, rows, biases)
    values, gaps, noise = np.empty((B, H), f32), np.empty((B, A), f32), np.empty(B, f32)
    for i in range(B):
        for h in range(H):
            values[i, h] = value_size[0] * outputs[i, h] + levels[h]
        best = largest(outputs[i, H : H + A])
        for a in range(A):
            gaps[i, a] = gap_size[0] * (best - outputs[i, H + a])
        noise[i] = noise_size[0] * np.exp(min(max(outputs[i, -1], LOG_NOISE[0]), LOG_NOISE[1]))
    return values, gaps, noise, rows


@jit
def spell_out(values: Array, gaps: Array) -> Array:
    """Q, [B, H, A]."""
    q = np.empty((*values.shape, gaps.shape[1]), f32)
    for i in range(len(q)):
        for h in range(q.shape[1]):
            for a in range(q.shape[2]):
                q[i, h, a] = values[i, h] - gaps[i, a]
    return q


@jit
def _best_values(
    values: Array, gaps: Array, novelty: Array, blocked: Array, ceiling: float
) -> Array:
    """[H, B]: max Q with optimism. Without a ceiling, the same action is best in all heads."""
    best = np.empty((values.shape[1], len(values)), f32)
    for i in range(len(values)):
        top = f32(0)
        for h in range(len(best)):
            if h == 0 or ceiling < np.inf:
                top = f32(-np.inf)
                for a in range(gaps.shape[1]):
                    room = f32(max(ceiling - values[i, h] + gaps[i, a], 0.0))
                    value = novelty[i, a] * (room if ceiling < np.inf else f32(1)) - gaps[i, a]
                    top = larger(top, value + blocked[i, a])
            best[h, i] = values[i, h] + top
    return best


@jit
def frozen_value(best: Array, top: Array, level: Array) -> Array:
    """`FrozenValue.forward`, from its network's best values."""
    value = np.zeros(best.shape[1], f32)
    for i in range(len(value)):
        for h in range(len(best)):
            value[i] += best[h, i]
        value[i] = min(value[i] / f32(len(best)), top[0]) - level[0]
    return value


@jit
def sweep(
    values: Array,
    gaps: Array,
    actions: Array,
    next_best: Array,
    next_value: Array,
    rewards: Array,
    carry: Array,
    steps: Array,
    backward: bool,
) -> tuple[Array, Array, Array]:
    """The targets and the values of the actions after the sweep, both [H, B], and the rises."""
    B, H = values.shape
    targets, q, rises = np.empty((H, B), f32), np.empty((H, B), f32), np.zeros(H, f32)
    for h in range(H - 1, -1, -1):
        following = next_value if h == H - 1 else next_best[h + 1]
        learned = rises[h + 1] if backward and h < H - 1 else f32(0)
        rise = 0.0
        for i in range(B):
            targets[h, i] = rewards[i] + carry[i] * (following[i] + learned)
            q[h, i] = values[i, h] - gaps[i, actions[i]]
            rise += steps[i] * (targets[h, i] - q[h, i])
        rises[h] = rise
        for i in range(B):
            q[h, i] += rises[h]
    return targets, q, rises


@jit
def doubt(gaps: Array, noise: Array, actions: Array) -> Array:
    found = np.empty_like(noise)
    for i, a in enumerate(actions):
        found[i] = np.sqrt(noise[i] ** 2 + (f32(GAP_NOISE) * gaps[i, a]) ** 2)
    return found


@jit
def _noise_slope(errors: Array, noise: Array, doubt: Array, noise_size: Array) -> Array:
    (H, B), slope = errors.shape, np.empty_like(noise)
    least, most = np.exp(LOG_NOISE[0] + 1e-5), np.exp(LOG_NOISE[1] - 1e-5)
    for i in range(B):
        error = 0.0
        for h in range(H):
            error += errors[h, i] / H
        surprise = min(abs(error) / (MEAN_DEVIATION * doubt[i]), LARGEST_SURPRISE)
        share = noise[i] / noise_size[0]
        slope[i] = (1 - surprise) / B if (share < most if surprise > 1 else share > least) else 0
    return slope


@jit
def usual_play(gaps: Array, noise: Array) -> Array:
    """[B, A]: the chances that `taken_gaps` goes by. A missing action's gap is infinite."""
    chances = np.empty_like(gaps)
    for i in range(len(gaps)):
        total, best, sharpness = f32(0), 0, f32(1 / (CLOSE * noise[i]))
        for a in range(gaps.shape[1]):
            distance = f32(1) + gaps[i, a] * sharpness
            chances[i, a] = f32(1) / (distance * distance)
            total += chances[i, a]
            best = a if gaps[i, a] < gaps[i, best] else best
        for a in range(gaps.shape[1]):
            chances[i, a] *= f32(1 - GREEDY_SHARE) / total
        chances[i, best] += f32(GREEDY_SHARE)
    return chances


@jit
def _output_slopes(slope: Array, actions: Array, chances: Array, noise_slope: Array) -> Array:
    """[B, H + A + 1]: those of `_read`'s product."""
    (H, B), A = slope.shape, chances.shape[1]
    found = np.empty((B, H + A + 1), f32)
    for i in range(B):
        total = f32(0)
        for h in range(H):
            found[i, h] = slope[h, i]
            total += slope[h, i]
        for a in range(A):
            found[i, H + a] = total * (f32(a == actions[i]) - chances[i, a])
        found[i, -1] = noise_slope[i]
    return found
