"""Running from Python: one agent, a whole experiment, or an agent that was trained before."""

import contextlib
import copy
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium

from olq_torch.agents.protocol import Agent
from olq_torch.agents.registry import agent_name
from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import check_seed
from olq_torch.envs.task import FLAT_REWARD_NOTE, describe_task
from olq_torch.experiment import sweep
from olq_torch.experiment.board import Board, agent_options
from olq_torch.experiment.checkpoints import Checkpoints
from olq_torch.experiment.config import RunOptions, build_config, read_config
from olq_torch.experiment.folder import Folder
from olq_torch.experiment.plan import plan
from olq_torch.experiment.session import Result, Session
from olq_torch.experiment.worker import make_session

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


def run_experiment(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """`olq run` from Python. Returns what `summary.json` holds, failures included.

    `config` is a TOML file, the name of a shipped one, or the same content as a dict.
    """
    from olq_torch.experiment.report import write_report  # Matplotlib is slow to import

    raw = config if isinstance(config, Mapping) else read_config(config)
    summary = sweep.start(build_config(raw), Path(out), sweep.Workers(jobs, scheduler))
    write_report([Path(out)], Path(out))
    return summary


def load_agent(
    folder: PathLike, label: str | None = None, seed: int | None = None, env: str | None = None
) -> Any:
    """An agent from an experiment's latest checkpoint: the first that fits what is given."""
    experiment = Folder.open(Path(folder))
    cells = plan(experiment.config)
    for kind, wanted, field in (("environment", env, "env_label"), ("label", label, "label")):
        known = {getattr(cell, field) for cell in cells}
        if wanted is not None and wanted not in known:
            raise unknown(kind, wanted, known)
        cells = [cell for cell in cells if wanted in (None, getattr(cell, field))]
    seed = experiment.config.seeds[0] if seed is None else check_seed(seed)
    state = Checkpoints(experiment.run_path(cells[0], seed)).load()
    if state is None:
        raise InputError(f"{experiment.run_path(cells[0], seed)} has no usable checkpoint.")
    agent = make_session(experiment, cells[0], seed).agent
    agent.load_state_dict(state["agent"])
    return agent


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
