"""The update of `update.py` and Adam's step, compiled, for dense torsos on the CPU.

At this size torch spends its time dispatching, not multiplying. Everything here works on views
of the torch tensors: `layers` is (head weight, head bias, then each layer's weight and bias),
all flattened.
"""

import math
from typing import Any

import numpy as np

from olq_torch.core.jit import jit

Arrays = tuple[np.ndarray, ...]
f32 = np.float32


@jit
def head_values(layers: Arrays, inputs: np.ndarray) -> np.ndarray:
    """[B, H·A]."""
    return _affine(_activations(layers, inputs)[-1], layers[0], layers[1])


@jit
def gradients(
    layers: Arrays,
    frozen: Arrays,
    ceiling: float,
    level: float,
    batch: Any,
    backward: bool,
    out: Arrays,
) -> float:
    """Sweep the heads, then write the loss's gradient to `out`. Returns the loss."""
    A, B = batch.taken.shape
    H = len(layers[1]) // A
    activations = _activations(layers, batch.inputs)
    features, next_features = activations[-1], _activations(layers, batch.next_inputs)[-1]
    weight, bias = layers[0].reshape(H, A, -1), layers[1].reshape(H, A)
    taken = np.ascontiguousarray(batch.taken.T)
    action = np.array([row.argmax() for row in taken])
    overlap = features @ (batch.taken @ features).T  # features are not negative, after ReLU

    next_value, frozen_q = np.zeros(B, f32), head_values(frozen, batch.next_inputs)
    for h in range(H):
        next_value += _best(frozen_q[:, h * A : (h + 1) * A], batch.next_novelty)
    next_value = np.minimum(next_value / f32(H), f32(ceiling)) - f32(level)

    q, targets = _affine(features, layers[0], layers[1]), np.empty((H, B), f32)
    steps = np.zeros((A, B), f32)
    for h in range(H - 1, -1, -1):
        source = weight[h] if backward else weight[h].copy()
        for i, a in enumerate(action):
            targets[h, i] = batch.rewards[i] + batch.carry[i] * next_value[i]
            error = targets[h, i] - q[i, h * A + a]
            steps[a, i] = batch.step_sizes[i] * error / max(overlap[i, a], 1e-6)
        _add(weight[h].ravel(), (steps @ features).ravel())
        next_value = _best(_affine(next_features, source.ravel(), bias[h]), batch.next_novelty)

    q, slope, loss = _affine(features, layers[0], layers[1]), np.zeros((B, H * A), f32), 0.0
    for i, a in enumerate(action):
        for h in range(H):
            error = q[i, h * A + a] - targets[h, i]
            slope[i, h * A + a] = 2 * error / (H * B)
            loss += error * error / (H * B)
    _backpropagate(layers, batch.inputs, activations, slope, out)
    return loss


@jit
def adam_step(
    layers: Arrays, slopes: Arrays, means: Arrays, squares: Arrays, steps: Arrays, rate: float
) -> None:
    """`torch.optim.Adam` with its default settings, on its own state."""
    for k in range(len(layers)):
        x, g, mean, square = layers[k], slopes[k], means[k], squares[k]
        steps[k][0] += 1
        size = f32(rate / (1 - 0.9 ** steps[k][0]))
        correction = f32(1 / math.sqrt(1 - 0.999 ** steps[k][0]))
        for i in range(len(x)):
            m = f32(0.9) * mean[i] + f32(0.1) * g[i]
            v = f32(0.999) * square[i] + f32(0.001) * g[i] * g[i]
            mean[i] = m if abs(m) > f32(1e-25) else f32(0)  # subnormal numbers are slow
            square[i] = v if v > f32(1e-35) else f32(0)
            x[i] -= size * m / (np.sqrt(v) * correction + f32(1e-8))


@jit
def _activations(layers: Arrays, inputs: np.ndarray) -> list[np.ndarray]:
    if inputs.ndim == 1:  # indices: the first layer is a look-up
        x = layers[2].reshape(-1, len(layers[3]))[inputs] + layers[3]
    else:
        x = _affine(inputs, layers[2], layers[3])
    outputs = [np.maximum(x, f32(0))]
    for k in range(4, len(layers), 2):
        outputs.append(np.maximum(_affine(outputs[-1], layers[k], layers[k + 1]), f32(0)))
    return outputs


@jit
def _backpropagate(
    layers: Arrays,
    inputs: np.ndarray,
    activations: list[np.ndarray],
    slope: np.ndarray,
    out: Arrays,
) -> None:
    k = 0  # the heads come first in `layers`, and last in the network
    for depth in range(len(activations) - 1, -1, -1):
        below = activations[depth]
        _layer_gradient(slope, below, out[k], out[k + 1])
        slope = slope @ layers[k].reshape(slope.shape[1], -1)
        flat, gate = slope.ravel(), below.ravel()
        for i in range(len(flat)):
            flat[i] = flat[i] if gate[i] > 0 else f32(0)
        k = 2 + 2 * depth
    if inputs.ndim == 1:
        out[2][:], out[3][:] = 0, 0
        for i, index in enumerate(inputs):
            _add(out[2].reshape(-1, slope.shape[1])[index], slope[i])
            _add(out[3], slope[i])
    else:
        _layer_gradient(slope, inputs, out[2], out[3])


@jit
def _layer_gradient(slope: np.ndarray, x: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> None:
    np.dot(slope.T, x, weight.reshape(len(bias), -1))
    np.dot(np.ones(len(x), f32), slope, bias)


@jit
def _affine(x: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    y = x @ weight.reshape(len(bias), -1).T
    for i in range(len(y)):
        for j in range(len(bias)):
            y[i, j] += bias[j]
    return y


@jit
def _best(q: np.ndarray, novelty: np.ndarray) -> np.ndarray:
    best = np.full(len(q), -np.inf, f32)
    for a in range(len(novelty)):
        for i in range(len(q)):
            best[i] = max(best[i], q[i, a] + novelty[a, i])
    return best


@jit
def _add(total: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        total[i] += x[i]
