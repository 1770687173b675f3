"""Checkpoints of format 1, brought up to the current format.

They lack masks and episodes' ages, which only the environments can tell. So this one migration
builds on the runner, and only a sweep that resumes imports it.
"""

from typing import Any

import numpy as np
import torch

from olq_torch.envs import calls, layers
from olq_torch.envs.regret_tracker import (
    EPISODE_RETURNS,
    EPISODE_STEPS,
    EPISODES,
    EXTRA_GAP_REGRET,
    EXTRA_REGRET,
    REWARD,
    RegretTracker,
)
from olq_torch.envs.snapshot import freeze, restore, thaw
from olq_torch.envs.spaces import Indexer
from olq_torch.envs.task import Task
from olq_torch.runner.masks import Masks
from olq_torch.runner.vector_steps import Move

UNCOUNTED = "The release that began this run counted its steps against no model, or another one."
TIME_LIMIT_NOTE = (
    "This run was begun by a release that left the time limit out of regret. The points up to "
    "step {:,} stand as they were. Later ones count the limit from the start, with the regret of "
    "those steps standing in for their gap regret."
)


def upgrade(state: dict[str, Any], task: Task, envs: list[Any], same_model: bool) -> dict[str, Any]:
    """`same_model`: whether the environment has the same model each time that it is made."""
    old, tracker = state["driver"], RegretTracker(task, len(envs))
    driver = {"steps": old["steps"], "notes": list(old["notes"]), "distrust": ""}
    counts, (reward, open_return, returns, episodes) = tracker.counts, old["totals"].tolist()
    if "position" in old:  # it ran in the compiled loop
        counts.state[0], counts.age[0] = old["position"].tolist()
        counts.open_return[0] = open_return
        driver |= {"rng": int(old["rng"]), "envs": [None]}
    else:
        driver |= _python_position(old, task, envs, tracker)
    counts.totals[[REWARD, EPISODE_RETURNS, EPISODES]] = reward, returns, episodes
    counts.totals[EPISODE_STEPS] = old["steps"] - counts.age.sum()

    if not task.model or not same_model or old["visits"].shape != counts.visits.shape:
        counts.state[:] = 0
        driver["distrust"] = UNCOUNTED if task.model else ""
    else:
        counts.visits[:], counts.starts[:] = old["visits"].numpy(), old["restarts"].numpy()
        if "position" not in old:  # there, an episode under way was taken off where it stood
            np.add.at(counts.starts, counts.state, 1)
        if task.limit_in_force and task.optimum:
            begun = np.flatnonzero(task.model.start)
            owed = task.model.start[begun] @ task.optimum.values[begun]
            counts.starts[:], counts.totals[EXTRA_REGRET] = 0, owed * (episodes + len(envs))
            counts.totals[EXTRA_GAP_REGRET] = tracker.regrets()["regret"]
            driver["notes"].append(TIME_LIMIT_NOTE.format(old["steps"]))
    driver["counts"] = {name: torch.from_numpy(x.copy()) for name, x in tracker.arrays().items()}
    return {**state, "driver": driver, "model": None, "kept_until": old["steps"]}


def _python_position(
    old: dict[str, Any], task: Task, envs: list[Any], tracker: RegretTracker
) -> dict[str, Any]:
    counts, saved, masks = tracker.counts, old["source"]["envs"], Masks(task, envs)
    observations = thaw(old["source"]["observations"])
    counts.open_return[:] = old["returns"].numpy()
    for env_index, (env, snapshot) in enumerate(zip(envs, saved, strict=True)):
        if snapshot is not None:
            calls.reset(env, seed=0)
            restore(env, snapshot)
            counts.age[env_index] = max(
                getattr(x, "_elapsed_steps", 0) or 0 for x in layers.layers(env)
            )

    waiting, standing = [], list(observations)
    for moved in (Move(*fields) for fields in thaw(old["waiting"])):
        i = moved.env_index
        standing[i] = moved.observation  # the counts are a step behind this environment
        counts.age[i] = max((counts.age[i] or (counts.time_limit if moved.truncated else 0)) - 1, 0)
        waiting.append(
            moved._replace(
                played=moved.action,
                next_mask=masks.read(moved.next_observation, {}),
                restart_mask=None if moved.restart is None else masks.read(moved.restart, {}),
            )
        )
    if task.model:
        counts.state[:] = list(map(Indexer(envs[0].observation_space).index, standing))
    position = [observations, [masks.read(x, {}) for x in observations], list(map(tuple, waiting))]
    return {"envs": saved, "position": freeze(position), "extremes": old["extremes"].tolist()}
