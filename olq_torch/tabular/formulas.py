"""Step sizes, bonuses and epoch lengths, shared by the torch, compiled and deep updates.

Each is plain arithmetic, so that it takes numbers or tensors and Numba can inline it.
"""

from typing import Any

from numba.extending import register_jitable


@register_jitable
def step_size(n: Any, C: float) -> Any:
    """α_n."""
    return (C + 1) / (C + n)


@register_jitable
def bonus(n: Any, scale: Any) -> Any:
    """b_n, which the target of the nth visit gets."""
    return scale / (n + 1) ** 0.5


@register_jitable
def running_moments(mean: float, variance: float, x: float, n: float) -> tuple[float, float]:
    """The mean and the variance of n samples, from those of the first n − 1, and the last, x."""
    if n == 1:
        return x, 0.0
    return mean + (x - mean) / n, (1 - 1 / n) * (variance + (x - mean) * (x - mean) / n)


@register_jitable
def epoch_length(epoch: int, first: float, growth: float) -> int:
    """Steps in an epoch of the geometric schedule, counting epochs from 1."""
    return int(min(first * growth ** float(epoch - 1), 1e18))


@register_jitable
def has_grown(count: Any, before: Any, C: float) -> Any:
    """count ≥ (1 + 1/C)·before, without the rounding of 1/C."""
    return C * count >= (C + 1) * before
