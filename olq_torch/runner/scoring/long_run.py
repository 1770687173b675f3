"""The long-run reward per step, from rewards that begin unsettled and are correlated in time.

The input is [blocks, envs]: the mean rewards of equal stretches of time, in each of several
independent copies of the system. Where steps have durations, `times` are their means likewise.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray as Array
from scipy.special import fdtrc

from olq_torch.runner.scoring.score import (
    MOST_SKEW,
    ROUNDING,
    Score,
    interval,
    is_constant,
    skewness,
)

WARM_UPS = (0.1, 0.25, 0.5)  # shares of the run that may be left out
BATCHES = 16
LEAST_BLOCKS = 20
# In correlation times: the warm-up, what is kept of each copy, and what is kept in all.
LEAST_WARM_UP, LEAST_STREAM, LEAST_TOTAL = 3.0, 4.0, 35.0
MARGIN_TIMES = 25.0  # with this many correlation times in all, the error would be doubled
CLEAR_TREND, LIKELY_TREND, FAINT_TREND = 4.0, 3.2, 1.5  # standard errors

DRIFT_NOTE = (
    "The mean reward was still {} when the evaluation ended, so its mean is no long-run "
    "figure. Either the system is unstable under this policy, or it needs more steps to settle."
)
SHORT_NOTE = (
    "The evaluation is too short for an honest interval, given how long the rewards stay "
    "correlated. Give it more steps."
)
SHORT_COPIES_NOTE = (
    "Each copy of the environment ran too briefly to forget how it began, so there is no honest "
    "interval. Give the evaluation more steps, or fewer copies."
)
RARE_NOTE = (
    "The mean rests on a few rare, large rewards or costs, too few for an honest interval. "
    "Give the evaluation more steps."
)
NO_TIME_NOTE = "No time passed, so there is no reward per unit of time."
CONSTANT_NOTE = (
    "The reward did not vary, so the interval has no width. It cannot allow for events too rare "
    "to have happened yet."
)


def score_steps(blocks: Array, times: Array | None = None, warm_up: float | None = None) -> Score:
    """`warm_up` is the share of the run to leave out. By default, as much as it needs."""
    if times is not None:
        if not _after(times, WARM_UPS[-1]).any():
            return Score(math.nan, notes=(NO_TIME_NOTE,), is_timed=True)
        warm_up = warm_up or choose_warm_up(as_rates(blocks, times))
        return replace(score_steps(as_rates(blocks, times, warm_up), None, warm_up), is_timed=True)
    if (blocks == blocks[:, :1]).all():  # copies that never differ count as one
        blocks = blocks[:, :1]
    kept = _after(blocks, warm_up or choose_warm_up(blocks))
    mean = float(kept.mean())
    if len(blocks) < LEAST_BLOCKS:
        return Score(mean, notes=(SHORT_NOTE if blocks.shape[1] == 1 else SHORT_COPIES_NOTE,))
    if is_constant(kept):
        return Score(mean, *interval(mean, 0, 1, 0), notes=(CONSTANT_NOTE,))
    memory = correlation_time(kept - mean)
    objection = _objection(blocks, kept, memory)
    if trend := _drift(blocks, is_short=objection in (SHORT_NOTE, SHORT_COPIES_NOTE)):
        note = DRIFT_NOTE.format("rising" if trend > 0 else "falling")
        return Score(mean, has_settled=False, notes=(note,))
    if objection:
        return Score(mean, notes=(objection,))
    error, freedom = _standard_error(kept - mean, memory)
    return Score(mean, *interval(mean, error, freedom, _skew_of_mean(kept - mean, memory)))


def as_rates(blocks: Array, times: Array | None, warm_up: float = WARM_UPS[-1]) -> Array:
    """Blocks whose mean after the warm-up is total reward over total time, and has its error.

    By the delta method, a block moves that ratio by (reward − gain × duration) / mean duration.
    """
    if times is None or not (mean_time := _after(times, warm_up).mean()):
        return blocks
    gain = _after(blocks, warm_up).mean() / mean_time
    return gain + (blocks - gain * times) / mean_time


def score_pair(
    first: Array, second: Array, first_times: Any = None, second_times: Any = None
) -> tuple[Score, Score, Score]:
    """Each of two policies, and the first less the second. One warm-up serves all three."""
    length = min(len(first), len(second))
    plays = [
        (blocks[:length], None if times is None else times[:length])
        for blocks, times in ((first, first_times), (second, second_times))
    ]
    rough = [as_rates(*play) for play in plays]
    warm_up = max(map(choose_warm_up, (*rough, rough[0] - rough[1])))
    gaps = np.subtract(*(as_rates(*play, warm_up) for play in plays))
    one, other = (score_steps(*play, warm_up) for play in plays)
    difference = score_steps(gaps, None, warm_up)
    has_settled = one.has_settled and other.has_settled and difference.has_settled
    # A gap between two systems that have not shown their long run can look steady, and not be.
    objections = [x.notes for x in (one, other) if not x.has_interval and x.notes != (RARE_NOTE,)]
    if math.isnan(one.mean - other.mean):
        difference = Score(math.nan, notes=(NO_TIME_NOTE,))
    elif objections and (gaps.any() or not has_settled):
        difference = Score(difference.mean, has_settled=has_settled, notes=objections[0])
    elif not gaps.any():
        difference = Score(0.0, 0.0, 0.0)  # they play alike, which needs no note
    return one, other, replace(difference, is_timed=one.is_timed)


def choose_warm_up(blocks: Array) -> float:
    """The least share that is long beside the correlation time, and ends looking like the rest.

    It judges by blocks that are left out either way. To drop blocks because they look unusual
    would drop a queue's long excursions, and flatter it.
    """
    # Many copies shrink the noise, and leave the bias of their common start as large as it was.
    if len(blocks) < LEAST_BLOCKS or blocks.shape[1] > BATCHES:
        return WARM_UPS[-1]
    late = _after(blocks, WARM_UPS[-1])
    residuals = late - late.mean()
    memory = correlation_time(residuals)
    variance = float((residuals**2).mean()) * memory
    for share in WARM_UPS[:-1]:
        end = _start(blocks, share)
        last = blocks[end // 2 : end]
        noise = math.sqrt(variance * (1 / last.size + 1 / late.size))
        is_alike = abs(last.mean() - late.mean()) <= 2 * noise + ROUNDING * abs(late.mean())
        if is_alike and end >= LEAST_WARM_UP * memory:
            return share
    return WARM_UPS[-1]


def correlation_time(residuals: Array) -> float:
    """How many blocks are worth one independent one: the sum of the autocorrelations.

    The sum is Geyer's: over pairs of lags, for as long as they are positive, and never rising.
    """
    length = len(residuals)
    power = (np.abs(np.fft.rfft(residuals, 2 * length, axis=0)) ** 2).sum(axis=1)
    covariances = np.fft.irfft(power)[: length - length % 2]
    if not covariances[0] > 0:
        return 1.0
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1)).clip(min=0)
    return max(float(2 * pairs.sum() / covariances[0] - 1), 1.0)


def keeps_falling(late: Array) -> bool:
    """Whether the reward falls to the end of episodes. `late` is [ages, episodes]."""
    if not late.size:
        return False
    # Judge their mean as well, or many episodes that share a ripple would pass for a trend.
    return max(_trend(late), _trend(late.mean(axis=1, keepdims=True))) < -LIKELY_TREND


def move_together(blocks: Array) -> bool:
    """Whether the copies share a pattern in time, such as a season, by an analysis of variance."""
    means = _batch_means(_after(blocks, WARM_UPS[0]), 2 * BATCHES)
    (times, num_envs), residuals = means.shape, means - means.mean(axis=0)
    if min(times, num_envs) < 2 or is_constant(means):
        return False
    shared, own = num_envs * residuals.mean(axis=1).var(), residuals.var(axis=1, ddof=1).mean()
    return not own or bool(fdtrc(times - 1, (times - 1) * (num_envs - 1), shared / own) < 1e-3)


def _objection(blocks: Array, kept: Array, memory: float) -> str:
    if kept.size < LEAST_TOTAL * memory:
        return SHORT_NOTE
    if len(kept) < LEAST_STREAM * memory or _were_still_moving(blocks, kept, memory):
        return SHORT_COPIES_NOTE
    for seen in (kept, _after(blocks, WARM_UPS[0])):  # a long warm-up may hold the only such event
        if abs(skewness(seen)) > MOST_SKEW * math.sqrt(seen.size):
            return RARE_NOTE
    return ""


def _were_still_moving(blocks: Array, kept: Array, memory: float) -> bool:
    """Whether all copies, until even the longest warm-up ended, were far from where they went on.

    What follows may then be the top of a season, which looks level.
    """
    num_envs, end = blocks.shape[1], _start(blocks, WARM_UPS[-1])
    if num_envs == 1 or len(kept) > len(blocks) - end:
        return False
    last = blocks[end // 2 : end]
    shifts = last.mean(axis=0) - kept.mean(axis=0)
    within = kept.var() * memory * (1 / last.size + 1 / kept.size)
    return bool(abs(shifts.mean()) > CLEAR_TREND * math.sqrt(max(within, shifts.var() / num_envs)))


def _drift(blocks: Array, is_short: bool) -> float:
    """The sign of a trend that lasts to the end of the run, or 0."""
    late = _after(blocks, 0.5)
    lately, overall = _trend(late), _trend(_after(blocks, 0.125))
    goes_on = lately * np.sign(overall) > FAINT_TREND
    if abs(lately) > CLEAR_TREND or (abs(overall) > CLEAR_TREND and goes_on):
        return float(np.sign(lately))
    if not is_short:
        return 0.0
    # The late half is too short to show that it is steady, so weaker evidence stands.
    return next((np.sign(z) for z in (overall, _runaway(late)) if abs(z) > LIKELY_TREND), 0.0)


def _trend(blocks: Array) -> float:
    """The slope that the copies share, in standard errors."""
    if is_constant(blocks):
        return 0.0
    time = np.arange(len(blocks)) - (len(blocks) - 1) / 2
    slopes = time @ blocks / (time @ time)
    residuals = blocks - blocks.mean(axis=0) - slopes.mean() * time[:, None]
    variance = (residuals**2).mean() * correlation_time(residuals) / (time @ time)
    if len(slopes) >= BATCHES:  # enough to show their own spread
        variance = max(slopes.var(ddof=1), variance / 2)
    floor = ROUNDING * np.abs(blocks).max() / len(blocks)
    return float(slopes.mean() / (math.sqrt(variance / len(slopes)) + floor))


def _runaway(late: Array) -> float:
    """The trend of a copy that has left the usual ones far behind, or 0."""
    distances = np.abs(late.mean(axis=0) - np.median(late))
    is_far = distances.max() > 30 * np.median(late.std(axis=0))
    return _trend(late[:, [distances.argmax()]]) if is_far else 0.0


def _standard_error(residuals: Array, memory: float) -> tuple[float, float]:
    """With its degrees of freedom. Each estimate sees what another may miss, so the largest holds.

    The correlation time is the steadiest. A few long batches also catch a slow cycle. And
    stretches of time across all copies catch what the copies share, such as a season.
    """
    num_envs = residuals.shape[1]
    batches = _batch_means(residuals, math.ceil(BATCHES / num_envs))
    variances = [
        (residuals**2).mean() * memory / residuals.size,
        batches.var(ddof=1) / batches.size,
    ]
    shared = _batch_means(residuals.mean(axis=1), BATCHES).var(ddof=1) / BATCHES
    if shared > 2 * max(variances):
        variances.append(shared)
    # A short run that met no long excursion underrates the correlation time, and cannot know it.
    margin = 1 + MARGIN_TIMES * (memory - 1) / residuals.size
    return margin * math.sqrt(max(variances)), batches.size - 1


def _skew_of_mean(residuals: Array, memory: float) -> float:
    """Correlation adds to skew: in a queue, the higher an excursion is, the longer it lasts."""
    return skewness(residuals) * (3 - 2 / memory) / math.sqrt(residuals.size / memory)


def _batch_means(blocks: Array, count: int) -> Array:
    return np.array([part.mean(axis=0) for part in np.array_split(blocks, min(count, len(blocks)))])


def _start(blocks: Array, share: float) -> int:
    return int(share * len(blocks))


def _after(blocks: Array, share: float) -> Array:
    return blocks[_start(blocks, share) :]
