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
def epoch_length(epoch: int, first: float, growth: float) -> int:
    """Steps in an epoch of the geometric schedule, counting epochs from 1."""
    return int(min(first * growth ** float(epoch - 1), 1e18))


@register_jitable
def has_grown(count: Any, before: Any, C: float) -> Any:
    """count ≥ (1 + 1/C)·before, without the rounding of 1/C."""
    return C * count >= (C + 1) * before


# The rest belongs to our practical setting, not to the paper.

TREND_DECAY = 0.7  # each epoch
VARIANCE_FLOOR = 0.05  # or any drift at all would wipe out the count of a noiseless pair


@register_jitable
def patience(mean_visits: Any) -> Any:
    """Added to the radius's logarithm. It keeps growing, so that dropped actions are retried."""
    return (mean_visits / 20_000) ** 0.4


@register_jitable
def radius(variance: Any, n: Any, log_term: Any, prior: Any) -> Any:
    """A Bernstein-like confidence radius. `prior` guards against a variance seen too low."""
    rate = log_term / n
    return ((variance + prior * rate) * rate) ** 0.5


@register_jitable
def radius_is_due(visits: int) -> bool:
    """A well-visited pair's radius hardly moves, so it is worked out only now and then."""
    return visits < 1024 or visits & 63 == 0


@register_jitable
def prior_variance(span: Any, base: float, per_span: float) -> Any:
    """Targets can differ by the reward range plus the span of V̄."""
    return base * (1 + per_span * span) ** 2


@register_jitable
def least_rise(mean_reward: Any, horizon: int) -> Any:
    """L̄ raises V* by ρ*·(H+1)/2, and ρ* is about the mean reward or more.

    While optimism wears off, V̄ seems to rise by far less. Taking off only that much would lift
    the values of states left behind, and the first action to catch up there would stay ahead.
    """
    return mean_reward * (horizon + 1) / 2


@register_jitable
def remembered_count(n: Any, variance: Any, drift: Any) -> Any:
    """The samples that an estimate is still worth once its target has moved by √drift."""
    return n / (1 + n * drift / (variance + VARIANCE_FLOOR))
