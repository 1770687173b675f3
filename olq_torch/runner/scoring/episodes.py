"""The return per episode, from the episodes that fit in a budget of steps."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from olq_torch.runner.scoring.long_run import score_steps
from olq_torch.runner.scoring.score import MOST_SKEW, Score, interval, is_constant, skewness

LEAST_EPISODES = 20

NO_END_NOTE = (
    "No episode ended, so there is no return. Episodes may need more steps; but if this system "
    'never stops, objective = "per-step" is probably meant.'
)
UNFINISHED_NOTE = (
    "Some episodes had not ended when the steps ran out, and those that did are no fair sample. "
    "Give the evaluation more steps or fewer copies, or give the environment a time limit."
)
FEW_NOTE = (
    f"An honest interval needs {LEAST_EPISODES} episodes or more. Give the evaluation more steps."
)
RARE_NOTE = (
    "The mean rests on a few unusual episodes, too few for an honest interval. "
    "Give the evaluation more steps."
)
ALIKE_NOTE = (
    "Every episode had the same return, though not the same length. Nothing shows how far off a "
    "rarer outcome would be, so there is no interval."
)
CONSTANT_NOTE = (
    "The return did not vary, so the interval has no width. It cannot allow for outcomes too rare "
    "to have happened yet."
)


class Episodes(NamedTuple):
    """Those that count. A key stands for a copy and an episode's number in it."""

    keys: Array
    returns: Array
    lengths: Array
    is_fair: bool = True  # False if long episodes are missing for being long


def fair_sample(env_indices: Array, returns: Array, lengths: Array, played: Array) -> Episodes:
    """From the episodes that ended, in order of time, and the steps that each copy has played.

    To count all that ended would favour short ones. So they count by when they began: before the
    earliest of those that are still under way.
    """
    order = np.argsort(env_indices, kind="stable")
    env_indices, returns, lengths = env_indices[order], returns[order], lengths[order]
    first = np.searchsorted(env_indices, env_indices)
    numbers, before = np.arange(len(env_indices)) - first, np.cumsum(lengths) - lengths
    keys, begun = env_indices * 2**40 + numbers, before - before[first]
    open_since = np.bincount(env_indices, lengths, len(played))
    if not open_since.all() or (played - open_since).max() > 3 * lengths.max():
        return Episodes(keys, returns, lengths, is_fair=False)
    counts = begun < open_since.min()
    if not is_constant(returns) and np.array_equal(returns, returns[numbers]):
        counts &= env_indices == 0  # copies that never differ count as one
    return Episodes(keys[counts], returns[counts], lengths[counts])


def score_episodes(episodes: Episodes) -> Score:
    returns, count = episodes.returns, len(episodes.returns)
    if not count:
        return Score(math.nan, objective="per-episode", notes=(NO_END_NOTE,))
    mean = float(returns.mean())
    if objection := _objection(episodes):
        return Score(mean, objective="per-episode", notes=(objection,))
    if is_constant(returns):
        ends = interval(mean, 0, 1, 0)
        return Score(mean, *ends, objective="per-episode", notes=(CONSTANT_NOTE,))
    if _follow_one_another(returns):  # as days do through a season
        score = score_steps(returns[:, None], warm_up=0.5 / count)
        return dataclasses.replace(score, objective="per-episode")
    error, skew = returns.std(ddof=1) / math.sqrt(count), skewness(returns) / math.sqrt(count)
    return Score(mean, *interval(mean, float(error), count - 1, skew), objective="per-episode")


def score_episode_gaps(first: Episodes, second: Episodes) -> Score:
    """The first policy less the second, over the episodes that both played."""
    keys, one, other = np.intersect1d(first.keys, second.keys, return_indices=True)
    gaps = first.returns[one] - second.returns[other], first.lengths[one] - second.lengths[other]
    return score_episodes(Episodes(keys, *gaps, is_fair=first.is_fair and second.is_fair))


def _follow_one_another(returns: Array) -> bool:
    """Whether each return is clearly correlated with the one before."""
    residuals = returns - returns.mean()
    return bool(residuals[1:] @ residuals[:-1] > 3 * residuals @ residuals / len(returns) ** 0.5)


def _objection(episodes: Episodes) -> str:
    returns = episodes.returns
    if not episodes.is_fair:
        return UNFINISHED_NOTE
    if len(returns) < LEAST_EPISODES:
        return FEW_NOTE
    if is_constant(returns):
        return ALIKE_NOTE if np.ptp(episodes.lengths) else ""
    return RARE_NOTE if abs(skewness(returns)) > MOST_SKEW * math.sqrt(len(returns)) else ""
