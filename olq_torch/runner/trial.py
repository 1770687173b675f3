"""What a trial before the run shows: whether episodes end, and whether steps have durations.

With no objective stated, a run is per step if it has no time limit and no episode ends. If one
ends later after all, the driver carries on per episode.
"""

import contextlib
from dataclasses import replace

from olq_torch.envs import layers
from olq_torch.envs.task import Task
from olq_torch.runner.durations import USUAL_KEY
from olq_torch.runner.global_streams import own_global_streams
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.scoring.policies import random_policy
from olq_torch.runner.scoring.streams import source_for
from olq_torch.runner.stage import Stage

LEAST_TRIAL, MOST_TRIAL = 2000, 20_000  # steps
PER_STEP_NOTE = "There is no time limit and no episode ended, so the objective is per-step."


def settle_task(task: Task, player: Player, stage: Stage, options: RunOptions) -> Task:
    task = replace(task, duration=options.duration or None)
    has_own_key = task.duration not in (None, USUAL_KEY)  # which is of use only per step
    if not task.is_stated and has_own_key:
        task = replace(task, objective="per-step", is_stated=True)
    elif not (task.is_stated or task.model or layers.member_time_limit(stage.envs[0])):
        stage.try_copy(task)
        has_met_an_end = getattr(player.agent, "per_episode", False) is True
        if not (has_met_an_end or _ends_an_episode(task, stage, options.steps)):
            task = replace(task, objective="per-step")
    if task.duration and not task.per_episode and (has_own_key or _has_durations(task, stage)):
        task = task.timed()
    player.check_fit(task)
    return task


def _ends_an_episode(task: Task, stage: Stage, steps: int) -> bool:
    """Under random play. The seed is fixed, so that all runs of an experiment agree."""
    at_random = random_policy(stage.spaces[1])
    # An error proves nothing here. If the run meets it too, it is raised there.
    with own_global_streams(0), contextlib.suppress(Exception):
        spare = stage.spare_env()
        source = source_for(
            [layers.without_recorders(stage.envs[0]) if spare is None else spare], task
        )
        source.start(0)
        most = LEAST_TRIAL if spare is None else min(steps, MOST_TRIAL)
        for _ in range(max(LEAST_TRIAL, most // len(source.env_indices))):
            moves = source.play(at_random)
            if moves.terminated.any() or moves.truncated.any():
                return True
    return False


def _has_durations(task: Task, stage: Stage) -> bool:
    """By one step in a spare environment. Where there is none, the run's first step will tell."""
    outer = layers.layers(stage.envs[0])
    if layers.steps_by_known_code(outer[-1]) and all(type(x) in layers.INERT for x in outer[:-1]):
        return False
    stage.try_copy(task)
    with own_global_streams(0), contextlib.suppress(Exception):
        if (spare := stage.spare_env()) is not None:
            source = source_for([spare], replace(task, objective="per-episode"))
            source.start(0)
            source.play(random_policy(stage.spaces[1]))
            return bool(source.clock.is_timed or source.clock.fault)
    return False
