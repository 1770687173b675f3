"""The compiled arithmetic of the twin: layers, the sweep, the loss's gradient and Adam.

At these sizes torch spends its time dispatching, not multiplying. Everything here works on NumPy
views of the torch tensors. Values are laid out as [B, A], or [B, H, A] for all heads.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

from olq_torch.core.jit import hot, jit, largest

f32: Any = np.float32
FILTERS = 16  # of a compiled convolution: known in advance, they fill whole SIMD registers
BLOCK = 256  # weights that Adam skips together, as in the rows of states never seen
_ONES = np.ones(BLOCK, f32)


@jit
def affine(x: Array, weight: Array, bias: Array) -> Array:
    if len(x) == 1:  # BLAS would spend longer on arranging the weights
        y = np.empty((1, len(bias)), f32)
        for j in range(len(bias)):
            y[0, j] = _dot(x[0], weight[j])
    else:
        y = x @ weight.T
    for i in range(len(y)):
        _add(y[i], f32(1), bias)
    return y


@jit
def rectify(x: Array) -> None:
    """A ReLU, in place."""
    flat = x.ravel()
    for i in range(len(flat)):
        flat[i] = f32(0) if flat[i] < 0 else flat[i]


@jit
def smooth(x: Array, leak: float, bend: float) -> Array:
    """`SmoothReLU.forward`."""
    y = np.empty_like(x)
    flat, out, width = x.ravel(), y.ravel(), f32(bend)
    straight, curved = f32((1 + leak) / 2), f32((1 - leak) / 2)
    for i in range(len(flat)):
        out[i] = straight * flat[i] + curved * (np.sqrt(flat[i] * flat[i] + width * width) - width)
    return y


@jit
def smooth_gate(slope: Array, x: Array, leak: float, bend: float) -> None:
    """Take `slope` back through `smooth`, in place."""
    out, flat, width = slope.ravel(), x.ravel(), f32(bend)
    straight, curved = f32((1 + leak) / 2), f32((1 - leak) / 2)
    for i in range(len(flat)):
        out[i] *= straight + curved * flat[i] / np.sqrt(flat[i] * flat[i] + width * width)


@jit
def dense(x: Array, weight: Array, bias: Array, has_relu: bool) -> Array:
    """A linear layer, and the ReLU that may follow it."""
    y = affine(x, weight, bias)
    if has_relu:
        rectify(y)
    return y


@jit
def dense_gradient(
    x: Array, y: Array, has_relu: bool, slope: Array, weight_slope: Array, bias_slope: Array
) -> None:
    """Write the gradients of `dense`. `slope` is taken back through the ReLU in place."""
    if has_relu:
        gate(slope, y)
    np.dot(slope.T, x, weight_slope)
    bias_slope[:] = 0
    for i in range(len(slope)):
        _add(bias_slope, f32(1), slope[i])


@jit
def product(x: Array, y: Array) -> Array:
    """`x @ y` by the BLAS of the other layers, whose code is still in the processor's cache."""
    return x @ y


@jit
def standardise(
    x: Array, unit: Array, centre: Array, scale: Array, limit: float, out: Array
) -> None:
    """`Standardise.forward` on the numbers `x`, into the first columns of `out`."""
    size, top = x.shape[1], f32(limit)
    for i in range(len(x)):
        for j in range(size):
            logarithm = np.copysign(np.log(f32(1) + abs(x[i, j]) / unit[j]), x[i, j])
            out[i, j] = min(max((x[i, j] - centre[0, j]) / scale[0, j], -top), top)
            out[i, size + j] = min(max((logarithm - centre[1, j]) / scale[1, j], -top), top)


@jit
def lookup(indices: Array, weight: Array, bias: Array, has_relu: bool) -> Array:
    """`dense` for one-hot inputs."""
    y = np.empty((len(indices), len(bias)), f32)
    for i, index in enumerate(indices):
        if not 0 <= index < len(weight):
            raise IndexError("The torso has no such state.")
        for j in range(len(bias)):
            y[i, j] = weight[index, j] + bias[j]
    if has_relu:
        rectify(y)
    return y


@jit
def lookup_gradient(
    indices: Array, y: Array, has_relu: bool, slope: Array, weight_slope: Array, bias_slope: Array
) -> None:
    if has_relu:
        gate(slope, y)
    weight_slope[:], bias_slope[:] = 0, 0
    for i, index in enumerate(indices):
        _add(weight_slope[index], f32(1), slope[i])
        _add(bias_slope, f32(1), slope[i])


@jit
def gate(slope: Array, output: Array) -> None:
    """Take `slope` back through a ReLU, in place."""
    flat, passed = slope.ravel(), output.ravel()
    for i in range(len(flat)):
        flat[i] *= f32(1) if passed[i] > 0 else f32(0)


@jit
def convolve(
    boards: Array, bound: float, codes: int, taps: Array, bias: Array, out: Array, backward: bool
) -> None:
    """Convolve `boards`, [B, H, W, C], into `out`, [B, FILTERS, h, w], skipping their zeros.

    `taps` is the weight as [C, side, side, FILTERS], flipped. With `codes` above 1, the boards
    pass through `Codes(bound)` first. With `backward`, `out` is read as the slope, and the
    gradients are added to `taps` and `bias`.
    """
    _, height, width, channels = boards.shape
    side, flat_taps = taps.shape[1], taps.ravel()
    margin, run = side - 1, side * FILTERS
    padded = np.zeros((height + margin, width + margin, FILTERS), f32)
    flat, stride = padded.ravel(), (width + margin) * FILTERS
    filled = np.empty(height * width * channels + 1, np.int32)
    for i in range(len(boards)):
        if backward:
            for y in range(out.shape[2]):
                for x in range(out.shape[3]):
                    for f in range(FILTERS):
                        padded[y + margin, x + margin, f] = out[i, f, y, x]
                        bias[f] += out[i, f, y, x]
        else:
            flat[:] = 0
        board, count = boards[i].ravel(), 0
        for k in range(len(board)):
            filled[count] = k
            count += board[k] != 0
        for k in filled[:count]:
            cell, c = divmod(np.uint32(k), np.uint32(channels))
            top, left = divmod(np.uint32(cell), np.uint32(width))
            value, code = board[k], int(board[k] * bound + 0.5)
            value, code = (f32(1), code) if 0 < code < codes else (value, 0)
            here, tap = top * stride + left * FILTERS, (c * codes + code) * side * run
            for row in range(side):
                if backward:
                    _add_run(flat_taps, tap + row * run, value, flat, here + row * stride, side)
                else:
                    _add_run(flat, here + row * stride, value, flat_taps, tap + row * run, side)
        if not backward:
            for y in range(out.shape[2]):
                for x in range(out.shape[3]):
                    for f in range(FILTERS):
                        out[i, f, y, x] = padded[y + margin, x + margin, f] + bias[f]


@jit
def frozen_value(
    q: Array, novelty: Array, blocked: Array, ceiling: float, top: Array, level: Array
) -> Array:
    """`FrozenValue.forward`, from its network's values."""
    B, H, A = q.shape
    value, unchanged = np.zeros(B, f32), np.zeros((B, A), f32)
    for h in range(H):
        value += _best(q, h, unchanged, novelty, blocked, ceiling)
    return np.minimum(value / f32(H), top[0]) - level[0]


@jit
def gaps(q: Array, actions: Array) -> Array:
    """How far each action taken is behind the best, by the heads' mean."""
    B, H, A = q.shape
    mean, behind = np.empty(A, f32), np.empty(B, f32)
    for i in range(B):
        mean[:] = 0
        for h in range(H):
            _add(mean, f32(1 / H), q[i, h])
        behind[i] = largest(mean) - mean[actions[i]]
    return behind


@jit
def sweep(
    q: Array,
    next_q: Array,
    features: Array,
    next_features: Array,
    actions: Array,
    next_value: Array,
    rewards: Array,
    carry: Array,
    step_sizes: Array,
    novelty: Array,
    blocked: Array,
    ceiling: float,
    backward: bool,
) -> tuple[Array, Array, Array]:
    """`backward_sweep` or `joint_sweep`, up to `step_heads`.

    Returns the targets and the pulls, both [H, B], and the step of plain heads, [H, A, d].
    """
    (B, H, A), d = q.shape, features.shape[1]
    sizes, totals = np.abs(features), np.zeros((A, d), f32)
    longest = f32(0)
    for i in range(B):
        _add(totals[actions[i]], f32(1), sizes[i])
        longest = max(longest, _dot(next_features[i], next_features[i]))
    steps, targets, pulls = np.empty(B, f32), np.empty((H, B), f32), np.empty((H, B), f32)
    for i in range(B):
        reach = step_sizes[i] * np.sqrt(_dot(sizes[i], sizes[i]) * longest)
        steps[i] = step_sizes[i] / max(_dot(sizes[i], totals[actions[i]]), reach, f32(1e-6))
    plain_step, learned = np.zeros((H, A, d), f32), np.zeros((B, A), f32)
    for h in range(H - 1, -1, -1):
        for i, a in enumerate(actions):
            targets[h, i] = rewards[i] + carry[i] * next_value[i]
            pulls[h, i] = steps[i] * (targets[h, i] - q[i, h, a])
            _add(plain_step[h, a], pulls[h, i], features[i])
        if h > 0:
            if backward:
                np.dot(next_features, plain_step[h].T, learned)
            next_value = _best(next_q, h, learned, novelty, blocked, ceiling)
    return targets, pulls, plain_step


@jit
def taken(weight: Array, bias: Array, features: Array, actions: Array) -> Array:
    """[H, B]: plain heads' values of the actions."""
    q = np.empty((len(weight), len(actions)), f32)
    for i, a in enumerate(actions):
        for h in range(len(weight)):
            q[h, i] = _dot(weight[h, a], features[i]) + bias[h, a]
    return q


@jit
def taken_gradient(
    weight: Array,
    features: Array,
    actions: Array,
    slope: Array,
    weight_slope: Array,
    bias_slope: Array,
) -> Array:
    """Write the gradients of `taken`, and return the slope in the features."""
    weight_slope[:], bias_slope[:] = 0, 0
    feature_slope = np.zeros_like(features)
    for i, a in enumerate(actions):
        for h in range(len(weight)):
            bias_slope[h, a] += slope[h, i]
            _add(weight_slope[h, a], slope[h, i], features[i])
            _add(feature_slope[i], slope[h, i], weight[h, a])
    return feature_slope


@jit
def moments(errors: Array) -> tuple[float, float]:
    """The mean, and the mean square."""
    total = squares = 0.0
    for error in errors.ravel():
        total, squares = total + error, squares + error * error
    return total / errors.size, squares / errors.size


@jit
def adam(parameters: Any, rate: float) -> float:
    """A step of `torch.optim.Adam` with its default settings, on its own state, all flat.

    `parameters` is a tuple with the arguments of `_adam`. Returns the gradient's length.
    """
    squares = 0.0
    for x, slope, mean, square, step in parameters:
        squares += _adam(x, slope, mean, square, step, rate)
    return math.sqrt(squares)


@jit
def _adam(x: Array, slope: Array, mean: Array, square: Array, step: Array, rate: float) -> float:
    step[0] += 1
    size = f32(rate / (1 - 0.9 ** step[0]))
    correction = f32(1 / math.sqrt(1 - 0.999 ** step[0]))
    squares = 0.0
    for start in range(0, len(x), BLOCK):
        part = slice(start, start + BLOCK)
        length = _dot(slope[part], slope[part])
        if length or _dot(square[part], _ONES):  # else it has never been trained
            _adam_block(x[part], slope[part], mean[part], square[part], size, correction)
        squares += length
    return squares


@hot
def _adam_block(
    x: Array, slope: Array, mean: Array, square: Array, size: float, correction: float
) -> None:
    for i in range(len(x)):
        m = f32(0.9) * mean[i] + f32(0.1) * slope[i]
        v = f32(0.999) * square[i] + f32(0.001) * slope[i] * slope[i]
        mean[i] = m if abs(m) > f32(1e-25) else f32(0)  # subnormal numbers are slow
        square[i] = v if v > f32(1e-35) else f32(0)
        x[i] -= size * m / (np.sqrt(v) * correction + f32(1e-8))


@jit
def _best(q: Array, h: int, change: Array, novelty: Array, blocked: Array, ceiling: float) -> Array:
    best = np.empty(len(q), f32)
    for i in range(len(q)):
        top = f32(-np.inf)
        for a in range(novelty.shape[1]):
            value = q[i, h, a] + change[i, a]
            room = f32(1) if ceiling == np.inf else max(f32(ceiling) - value, f32(0))
            value += novelty[i, a] * room + blocked[i, a]
            top = top if top > value else value
        best[i] = top
    return best


@hot
def _add(total: Array, factor: float, x: Array) -> None:
    for i in range(len(x)):
        total[i] += factor * x[i]


@hot
def _add_run(total: Array, start: int, factor: float, x: Array, first: int, cells: int) -> None:
    to, source = np.uint64(start), np.uint64(first)  # unsigned, so that the loop is vectorised
    for i in range(np.uint64(cells * FILTERS)):
        total[to + i] += factor * x[source + i]


def _sum_of_products(x: Array, y: Array) -> float:
    total = f32(0)
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


# Only a sum that may be reordered is vectorised.
_dot = numba.njit(fastmath={"reassoc", "contract"}, _nrt=False, forceinline=True)(_sum_of_products)
