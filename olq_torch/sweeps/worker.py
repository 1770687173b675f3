"""Carrying one run of a sweep from its last checkpoint to its end."""

import json
import threading
import time
import traceback
from typing import Any, NamedTuple

import filelock

from olq_torch.agents.registry import make_agent
from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.envs.factory import make_env
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.task import Task, describe_task
from olq_torch.mdp.table import write_policy
from olq_torch.runner.board import Board, agent_options
from olq_torch.runner.session import Session
from olq_torch.sweeps.beacon import Beacon
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell

POLL_SECONDS = 0.2
_BUILDING = threading.Lock()
_LATEST: dict[tuple[str, str], tuple[Any, Task]] = {}


class Job(NamedTuple):
    number: int
    folder: Folder
    cell: Cell
    seed: int
    beacon: Beacon


def make_session(folder: Folder, cell: Cell, seed: int) -> Session:
    spec, config = folder.env_spec(cell), folder.config
    first, task = _shared((folder.identity, repr(cell.env)), spec, config.objective)

    def new_env() -> Any:
        is_ours = type(first) is FiniteMDPEnv
        return FiniteMDPEnv(first.model, first.objective) if is_ours else _make(spec)

    options = dict(cell.agent)
    agent = make_agent(
        options.pop("name"), first.observation_space, first.action_space, seed, **options
    )
    return Session(agent, [new_env() for _ in range(config.envs)], task, config, seed, new_env)


def work(job: Job) -> None:
    """Leaves a result, an error or, if told to stop, a checkpoint."""
    folder, cell, seed = job.folder, job.cell, job.seed
    if not (folder.path / "config.json").exists():
        raise InputError(f"This worker cannot see the output folder {folder.path}.")
    folder.run_path(cell, seed).mkdir(parents=True, exist_ok=True)
    lock = run_lock(job)
    while job.beacon.is_lit():
        try:  # a worker thought to be lost may still be saving this run
            with lock.acquire(timeout=POLL_SECONDS):
                return None if folder.is_finished(cell, seed) else _attempt(job)
        except filelock.Timeout:
            continue


def run_lock(job: Job) -> filelock.BaseFileLock:
    return filelock.FileLock(job.folder.run_path(job.cell, job.seed) / ".lock")


def describe_failure(error: BaseException) -> str:
    expected = isinstance(error, InputError | DivergenceError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _attempt(job: Job) -> None:
    session = None
    try:
        session = make_session(job.folder, job.cell, job.seed)
        _complete(job, session)
    except Exception as error:  # one run's failure must not cost the others
        where = f" (after step {session.steps:,})" if session and "step" not in str(error) else ""
        rows = session.rows if session else []
        failure = {"error": describe_failure(error) + where, "traceback": traceback.format_exc()}
        job.folder.record(job.cell, job.seed, **failure, rows=rows)


def _complete(job: Job, session: Session) -> None:
    folder, cell, seed = job.folder, job.cell, job.seed
    path = folder.run_path(cell, seed)
    checkpoints = Checkpoints(path)
    if saved := checkpoints.load():
        session.load_state_dict(saved)
    del saved
    if checkpoints.damaged:
        session.driver.notes.append(
            "A checkpoint was damaged, so the run went on from an earlier point."
        )
    identity = {
        "label": cell.label,
        "env": cell.env_label,
        "agent": cell.agent["name"],
        "seed": seed,
    }

    # The events are written afresh from the checkpoint's rows, so each step is there once.
    with Board(path, replace=True) as board:
        board.describe({**cell.agent, **agent_options(session.agent), **identity, "name": None})
        if not _learn(job, session, checkpoints, board):
            return
        result = session.result()
        board.add(result.rows[-1:])
    if session.task.model and hasattr(session.agent, "policy"):
        write_policy(path / "policy.csv", session.task.model, session.agent.policy())
    options = json.loads(json.dumps(agent_options(session.agent), default=str))
    summary = {**result.summary(), **identity, "swept": cell.swept, "options": options}
    folder.record(cell, seed, summary=summary, rows=result.rows)


def _learn(job: Job, session: Session, checkpoints: Checkpoints, board: Board) -> bool:
    """Returns whether the run reached its end. Either way it leaves a checkpoint."""
    config, logged = job.folder.config, 0
    saved_at, polled_at = time.monotonic(), 0.0

    def log() -> int:
        rows = [row for row in session.rows[logged:] if row["step"] < config.steps]
        board.add(rows)
        return logged + len(rows)

    try:
        for _ in session.run():
            now = time.monotonic()
            if now - polled_at >= POLL_SECONDS:
                logged, polled_at = log(), now
                job.beacon.report(job.number, session.steps)
                if not job.beacon.is_lit():
                    break
            if now - saved_at >= config.checkpoint_seconds and session.steps < config.steps:
                checkpoints.save(session.steps, session.state_dict())
                saved_at = time.monotonic()
    finally:
        log()
    checkpoints.save(session.steps, session.state_dict())
    return session.steps == config.steps


def _make(spec: dict[str, Any]) -> Any:
    return make_env(spec["name"], **{key: value for key, value in spec.items() if key != "name"})


def _shared(key: tuple[str, str], spec: dict[str, Any], objective: str | None) -> tuple[Any, Task]:
    """An environment and its solved task, made once for all the runs that follow one another."""
    with _BUILDING:
        if key not in _LATEST:
            env = _make(spec)
            task = describe_task(env, objective)
            _ = task.optimum
            _LATEST.clear()
            _LATEST[key] = env, task
        return _LATEST[key]
