"""What a step is, and what termination, a time limit and a restart mean under each objective.

Per episode, nothing follows a termination. A time-out also ends the episode and its return, but a
learner, which is not told the time, still counts on what would have followed.

Per step, play never ends: a termination and the restart after it are one ordinary transition. A
time limit is no part of a model, so it is lifted where regret is measured against one.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numba.extending import register_jitable

from olq_torch.core.errors import DivergenceError, InputError, brief

Objective = Literal["per-step", "per-episode"]
OBJECTIVES = ("per-step", "per-episode")


class Step(NamedTuple):
    """A transition as learners see it: the arguments of `Agent.update`, and where it came from."""

    observation: Any
    action: Any
    reward: float
    next_observation: Any
    terminated: bool = False
    truncated: bool = False
    next_mask: np.ndarray | None = None
    lane: int = 0  # which of several environments


GOES_ON, RESTARTS, TERMINATES, TIMES_OUT = range(4)  # the last two end an episode


@register_jitable
def ending(per_episode: bool, terminated: bool, truncated: bool) -> int:
    """What an environment's two flags mean. The compiled loop and the Python one both ask here."""
    if terminated:
        return TERMINATES if per_episode else RESTARTS
    return TIMES_OUT if truncated else GOES_ON


def has_time_outs(per_episode: bool, has_model: bool) -> bool:
    return per_episode or not has_model


def through_restart(step: Step, restart: Any, mask: np.ndarray | None) -> Step:
    """Per step, a termination and the restart after it are one ordinary transition."""
    return step._replace(
        next_observation=restart, next_mask=mask, terminated=False, truncated=False
    )


def finite_reward(reward: Any, step: int) -> float:
    """`reward` as a float. An array or a tensor of one number will do."""
    try:
        number = float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError, RuntimeError):
        if isinstance(reward, list | tuple) and len(reward) == 1:
            return finite_reward(reward[0], step)
        raise InputError(f"The reward at step {step} is {brief(reward)}, not one number.") from None
    if not math.isfinite(number):
        raise DivergenceError(f"The reward at step {step} is {str(number).replace('nan', 'NaN')}.")
    return number


def read_mask(mask: Any, actions: int, may_be_empty: bool = False) -> np.ndarray | None:
    """A copy of `mask` as [A] booleans. Only a state that ends an episode may lack all actions."""
    if mask is None:
        return None
    try:
        flags = np.asarray(mask.cpu() if hasattr(mask, "cpu") else mask).reshape(actions)
        allowed = flags.astype(bool)
        if flags.dtype != bool and (allowed != flags).any():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"A mask is 0 or 1 for each of the {actions} actions, not {brief(mask)}."
        ) from None
    if allowed.any():
        return allowed
    if not may_be_empty:
        raise InputError("The mask allows no action, although the episode goes on.")
    return None
