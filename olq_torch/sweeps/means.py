"""Each learner's mean over seeds in TensorBoard, kept up to date while the experiment runs."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from olq_torch.runner.board import Board
from olq_torch.runner.points import Row, Smoother
from olq_torch.sweeps.channel import WorkerChannel
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell
from olq_torch.sweeps.worker import Job

REFRESH_SECONDS = 2.0
AFFORDABLE = 0.01  # the share of the time that refreshing may take


class LiveMeans:
    def __init__(self, folder: Folder, channel: WorkerChannel) -> None:
        self._folder, self._channel = folder, channel
        self._stale: dict[str, Cell] = {}
        self._due = time.monotonic() + REFRESH_SECONDS

    def note_finished(self, job: Job) -> None:
        self._stale[job.cell.path] = job.cell

    def refresh(self, running: Iterable[Job]) -> None:
        if time.monotonic() < self._due or len(self._folder.config.seeds) < 2:
            return
        began, live = time.thread_time(), {}
        for job in running:
            if rows := self._channel.rows(job.number):
                self._stale[job.cell.path], live[job.cell.path, job.seed] = job.cell, rows
        for path, cell in self._stale.items():
            runs = [
                live.get((path, seed)) or self._finished_rows(cell, seed)
                for seed in self._folder.config.seeds
            ]
            with contextlib.suppress(OSError):  # it is only for show
                write_mean(self._folder, cell, runs)
        self._stale.clear()
        wait = max(REFRESH_SECONDS, (time.thread_time() - began) / AFFORDABLE)
        self._due = time.monotonic() + wait

    def _finished_rows(self, cell: Cell, seed: int) -> list[Row]:
        outcome = self._folder.outcome(cell, seed) or {}
        is_finished = outcome.get("summary", {}).get("steps") == self._folder.config.steps
        return outcome["rows"] if is_finished else []


def write_mean(folder: Folder, cell: Cell, runs: Sequence[Sequence[Row]]) -> None:
    with Board(folder.mean_path(cell), replace=True) as board:
        board.add(_mean_rows(runs))


def _mean_rows(runs: Sequence[Sequence[Row]]) -> Iterator[Row]:
    """At each step, over the seeds that have got that far. `seeds` says how many they are."""
    at_step = defaultdict(list)
    for row in (row for rows in runs for row in map(Smoother(), rows)):
        at_step[row["step"]].append(row)
    for step, rows in sorted(at_step.items()):
        names = dict.fromkeys(name for row in rows for name in row)
        values = {name: [row[name] for row in rows if name in row] for name in names}
        means = {name: sum(xs) / len(xs) for name, xs in values.items()}
        yield means | {"step": step, "seeds": len(rows)}
