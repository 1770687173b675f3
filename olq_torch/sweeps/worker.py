"""Carrying one run of a sweep from its last checkpoint to its end."""

import time
import traceback
from typing import Any, NamedTuple

import filelock

from olq_torch.agents.saving import require_own_parts
from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.core.options import plain_options
from olq_torch.mdp.policy_file import write_policy
from olq_torch.runner.board import Board, read_events
from olq_torch.runner.logbook import Logbook
from olq_torch.runner.session import Session
from olq_torch.sweeps.breakdown import break_down
from olq_torch.sweeps.channel import WorkerChannel
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.evaluations import describe_evaluation
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell
from olq_torch.sweeps.setup import env_spec, make_session

POLL_SECONDS = 0.2
DAMAGE_NOTE = "A checkpoint was damaged, so the run went on from an earlier point."


class Job(NamedTuple):
    number: int
    folder: Folder
    cell: Cell
    seed: int
    channel: WorkerChannel


def work(job: Job) -> None:
    """Leaves a result, an error or, if told to stop, a checkpoint."""
    folder, cell, seed = job.folder, job.cell, job.seed
    if not (folder.path / "config.json").exists():
        raise InputError(f"This worker cannot see the output folder {folder.path}.")
    folder.run_path(cell, seed).mkdir(parents=True, exist_ok=True)
    lock = run_lock(job)
    while job.channel.is_open():
        try:  # a worker thought to be lost may still be saving this run
            with lock.acquire(timeout=POLL_SECONDS):
                return None if folder.is_finished(cell, seed) else _attempt(job)
        except filelock.Timeout:
            continue


def run_lock(job: Job) -> filelock.BaseFileLock:
    return filelock.FileLock(job.folder.run_path(job.cell, job.seed) / ".lock")


def is_under_way(job: Job) -> bool:
    """Whether a living worker has this run. A dead one leaves its files, but not its lock."""
    if not job.channel.has_started(job.number):
        return False
    try:
        with run_lock(job).acquire(timeout=0):
            return False
    except filelock.Timeout:
        return True


def describe_failure(error: BaseException) -> str:
    expected = isinstance(error, InputError | DivergenceError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _attempt(job: Job) -> None:
    session = None
    try:
        finished = job.folder.finished_steps(job.cell, job.seed)
        checkpoints = Checkpoints(job.folder.run_path(job.cell, job.seed), finished)
        session = _resumed_session(job, checkpoints.load())
        if checkpoints.damaged:
            session.driver.events.append(DAMAGE_NOTE)
        _complete(job, session, checkpoints)
    except Exception as error:  # one run's failure must not cost the others
        where = f" (after step {session.steps:,})" if session and "step" not in str(error) else ""
        failure = {"error": describe_failure(error) + where, "traceback": traceback.format_exc()}
        kept = job.folder.outcome(job.cell, job.seed) or {}
        if "summary" not in kept:  # finished results stay until new ones replace them
            kept = {"rows": session.rows if session else []}
        job.folder.record(job.cell, job.seed, **kept | failure)


def _resumed_session(job: Job, saved: dict[str, Any] | None) -> Session:
    if saved:  # it may name no code beyond what the config does
        require_own_parts({}, saved["agent"], job.folder.stored(job.cell)["agent"])
    return make_session(job.folder, job.cell, job.seed, saved)


def _complete(job: Job, session: Session, checkpoints: Checkpoints) -> None:
    folder, cell, seed = job.folder, job.cell, job.seed
    path, model, player = folder.run_path(cell, seed), session.task.model, session.player
    config = {
        "label": cell.label,
        "env_label": cell.env_label,
        "agent": cell.agent,
        "env": env_spec(folder, cell),
    }
    # The events are written afresh from the checkpoint's rows, so each step is there once.
    replaced = list(read_events(path))
    with Board(path, replace=True) as board:
        logbook = Logbook(board, session, config, replaced=replaced)
        if not _learn(job, session, checkpoints, logbook):
            return
        result = session.result()
        logbook.finish(result)

    policy = None
    if model and player.lists_policy:
        policy = player.agent.policy()
        write_policy(path / "policy.csv", model, policy, session.driver.tracker.by_pair()[0])
    summary = result.summary() | {
        "label": cell.label,
        "env": cell.env_label,
        "agent": cell.agent["name"],
        "time_limit": session.task.limit_in_force,
        "swept": cell.swept,
        "options": plain_options(player.options),
    }
    details = {"breakdown": break_down(session, policy), "evaluation": describe_evaluation(session)}
    folder.record(cell, seed, summary=summary, rows=result.rows, **details)
    checkpoints.drop_all_but_two()


def _learn(job: Job, session: Session, checkpoints: Checkpoints, logbook: Logbook) -> bool:
    """Returns whether the run reached its end. Either way it leaves a checkpoint."""
    polled_at, has_warned = 0.0, False
    for _ in session.run():
        logbook.update()
        if session.warning and not has_warned:
            job.channel.warn(job.number, session.warning)
            has_warned = True
        now = time.monotonic()
        if now - polled_at >= POLL_SECONDS:
            job.channel.report(job.number, session.steps)
            polled_at = now
            if not job.channel.is_open():
                break
        if checkpoints.is_due(job.folder.config.checkpoint_seconds) and not session.is_over:
            checkpoints.save(session)
    checkpoints.save(session)
    return session.is_over
