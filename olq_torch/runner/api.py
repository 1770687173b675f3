"""`olq.run`: one agent on one environment, from Python."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tensorboard.plugins.text.summary_v2 import text_pb

from olq_torch.agents.protocol import Agent
from olq_torch.core.errors import InputError, brief
from olq_torch.core.files import local_path
from olq_torch.core.options import check_seed
from olq_torch.envs.task import FLAT_REWARD_NOTE, describe_task
from olq_torch.runner.board import Board
from olq_torch.runner.log_folder import AUTHOR_TAG, author, find_log_folder
from olq_torch.runner.logbook import Logbook
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.result import Result
from olq_torch.runner.session import Callback, Session
from olq_torch.runner.stage import Stage, in_training
from olq_torch.runner.trial import settle_task


def run(
    env: Any,
    agent: Agent,
    steps: int = 1_000_000,
    *,
    seed: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    eval_env: Callable[[], Any] | None = None,
    **options: Any,
) -> Result:
    """Train `agent` on `env`, an environment or a vector of them, and measure it.

    `seed` seeds the environment, and is the agent's by default. With no seed given, an agent
    that has learned before carries on from where a built-in or file MDP was left.

    `callback(agent, row)` is called at each logged point with the dict of measures. Numbers that
    it adds are logged, and returning True ends the run there. `eval_env` makes the environment in
    which the greedy policy is played. `options` are as in a config: `objective`, `action_mask`,
    `duration`, `restarts`, `log_every`, `eval_every`, `eval_episodes`, `eval_steps`,
    `final_eval_steps` and `eval_envs`.
    """
    settings, player = RunOptions.parse({"steps": steps, **options}, "run"), Player(agent)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of (agent, row), not {brief(callback)}.")
    folder = None if log_dir is None else local_path(log_dir)
    task = describe_task(env, player.objective(settings.objective), settings.action_mask)
    stage = Stage([env], own=eval_env)
    task = settle_task(task, player, stage, settings)
    if FLAT_REWARD_NOTE in task.notes:
        warnings.warn(FLAT_REWARD_NOTE, stacklevel=2)
    session = Session(
        player,
        [env],
        task,
        settings,
        check_seed((player.seed or 0) if seed is None else seed),
        stage=stage,
        callback=callback,
        carry_on=seed is None and bool(player.steps),
    )
    with in_training(env):
        if folder is not None:
            result = _run_with_log(session, env, folder)
        else:
            for _ in _with_warning(session):
                pass
            result = session.result()
    if session.evaluator.failure:
        warnings.warn(session.evaluator.failure, stacklevel=2)
    return result


def _with_warning(session: Session) -> Iterator[None]:
    has_warned = False
    for _ in session.run():
        if session.warning and not has_warned:
            warnings.warn(session.warning, stacklevel=3)
            has_warned = True
        yield


def _run_with_log(session: Session, env: Any, log_dir: Path) -> Result:
    folder, before = find_log_folder(log_dir, session.player)
    first_step, spec = int(before["step"]), getattr(env, "spec", None)
    config = {
        "label": session.player.name,
        "env": {"name": spec.id, **spec.kwargs} if spec else {},
        "env_label": spec.id if spec else None,
        "run": {"folder": os.fspath(folder)},  # tells apart runs that differ in what we cannot see
    }
    with Board(folder, first_step=first_step + bool(first_step)) as board:
        board.add_summary(text_pb(AUTHOR_TAG, author(session.player)), first_step)
        logbook = Logbook(board, session, config, before)
        for _ in _with_warning(session):
            logbook.update()
        result = session.result()
        logbook.finish(result)
    if folder == log_dir:
        return result
    moved = f"{log_dir} holds another agent's run, so this one is logged in {folder}."
    return dataclasses.replace(result, notes=[*result.notes, moved])
