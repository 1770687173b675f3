"""`olq.run`: one agent on one environment, from Python."""

import contextlib
import copy
import os
import warnings
from pathlib import Path
from typing import Any

import gymnasium

from olq_torch.agents.protocol import Agent
from olq_torch.agents.registry import agent_name
from olq_torch.core.options import check_seed
from olq_torch.envs.task import FLAT_REWARD_NOTE, describe_task
from olq_torch.runner.board import Board, agent_options
from olq_torch.runner.options import RunOptions
from olq_torch.runner.session import Result, Session

PathLike = str | os.PathLike[str]


def run(
    env: Any,
    agent: Agent,
    steps: int = 1_000_000,
    *,
    seed: int | None = None,
    log_dir: PathLike | None = None,
    **options: Any,
) -> Result:
    """Train `agent` on `env`, an environment or a vector of them, and measure it.

    `seed` seeds the environment, and is the agent's by default. With no seed given, an agent
    that has learned before carries on from where a built-in or file MDP was left. `options` are
    `objective`, `eval_every`, `eval_episodes` and `eval_steps`, as in a config.
    """
    settings = RunOptions.parse({"steps": steps, **options}, "run")
    task, done_before = describe_task(env, settings.objective), getattr(agent, "steps", 0)
    if FLAT_REWARD_NOTE in task.notes:
        warnings.warn(FLAT_REWARD_NOTE, stacklevel=2)
    carry_on = seed is None and done_before > 0
    seed = check_seed(getattr(agent, "seed", 0) if seed is None else seed)
    session = Session(agent, [env], task, settings, seed, lambda: _twin(env, settings), carry_on)
    if log_dir is None:
        for _ in session.run():
            pass
        return session.result()
    with Board(Path(log_dir), first_step=done_before + bool(done_before)) as board:
        board.describe({**agent_options(agent), "label": agent_name(agent), "seed": seed})
        logged = 0
        for _ in session.run():
            if session.steps < settings.steps:
                board.add(session.rows[logged:], done_before)
                logged = len(session.rows)
        result = session.result()
        board.add(result.rows[logged:], done_before)
    return result


def _twin(env: Any, settings: RunOptions) -> Any:
    """A separate environment to evaluate in."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        if hasattr(env, "env_fns"):
            return env.env_fns[0]()
        if env is env.unwrapped and env.spec:
            options = {k: v for k, v in env.spec.kwargs.items() if k not in _VECTOR_OPTIONS}
            return gymnasium.make(env.spec.id, **options)
        return None
    with contextlib.suppress(TypeError, ValueError, RuntimeError, copy.Error):
        return copy.deepcopy(env)
    return None if settings.eval_every else env  # after the last step, using it does no harm


_VECTOR_OPTIONS = ("num_envs", "vectorization_mode", "vector_kwargs", "wrappers")
