"""Where runs are carried out: threads, local processes, or a Dask cluster."""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import forkserver
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from olq_torch.core.errors import InputError
from olq_torch.sweeps.channel import WorkerChannel
from olq_torch.sweeps.worker import Job, run_lock, work

CONNECT_SECONDS = 3
_STARTING = threading.Lock()


def available_cores() -> int:
    """The cores that this process may use, which under SLURM is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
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

    def prepare(self, channel: WorkerChannel, all_compiled: bool) -> None:
        if not all_compiled and _context().get_start_method() == "forkserver":
            # The server imports from its working directory first, and ours may be a run folder.
            with contextlib.chdir(Path(__file__).parents[2]):
                forkserver.ensure_running()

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

    def prepare(self, channel: WorkerChannel, all_compiled: bool) -> None:
        answers = self._client.run(os.path.exists, str(channel.path))
        if blind := [worker for worker, sees in answers.items() if not sees]:
            raise InputError(
                f"The worker {blind[0]} cannot see the output folder {channel.path.parents[1]}. "
                "Choose an --out that every worker shares."
            )
        if not answers:
            warnings.warn("The scheduler has no workers yet. Waiting for some.", stacklevel=2)

    def submit(self, job: Job, compiled: bool) -> Any:
        # Wrapped, because Dask looks inside tuples for more tasks.
        return self._client.submit(
            functools.partial(_work_alone, job), key=f"olq-{job.channel.path.name}-{job.number}"
        )

    def close(self) -> None:
        self._client.close()


def _work_alone(job: Job) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    work(job)


def _supervise(job: Job) -> None:
    if not job.channel.is_open():
        return
    process = _context().Process(target=_work_as_child, args=(job,))
    with _hidden_main():
        process.start()
    while process.is_alive():
        process.join(0.05)
        if not job.channel.is_open() and not job.channel.has_started(job.number):
            process.kill()  # still starting up, with nothing to save
    if job.channel.has_started(job.number):
        # SIGTERM also ends the fork server, and a child that is still saving then seems dead.
        with run_lock(job):
            pass
    if process.exitcode and job.channel.is_open():
        raise ChildProcessError(f"its process ended with code {process.exitcode}")


@contextlib.contextmanager
def _hidden_main() -> Iterator[None]:
    """Keep a new process from running the main script again. Its objects travel by cloudpickle."""
    with _STARTING:
        main = vars(sys.modules["__main__"])
        names: dict[str, Any] = {
            name: main[name] for name in ("__file__", "__spec__") if name in main
        }
        main.update(dict.fromkeys(names))
        try:
            yield
        finally:
            main.update(names)


@functools.cache
def _context() -> Any:
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "olq_torch.sweeps.preload"])
    return context


def _work_as_child(job: Job) -> None:
    # Terminals and SLURM signal every process of a job, and each must live to save.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: job.channel.stop())
    threading.Thread(target=_stop_when_orphaned, args=(job.channel,), daemon=True).start()
    _work_alone(job)


def _stop_when_orphaned(channel: WorkerChannel) -> None:
    parent: Any = multiprocessing.parent_process()
    wait([parent.sentinel])
    channel.stop()
