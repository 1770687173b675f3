"""Each learner's mean over seeds in TensorBoard, and its gain over each rule.

They are worked out from the seeds' own event files, which have the wall times.
"""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from statistics import fmean

from olq_torch.runner.board import TAGS, TIMED_TAGS, Board, is_point, read_events
from olq_torch.runner.points import Row
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell

REFRESH_SECONDS = 2.0
AFFORDABLE = 0.01  # the share of the time that refreshing may take
# The group of a gain's tag, by the tag of the greedy score. A run's first is its objective.
_GROUPS = {
    TIMED_TAGS["eval_gain"]: "gain_per_unit_of_time",
    TAGS["eval_gain"]: "gain",
    TAGS["eval_return"]: "gain",
}

Points = dict[int, Row]  # by step: each tag's value, and the `wall_time`


class Means:
    def __init__(self, folder: Folder, cells: Sequence[Cell]) -> None:
        self._folder, self._cells = folder, cells if folder.config.has_means else []
        self._rules = [cell for cell in cells if cell.is_rule]
        self._stale: set[str] = set()
        self._due = time.monotonic() + REFRESH_SECONDS

    def refresh(self, changed: Iterable[Cell]) -> None:
        """Note the cells whose runs have moved, and write their means if it is time to."""
        self._stale.update(cell.path for cell in changed)
        if time.monotonic() < self._due:
            return
        began = time.thread_time()
        for cell in self._cells:
            if any(source.path in self._stale for source in (cell, *self._rivals(cell))):
                with contextlib.suppress(OSError):  # it is only for show
                    self._write(cell)
        self._stale.clear()
        wait = max(REFRESH_SECONDS, (time.thread_time() - began) / AFFORDABLE)
        self._due = time.monotonic() + wait

    def write_all(self) -> None:
        for cell in self._cells:
            self._write(cell)

    def _rivals(self, cell: Cell) -> list[Cell]:
        return [] if cell.is_rule else [x for x in self._rules if x.env_label == cell.env_label]

    def _write(self, cell: Cell) -> None:
        folder, runs = self._folder, []
        for seed in folder.config.seeds:
            runs.append(points := _read_points(folder.run_path(cell, seed)))
            for rule in self._rivals(cell):
                name = PurePosixPath(rule.path).name
                _add_gain(points, name, _read_points(folder.run_path(rule, seed)))
        if not (rows := list(_mean_rows(runs))):
            return
        if all(row["seeds"] == len(runs) for row in rows):
            rows = [{name: x for name, x in row.items() if name != "seeds"} for row in rows]
        with Board(folder.mean_path(cell), replace=True) as board:
            board.add(rows, wall_times={row["step"]: row.pop("wall_time") for row in rows})


def _read_points(path: Path) -> Points:
    return {
        event.step: {x.tag: x.simple_value for x in event.summary.value}
        | {"wall_time": event.wall_time}
        for event in filter(is_point, read_events(path))
    }


def _add_gain(points: Points, name: str, rule: Points) -> None:
    """Runs with one seed are evaluated on the same random numbers, so their scores pair up."""
    for step in points.keys() & rule.keys():
        for greedy in [x for x in _GROUPS if x in points[step] and x in rule[step]][:1]:
            gain = points[step][greedy] - rule[step][greedy]
            points[step][f"{_GROUPS[greedy]}/over_{name}"] = gain


def _mean_rows(runs: Sequence[Points]) -> Iterator[Row]:
    """At each step, over the seeds that have got that far. `seeds` says how many they are."""
    ends = [max(points, default=0) for points in runs]
    for step in sorted(set().union(*runs)):
        rows = [points[step] for points in runs if step in points]
        if len(rows) < sum(end >= step for end in ends):
            continue  # an extra point of one slow run
        values = defaultdict(list)
        for name, x in (item for row in rows for item in row.items()):
            values[name].append(x)
        yield {name: fmean(xs) for name, xs in values.items()} | {"step": step, "seeds": len(rows)}
