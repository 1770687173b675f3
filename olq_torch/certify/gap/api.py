"""`olq.bound_gap`: how far a policy can be from the best, shown from a simulator alone."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from gymnasium.vector import VectorEnv
from pydantic import model_validator

from olq_torch.certify.gap.ceiling import Ceiling
from olq_torch.certify.gap.rewards import RewardRange, find_range
from olq_torch.certify.gap.steering import FIRST_TRIES, check
from olq_torch.certify.gap.walker import Walker
from olq_torch.core.errors import InputError, brief
from olq_torch.core.options import Count, Fraction, NonNegative, Options, Risk, check_seed
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import layers
from olq_torch.envs.spaces import is_finite
from olq_torch.runner.global_streams import own_global_streams
from olq_torch.runner.scoring.api import spare_envs
from olq_torch.runner.scoring.play import STAND_IN_NOTE
from olq_torch.runner.stage import Stage

VACUOUS = 0.99  # of the reward range
MOST_NAMED = 5
LIMIT_NOTE = (
    "The bound is for the system when it is left to run. The restarts at its time limit of {:,} "
    "steps are no part of it."
)
AFRESH_NOTE = (
    "The bound is for one environment like the vector's. It was made afresh, so it may lack what "
    "was changed in the vector since that was made."
)


class CrossedBounds(InputError):
    """The lower bound passed the upper one, so one of them is false."""


class BoundOptions(Options):
    steps: Count
    reward_range: tuple[float, float] | None = None
    delta: Risk = 0.05
    horizon: Count | None = None
    p: Fraction | None = None
    span: NonNegative | None = None
    states: Count | None = None
    action_mask: bool = True

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.reward_range and self.reward_range[0] > self.reward_range[1]:
            raise ValueError("in reward_range, the least reward comes first")
        if (self.horizon is None) != (self.p is None):
            raise ValueError("give both horizon and p, or neither, since they are never guessed")
        return self


@dataclass(frozen=True)
class GapBound:
    """With chance 1 − `delta`: `policy_low` ≤ the policy's gain ≤ the best ≤ `optimal_high`."""

    policy_low: float
    optimal_high: float
    is_vacuous: bool
    """True if the gap is nearly the whole reward range, which any policy would meet."""
    delta: float
    steps: int
    assumptions: str
    notes: tuple[str, ...]
    series: dict[str, list[float]] = field(repr=False)
    """`step`, `policy_low` and `optimal_high` along the way. The chance covers them all at once."""

    @property
    def gap(self) -> float:
        return self.optimal_high - self.policy_low

    def verdict(self) -> str:
        if self.is_vacuous:
            return (
                f"The bound is vacuous: after {self.steps:,} checking steps, it says hardly more "
                "than the reward range does."
            )
        low, high = _outwards(self.policy_low, self.optimal_high)
        return (
            f"With {100 * (1 - self.delta):.10g}% confidence, the policy earns at least {low:.12g} "
            f"per step in the long run, and no policy earns more than {high:.12g}. So it is within "
            f"{high - low:.4g} of the best. This rests on {self.steps:,} checking steps."
        )

    def __str__(self) -> str:
        return "\n".join([self.verdict(), self.assumptions, *self.notes])


def bound_gap(
    env: Any,
    policy: Any,
    steps: int = 1_000_000,
    reward_range: tuple[float, float] | None = None,
    delta: float = 0.05,
    seed: int = 0,
    *,
    horizon: int | None = None,
    p: float | None = None,
    span: float | None = None,
    states: int | None = None,
    action_mask: bool = True,
) -> GapBound:
    """Bound `policy`'s long-run reward per step from below, and the best policy's from above.

    `env` and `policy` are as for `evaluate`, with finite spaces; a policy may also be an [S, A]
    array of chances. `reward_range` must hold every reward that could happen. It may be left out
    only if the environment has a model, of which nothing else is used.

    What you know beforehand tightens the bound: the paper's `horizon` and `p`; its H* as `span`,
    for rewards mapped onto [0, 1]; or that at most so many `states` can be reached.
    """
    given = {"steps": steps, "reward_range": reward_range, "delta": delta, "states": states}
    given |= {"horizon": horizon, "p": p, "span": span, "action_mask": action_mask}
    options = BoundOptions.parse(given, "bound")
    seed = derive_seed(check_seed(seed), Purpose.EVALUATION)
    with own_global_streams(seed), simulator(env) as (single, notes):
        rewards = find_range(single, options.reward_range, options.action_mask)
        rewards.check_history(policy)
        walker = Walker(single, policy, seed, rewards, options.states, options.action_mask)
        series = _close_in(walker, options, rewards)
    low, high = series["policy_low"][-1], series["optimal_high"][-1]
    if low > high:
        raise CrossedBounds(
            "The two bounds have crossed, so an assumption is false. Either H, p or H* is wrong, "
            "or the environment or the policy depends on more than the observation."
        )
    is_vacuous = bool(high - low > VACUOUS * np.ptp(rewards))
    notes += [STAND_IN_NOTE] * walker.stood_in + _shortfalls(walker, options, is_vacuous)
    return GapBound(
        policy_low=low,
        optimal_high=high,
        is_vacuous=is_vacuous,
        delta=options.delta,
        steps=options.steps,
        assumptions=_assumptions(options, rewards),
        notes=tuple(notes),
        series=series,
    )


@contextmanager
def simulator(env: Any) -> Iterator[tuple[Any, list[str]]]:
    """One environment that may be used up, and notes on how it was had."""
    with spare_envs(env) as (single, *others):
        for space in itertools.filterfalse(is_finite, layers.single_spaces(single)):
            raise InputError(
                f"Claims need an exact model, and a bound without one needs finite spaces, not "
                f"{brief(space)}. `olq evaluate` scores a policy in any environment."
            )
        notes = ["The bound is for the vector's first environment."] * bool(others)
        if isinstance(single, VectorEnv):
            single, notes = Stage(single).single(), [AFRESH_NOTE]
        if single is None:
            raise InputError("A bound needs a single environment, and this vector shows none.")
        with layers.own_rewards([single]) as is_normalised:
            if is_normalised:
                raise InputError(
                    "NormalizeReward makes a reward depend on all earlier ones, so there is no "
                    "bound. Give the environment without that wrapper."
                )
        if limit := layers.time_limit(single):
            notes.append(LIMIT_NOTE.format(limit))
        yield single, notes


def _close_in(
    walker: Walker, options: BoundOptions, rewards: RewardRange
) -> dict[str, list[float]]:
    any_bias = options.horizon / options.p if options.horizon and options.p else math.inf
    best_bias = any_bias if options.span is None else min(options.span, any_bias)
    best = Ceiling(walker.states, options.delta / 2, best_bias)
    loss = Ceiling(walker.states, options.delta / 2, any_bias)  # H* says nothing about a policy's
    width, (least, most) = walker.high - walker.low, rewards
    series: dict[str, list[float]] = {"step": [0], "policy_low": [least], "optimal_high": [most]}
    for _ in check(walker, options.steps, best, loss):
        series["step"].append(walker.steps)
        series["policy_low"].append(max(walker.high - width * loss.gain, least))
        series["optimal_high"].append(min(walker.low + width * best.gain, most))
    return series


def _assumptions(options: BoundOptions, rewards: RewardRange) -> str:
    low, high = rewards
    known = [
        f"every reward lies between {low:g} and {high:g}",
        "the observation is the whole state, for the environment and for the policy",
    ]
    if options.states:
        known.append(f"at most {options.states:,} states can be reached")
    if options.horizon:
        known.append(
            f"every policy visits some one state within H = {options.horizon:,} steps with chance "
            f"p = {options.p:g}"
        )
    if options.span is not None:
        known.append(f"the optimal bias spans at most H* = {options.span:g} reward ranges")
    return f"The bound assumes that {'; that '.join(known[:-1])}; and that {known[-1]}."


def _shortfalls(walker: Walker, options: BoundOptions, is_vacuous: bool) -> list[str]:
    """What keeps the bound wide, and what would help."""
    notes, state, seen = [], walker.observations.element, list(walker.seen.values())
    if unseen := walker.states - len(seen):
        never = (_name(state(i)) for i in range(walker.observations.size) if i not in walker.seen)
        named = "" if options.states else f": {_some(never, unseen)}"
        advice = (
            " Any of them might hold the system for ever. If they are rare, more steps may find "
            "them. If you know that they cannot be reached, or only end an episode, give the "
            "number of the others as `states`. The paper's `horizon` and `p` would also do."
        )
        count = f"Of {walker.states:,} states, {unseen:,} never came up"
        notes.append(f"{count}{named}.{advice * (not options.horizon)}")
    usable = walker.usable()
    tries = walker.outcomes.evidence(usable.size).counts.reshape(usable.shape)
    rare = np.argwhere((usable & (tries < FIRST_TRIES))[: len(seen)])
    if len(rare):
        names = (
            f"action {_name(walker.actions.element(a))} in state {_name(state(seen[s].index))} "
            f"({tries[s, a] or 'never'})"
            for s, a in rare[np.argsort(tries[tuple(rare.T)], kind="stable")].tolist()
        )
        notes.append(
            f"Some actions were tried fewer than {FIRST_TRIES} times, so more steps would help: "
            f"{_some(names, len(rare))}."
        )
    if is_vacuous and not notes:
        notes.append(
            "Every state and action was reached. More steps or a narrower reward range would "
            "help, unless the policy really can be caught where it earns the least."
        )
    return notes


def _name(element: Any) -> str:
    return brief(element.tolist() if isinstance(element, np.ndarray) else element)


def _some(names: Iterator[str], count: int) -> str:
    rest = f" and {count - MOST_NAMED:,} more" * (count > MOST_NAMED)
    return ", ".join(itertools.islice(names, MOST_NAMED)) + rest


def _outwards(low: float, high: float) -> tuple[float, float]:
    """Rounded to three digits of their distance, so that what is printed is still true."""
    if low == high:
        return low, high
    unit = 10.0 ** (math.floor(math.log10(high - low)) - 2)
    return unit * math.floor(low / unit), unit * math.ceil(high / unit)
