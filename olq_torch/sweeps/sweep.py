"""Starting and resuming experiments: check everything, run what is unfinished, collect."""

import signal
import sys
import threading
import time
import warnings
from asyncio import CancelledError
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import groupby, product
from pathlib import Path
from typing import Any, NamedTuple

from olq_torch.agents.registry import AGENTS
from olq_torch.agents.saving import check_saveable
from olq_torch.core.errors import InputError
from olq_torch.runner.drivers import CompiledDriver
from olq_torch.sweeps.channel import WorkerChannel
from olq_torch.sweeps.config import Config, build_config
from olq_torch.sweeps.executors import (
    ClusterExecutor,
    LocalExecutor,
    available_cores,
    one_thread_each,
)
from olq_torch.sweeps.folder import Folder, check_unused, exclusive
from olq_torch.sweeps.means import Means
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.plan import Cell, plan
from olq_torch.sweeps.setup import make_session, resolve
from olq_torch.sweeps.stored_code import agent_code, approve, env_code
from olq_torch.sweeps.summary import collect
from olq_torch.sweeps.worker import Job, describe_failure, is_under_way

Progress = Callable[[int, int], None]  # steps done, steps in all
IN_FLIGHT = 2000  # jobs handed to an executor at one time


def tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Workers(NamedTuple):
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None
    warn: Callable[[str], None] = warnings.warn  # with what cannot wait for the report


class Interrupted(KeyboardInterrupt):
    """A signal stopped the sweep, and every run under way has saved."""

    def __init__(self, folder: Path, signal_number: int) -> None:
        super().__init__(f"Stopped and saved. Carry on with: olq resume {folder}")
        self.signal_number = signal_number


def start(
    config: Config, out: Path, workers: Workers, objects: OwnObjects | None = None
) -> dict[str, Any]:
    """Run an experiment into `out`. Returns what `summary.json` holds."""
    check_unused(out)
    folder, cells = Folder(out.resolve(), config, objects=objects or OwnObjects()), plan(config)
    with one_thread_each(), closing(_executor(workers)) as executor:
        compiled = _dry_run(folder, cells, config.steps)
        with exclusive(out), closing(WorkerChannel.open(out)) as channel:
            executor.prepare(channel, all(compiled.values()))
            folder.create(cells)
            return _finish(folder, cells, compiled, executor, channel, workers)


def resume(
    path: Path,
    steps: Any,
    workers: Workers,
    objects: OwnObjects | None = None,
    trusted: Iterable[str] = (),
) -> dict[str, Any]:
    """Finish the experiment in `path`, extending it to `steps` if that is given.

    `trusted` is code that the caller has named too, and that may therefore lie anywhere.
    """
    Folder.open(path)  # before the lock, which would create the folder
    with exclusive(path), one_thread_each(), closing(_executor(workers)) as executor:
        folder = Folder.open(path.resolve())
        folder.objects = objects or folder.objects
        old, cells = folder.config, plan(folder.config)
        new = build_config(old.model_dump(), settings={} if steps is None else {"steps": steps})
        if new.steps < old.steps:
            raise InputError(f"--steps can only extend this run, which has {old.steps:,} steps.")
        to_run = [
            cell
            for cell in cells
            if any(folder.finished_steps(cell, seed) != new.steps for seed in new.seeds)
        ]
        folder.approved.update(trusted)
        for cell in to_run:
            approve(folder, [*agent_code(folder, cell).values(), *env_code(folder, cell)], tell)
        compiled = _dry_run(folder, to_run, new.steps)
        with closing(WorkerChannel.open(path)) as channel:
            executor.prepare(channel, all(compiled.values()))
            if new.steps > old.steps:
                folder.config = new
                folder.save_config()
            return _finish(folder, cells, compiled, executor, channel, workers)


def _executor(workers: Workers) -> Any:
    if workers.jobs is not None and workers.jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {workers.jobs}.")
    if workers.scheduler:
        return ClusterExecutor(workers.scheduler)
    return LocalExecutor(workers.jobs or available_cores())


def _dry_run(folder: Folder, cells: list[Cell], steps: int) -> dict[str, bool]:
    """Set up each cell once, so that mistakes show before any work. Says which are compiled."""
    compiled = {}
    folder.objects.collect([cell.env for cell in cells], [cell.agent for cell in cells])
    for cell in cells:
        try:
            session = make_session(folder, cell, folder.config.seeds[0])
            folder.resolved[cell.path] = resolve(folder, cell, session.player)
        except InputError as error:
            raise InputError(f"{cell.label} on {cell.env_label}: {error}") from None
        planned_for = session.player.options.get("total_steps")
        if steps > folder.config.steps and planned_for and steps > planned_for:
            raise InputError(
                f"{cell.label} cannot be extended: T = {planned_for:,} is part of its constants. "
                "Start a new run."
            )
        if cell.agent["name"] not in AGENTS:
            check_saveable(session.player.agent.state_dict())
        compiled[cell.path] = isinstance(session.driver, CompiledDriver)
    folder.objects.pack()
    return compiled


@contextmanager
def _stopping_on_signals(channel: WorkerChannel) -> Iterator[list[int]]:
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        channel.stop()

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _finish(
    folder: Folder,
    cells: list[Cell],
    compiled: dict[str, bool],
    executor: Any,
    channel: WorkerChannel,
    workers: Workers,
) -> dict[str, Any]:
    steps = folder.config.steps
    runs: list[tuple[int, Cell]] = []
    # On each environment the learners take turns, so that all of them show in TensorBoard early.
    # Rules go first, since the gains over them wait for their scores.
    for _, group in groupby(cells, key=lambda cell: cell.env_label):
        runs += product(folder.config.seeds, sorted(group, key=lambda cell: not cell.is_rule))
    waiting = deque(
        Job(number, folder, cell, seed, channel)
        for number, (seed, cell) in enumerate(runs)
        if not folder.is_finished(cell, seed)
    )
    running: dict[Any, Job] = {}
    errors: dict[tuple[str, int], str] = {}
    means, warned = Means(folder, cells), set[str]()
    with _stopping_on_signals(channel) as signals:
        while running or (waiting and channel.is_open()):
            while waiting and len(running) < IN_FLIGHT and channel.is_open():
                job = waiting.popleft()
                running[executor.submit(job, compiled[job.cell.path])] = job
            time.sleep(0.05)
            for future, job in list(running.items()):
                if future.done():
                    channel.forget(running.pop(future).number)
                    means.refresh([job.cell])
                    if error := _error_of(future):
                        errors[job.cell.path, job.seed] = describe_failure(error)
                elif not channel.is_open() and not is_under_way(job):
                    running.pop(future)  # no worker has it, so there is no save to wait for
                    future.cancel()
            under_way = channel.steps_by_job()
            means.refresh(job.cell for job in running.values() if job.number in under_way)
            for warning in set(channel.take_warnings()) - warned:
                warned.add(warning)
                workers.warn(warning)
            if progress := workers.progress:
                done = (len(runs) - len(waiting) - len(running)) * steps + sum(under_way.values())
                progress(done, len(runs) * steps)
    if not channel.is_open():
        raise Interrupted(folder.path, signals[0] if signals else signal.SIGTERM)
    means.write_all()
    return collect(folder, cells, errors)


def _error_of(future: Any) -> BaseException | None:
    """A failure that the worker could not record itself: a full disk, a crash, a lost cluster."""
    try:
        future.result()
    except (Exception, CancelledError) as error:
        return error
    return None
