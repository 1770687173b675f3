"""The formulas of our practical setting. None is in the paper.

The *hope* is the optimistic value from which an episodic learner starts, or starts again.
Each is plain arithmetic, so that it takes numbers or tensors and Numba can inline it.
"""

from typing import Any

from numba.extending import register_jitable

TREND_DECAY = 0.7  # each epoch
VARIANCE_FLOOR = 0.05  # without it, any drift would reset the count of a noiseless pair
UNIT_MARGIN = 3.0  # the unit shrinks only if recent rewards fill under a third of the range
ROUNDING = 1e-15
LONGEST_OUTLOOK = 1000.0  # steps, so that a hope is finite with no discount too


@register_jitable
def time_term(mean_visits: Any) -> Any:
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
def prior_variance(unit: Any, span: Any, base: float, per_span: float) -> Any:
    """Targets can differ by the reward unit plus the span of V̄."""
    width = unit + per_span * span
    return base * (width * width)


@register_jitable
def reward_unit(lowest: float, highest: float, least: float, before: float) -> float:
    """The scale of the rewards that matter, from the lowest of late and the highest of all.

    A huge penalty squeezes all other rewards into a sliver of the range. Once the agent has
    stopped incurring it, they must be told apart on their own scale.
    """
    if highest - lowest < ROUNDING:  # a lucky run of top rewards, or none at all, tells nothing
        return before
    return min(max(UNIT_MARGIN * (highest - lowest), least), 1.0)


@register_jitable
def least_rise(earned: Any, steps: Any, imagined: float, horizon: int, headroom: float) -> Any:
    """The least that a warm reset subtracts from V̄: (H+1)/2 times an optimistic mean reward.

    L̄ raises V* by ρ*·(H+1)/2. While optimism wears off, V̄ rises by far less. Subtracting only
    that would lift the targets of rarely visited states above their Q, and the first action to be
    updated there would then stay ahead.

    The mean includes some `imagined` steps at the top reward. Without them, optimism wears off
    before the far end of a long chain has been seen.
    """
    top = max(1.0, headroom * earned / steps) if headroom > 1 else 1.0
    return (earned + imagined * top) / (steps + imagined) * (horizon + 1) / 2


@register_jitable
def remembered_count(n: Any, variance: Any, drift: Any, unit: Any) -> Any:
    """The samples that an estimate is still worth once its target has moved by √drift."""
    return n / (1 + n * drift / (variance + VARIANCE_FLOOR * unit * unit))


@register_jitable
def effective_horizon(steps: float, ends: float, discount: float) -> float:
    """The mean number of rewards in a return so far, given terminations and the discount."""
    return 1 / max(1 - discount * (1 - ends / steps), 1 / LONGEST_OUTLOOK)


@register_jitable
def next_hope(
    hope: float, mean: float, top: float, discount: float, factor: float, headroom: float
) -> float:
    """The return to hope for, given the mean return so far and the top reward.

    Where only an episode's end pays, one top reward is hope enough, and more would be slow to
    wear off. Where ordinary steps pay, values outgrow that hope, and whatever was played first
    stays ahead. So the hope is kept well above the mean, up to the top reward at every step.
    """
    if mean <= max(top, hope / 2) * (1 + 1e-9):
        return hope
    most = max(top * effective_horizon(1.0, 0.0, discount), headroom * mean)
    raised = min(factor * mean, most)
    return raised if raised > 1.1 * hope else hope


@register_jitable
def widened_variance(variance: Any, fall: Any, n: Any) -> Any:
    """Add fall/n² to a pair's standard deviation, when its state's value has fallen.

    The shared step lowers all actions, also better ones that were hardly tried. A wider radius
    gets those tried again.
    """
    return (variance**0.5 + fall / (n * n)) ** 2


@register_jitable
def return_unit(highest_value: float) -> float:
    """The radius's unit where a termination loses a whole return, and not just one reward."""
    return max(highest_value / 2, 1.0)
