"""TensorBoard event files: writing entries, and reading them back."""

import html
import os
import re
import struct
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter

from olq_torch.runner.points import TOTALS, Row

# TensorBoard sorts groups by name, and these names put what matters first.
TAGS = {
    "gap_regret": "regret/gap",
    "regret": "regret/total",
    "episode_return": "return/episode",
    "eval_return": "return/greedy",
    "episode_length": "return/episode_length",
    "average_reward": "reward/average",
    "eval_gain": "reward/greedy",
    "optimal_gain": "reward/optimal",
}
TIMED_TAGS = {  # where steps have durations
    "average_reward": "reward_per_unit_of_time/average",
    "eval_gain": "reward_per_unit_of_time/greedy",
    "gain": "signals/gain_per_unit_of_time",
}
SPEED_TAG = "speed/steps_per_second"
GRACE_SECONDS = 120  # for a running TensorBoard to move on from a file that was replaced
_FILES = "events.out.tfevents.*.olq"


def tag_of(name: str, is_timed: bool = False) -> str:
    if is_timed and name in TIMED_TAGS:
        return TIMED_TAGS[name]
    if name.startswith("q/"):
        return f"value/q_{name[2:]}"
    return TAGS.get(name, name if "/" in name else f"signals/{name}")


class Board:
    """One TensorBoard run. Points from `first_step` on that an earlier file holds are purged.

    SummaryWriter does not fit: it takes 2 ms for a point, which is more than a short tabular run
    does, and its file names sort only by the second, so an open board could miss the latest file.
    """

    def __init__(self, folder: Path, first_step: int = 0, replace: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob(_FILES) if replace else ():
            _retire(old)
        self._file = (folder / _FILES.replace("*", str(time.time_ns()))).open("wb")
        self._records = RecordWriter(self._file)
        self._write(Event(file_version="brain.Event:2"))
        self._write(Event(step=first_step, session_log=SessionLog(status=SessionLog.START)))

    def add(self, rows: Iterable[Row], wall_times: Mapping[float, float] | None = None) -> None:
        """A point for each row. `wall_times` has, by step, those that were measured earlier."""
        for row in rows:
            values = [
                {"tag": tag_of(name, "total_time" in row), "simple_value": x}
                for name, x in row.items()
                if name not in TOTALS
            ]
            self.add_summary({"value": values}, row["step"], (wall_times or {}).get(row["step"]))

    def add_summary(self, summary: Any, step: float = 0, wall_time: float | None = None) -> None:
        """An entry of any kind, as `torch.utils.tensorboard.summary` makes them."""
        self._write(Event(summary=summary, step=int(step), wall_time=wall_time))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _write(self, event: Any) -> None:
        event.wall_time = event.wall_time or time.time()
        self._records.write(event.SerializeToString())
        self._file.flush()


def _retire(path: Path) -> None:
    """Empty a file now, and delete it later: TensorBoard never leaves one that has vanished."""
    status = path.stat()
    if status.st_size:
        os.truncate(path, 0)
    elif time.time() - status.st_mtime > GRACE_SECONDS:
        path.unlink()


def as_typed(text: str) -> str:
    """Markdown that shows `text` unchanged, as one paragraph."""
    text = html.escape(" ".join(text.splitlines()).strip(), quote=False)
    text = re.sub(r"[\\`*\[\]]|(?<![^\W_])_|_(?![^\W_])|^[#+-]", r"\\\g<0>", text)
    return re.sub(r"^(\d+)\.", r"\1\\.", text)  # or it would begin a list


def read_events(folder: Path) -> Iterator[Any]:
    """The events that have a summary, up to any that is only partly written."""
    for path in sorted(folder.glob(_FILES)):
        data, start = path.read_bytes(), 0
        while start + 12 <= len(data):  # a length and its checksum, the event, and its checksum
            end = start + 12 + struct.unpack_from("<Q", data, start)[0]
            try:
                event = Event.FromString(data[start + 12 : end])
            except DecodeError:
                break
            if end + 4 <= len(data) and event.HasField("summary"):
                yield event
            start = end + 4


def is_point(event: Any) -> bool:
    """Whether an event is one of a run's points, and not its speed, a picture or the like."""
    return all(x.HasField("simple_value") and x.tag != SPEED_TAG for x in event.summary.value)
