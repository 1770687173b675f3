"""Where runs are carried out: threads, local processes, or a Dask cluster."""

import ast
import functools
import multiprocessing
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from olq_torch.core.errors import InputError
from olq_torch.sweeps.beacon import Beacon
from olq_torch.sweeps.worker import Job, run_lock, work

CONNECT_SECONDS = 3
_STARTING = threading.Lock()


def available_cores() -> int:
    """The cores that this process may use, which under SLURM is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Keeps a run to one core, and its sums in one order wherever it is carried out."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)


class LocalExecutor:
    """Compiled runs release the GIL, so threads will do. Any other run gets its own process."""

    def __init__(self, jobs: int) -> None:
        self._threads = ThreadPoolExecutor(jobs)

    def check(self, beacon: Beacon) -> None:
        pass

    def submit(self, job: Job, compiled: bool) -> Any:
        return self._threads.submit(work if compiled else _supervise, job)

    def close(self) -> None:
        self._threads.shutdown()


class ClusterExecutor:
    """Dask gives a lost worker's run to another, which finds the checkpoint."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install the extra `cluster`.") from None
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler at {address}: {error}.") from None

    def check(self, beacon: Beacon) -> None:
        answers = self._client.run(os.path.exists, str(beacon.path))
        if blind := [worker for worker, sees in answers.items() if not sees]:
            raise InputError(
                f"The worker {blind[0]} cannot see the output folder {beacon.path.parents[1]}. "
                "Choose an --out that every worker shares."
            )
        if not answers:
            warnings.warn("The scheduler has no workers yet. Waiting for some.", stacklevel=2)

    def submit(self, job: Job, compiled: bool) -> Any:
        # Wrapped, because Dask looks inside tuples for more tasks.
        return self._client.submit(
            functools.partial(_work_alone, job), key=f"olq-{job.beacon.path.name}-{job.number}"
        )

    def close(self) -> None:
        self._client.close()


def _work_alone(job: Job) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    work(job)


def _supervise(job: Job) -> None:
    if not job.beacon.is_lit():
        return
    process = _context().Process(target=_work_as_child, args=(job,))
    with _importable_main():
        process.start()
    while process.is_alive():
        process.join(0.05)
        if not job.beacon.is_lit() and not job.beacon.has_started(job.number):
            process.kill()  # still starting up, with nothing to save
    if job.beacon.has_started(job.number):
        # SIGTERM also ends the fork server, and a child that is still saving then seems dead.
        with run_lock(job):
            pass
    if process.exitcode and job.beacon.is_lit():
        raise ChildProcessError(f"its process ended with code {process.exitcode}")


@contextmanager
def _importable_main() -> Iterator[None]:
    """A new process imports the main script. Hide one that is no file, or would run all again."""
    main = sys.modules["__main__"]
    with _STARTING:
        names: dict[str, Any] = {
            name: vars(main)[name] for name in ("__file__", "__spec__") if name in vars(main)
        }
        if not _runs_under_guard(main):
            vars(main).update(dict.fromkeys(names))
        try:
            yield
        finally:
            vars(main).update(names)


def _runs_under_guard(main: Any) -> bool:
    """Whether the script is now at a line within its `if __name__ == "__main__":`."""
    stack = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident or 0])
    lines = [line for frame, line in stack if frame.f_globals is vars(main)]
    try:
        script = ast.parse(Path(getattr(main, "__file__", None) or "").read_bytes())
    except (OSError, SyntaxError, ValueError):
        return False
    return any(
        node.body[0].lineno <= line <= (node.body[-1].end_lineno or 0)
        for node in ast.walk(script)
        if isinstance(node, ast.If) and _is_guard(node.test)
        for line in lines
    )


def _is_guard(test: ast.expr) -> bool:
    if isinstance(test, ast.BoolOp) and isinstance(test.op, ast.And):
        return any(map(_is_guard, test.values))
    return ast.unparse(test) in ("__name__ == '__main__'", "'__main__' == __name__")


@functools.cache
def _context() -> Any:
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    # Imported once, in the server. A torch optimiser imports _dynamo, which takes seconds.
    context.set_forkserver_preload([__name__, "olq_torch.deep.agents.olq", "torch._dynamo"])
    return context


def _work_as_child(job: Job) -> None:
    # Terminals and SLURM signal every process of a job, and each must live to save.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: job.beacon.stop())
    threading.Thread(target=_stop_when_orphaned, args=(job.beacon,), daemon=True).start()
    _work_alone(job)


def _stop_when_orphaned(beacon: Beacon) -> None:
    parent: Any = multiprocessing.parent_process()
    wait([parent.sentinel])
    beacon.stop()
