"""What a step is, and what termination, a time limit and a restart mean under each objective.

Per episode, nothing follows a termination. A time-out also ends the episode and its return, but a
learner, which is not told the time, still counts on what would have followed.

Per step, play never ends: a termination and the restart after it are one ordinary transition. A
time limit is no part of a model, so it is lifted where regret is measured against one.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numba.extending import register_jitable

from olq_torch.core.errors import DivergenceError, InputError, brief
from olq_torch.envs import batches
from olq_torch.envs.masks import replace_masks, split_masks, stack_masks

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
    env_index: int = 0  # which of several environments
    duration: float = 1.0


class Steps(NamedTuple):
    """Several transitions: each field of `Step` as a batch, of arrays or else of tensors.

    Masks are as in `envs.masks`, or None if no copy has one.
    """

    observations: batches.Batch
    actions: batches.Batch
    rewards: Any
    next_observations: batches.Batch
    terminated: Any
    truncated: Any
    next_masks: Any
    env_indices: np.ndarray
    is_step: Any = None  # for tensors, which keep their shape: false where there is no transition
    durations: Any = None  # None if every step takes one unit of time

    @classmethod
    def of(cls, steps: Sequence[Step]) -> Self:
        columns: Any = Step(*zip(*steps, strict=True))
        is_timed = any(duration != 1 for duration in columns.duration)
        return cls(
            observations=columns.observation,
            actions=columns.action,
            rewards=np.array(columns.reward, np.float64),
            next_observations=columns.next_observation,
            terminated=np.array(columns.terminated, np.bool_),
            truncated=np.array(columns.truncated, np.bool_),
            next_masks=stack_masks(columns.next_mask),
            env_indices=np.array(columns.env_index, np.int64),
            durations=np.array(columns.duration, np.float64) if is_timed else None,
        )

    def one_by_one(self) -> list[Step]:
        return list(
            map(
                Step,
                batches.listed(self.observations),
                batches.listed(self.actions),
                self.rewards.tolist(),
                batches.listed(self.next_observations),
                self.terminated.tolist(),
                self.truncated.tolist(),
                split_masks(self.next_masks, len(self.env_indices)),
                self.env_indices.tolist(),
                [1.0] * len(self.rewards) if self.durations is None else self.durations.tolist(),
            )
        )


def part_of(columns: Any, part: slice | np.ndarray) -> Any:
    """Some rows of a NamedTuple of batches, such as `Steps`."""
    if isinstance(part, slice):
        return columns._make(None if x is None else x[part] for x in columns)
    return columns._make(None if x is None else batches.select(x, part) for x in columns)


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


def through_restarts(steps: Steps, restarts: batches.Batch, masks: np.ndarray | None) -> Steps:
    """`through_restart` for those of `steps` that terminated."""
    ended = steps.terminated.nonzero()[0]
    if not len(ended):
        return steps
    restarts = batches.select(restarts, ended)
    return steps._replace(
        next_observations=batches.replace(steps.next_observations, ended, restarts),
        next_masks=replace_masks(steps.next_masks, ended, masks),
        terminated=np.zeros_like(steps.terminated),
        truncated=steps.truncated & ~steps.terminated,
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
