"""The objective of a run that states none: per step, if it has no time limit and no episode ends.

A trial before the run tells most environments apart. If an episode ends later after all, the
driver carries on per episode.
"""

import contextlib
import dataclasses

from olq_torch.envs import layers
from olq_torch.envs.spaces import is_bounded
from olq_torch.envs.task import Task
from olq_torch.runner.player import Player
from olq_torch.runner.scoring.chance import own_global_streams
from olq_torch.runner.scoring.policies import random_policy
from olq_torch.runner.scoring.streams import source_for
from olq_torch.runner.stage import Stage

LEAST_TRIAL, MOST_TRIAL = 2000, 20_000  # steps
PER_STEP_NOTE = "There is no time limit and no episode ended, so the objective is per-step."


def settle_objective(task: Task, player: Player, stage: Stage, steps: int) -> Task:
    if task.is_stated or task.model or layers.member_time_limit(stage.envs[0]):
        return task
    stage.try_copy(task)
    has_met_an_end = getattr(player.agent, "per_episode", False) is True
    if has_met_an_end or _ends_an_episode(task, stage, steps):
        return task
    return dataclasses.replace(task, objective="per-step")


def _ends_an_episode(task: Task, stage: Stage, steps: int) -> bool:
    """Under random play. The seed is fixed, so that all runs of an experiment agree."""
    if not is_bounded(stage.spaces[1]):
        return True  # no trial can be had, so the default stands
    at_random = random_policy(stage.spaces[1])
    # An error proves nothing here. If the run meets it too, it is raised there.
    with own_global_streams(0), contextlib.suppress(Exception), stage.for_trial() as envs:
        source = source_for(envs, task)
        source.start(0)
        is_itself = envs[0] is layers.without_onlookers(stage.envs[0])
        most = LEAST_TRIAL if is_itself else min(steps, MOST_TRIAL)
        for _ in range(max(LEAST_TRIAL, most // len(source.env_indices))):
            moves = source.play(at_random)
            if moves.terminated.any() or moves.truncated.any():
                return True
    return False
