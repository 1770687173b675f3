"""TensorBoard event files: writing each kind of entry, and reading them back."""

import hashlib
import html
import json
import os
import re
import struct
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

# TensorBoard sorts groups by name, and these names put what matters first.
TAGS = {
    "gap_regret": "regret/gap",
    "regret": "regret/total",
    "episode_return": "return/episode",
    "eval_return": "return/greedy",
    "episode_length": "return/episode_length",
    "average_reward": "reward/average",
    "smoothed_reward": "reward/smoothed",
    "eval_gain": "reward/greedy",
    "optimal_gain": "reward/optimal",
}
SPEED_TAG = "speed/steps_per_second"
BINS = 30
GRACE_SECONDS = 120  # for a running TensorBoard to move on from a file that was replaced
_BOOKKEEPING = ("step", "total_reward", "total_return", "total_length", "episodes")
_FILES = "events.out.tfevents.*.olq"


def tag_of(name: str) -> str:
    if name.startswith("q/"):
        return f"value/q_{name[2:]}"
    return TAGS.get(name, name if "/" in name else f"signals/{name}")


class Board:
    """One TensorBoard run. Points from `first_step` on that an earlier file holds are purged."""

    def __init__(self, folder: Path, first_step: int = 0, replace: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob(_FILES) if replace else ():
            _retire(old)
        self._file = (folder / _FILES.replace("*", str(time.time_ns()))).open("wb")
        self._records = RecordWriter(self._file)
        self._write(file_version="brain.Event:2")
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add(self, rows: Iterable[Mapping[str, float]], offset: int = 0) -> None:
        for row in rows:
            values = [
                {"tag": tag_of(name), "simple_value": x}
                for name, x in row.items()
                if name not in _BOOKKEEPING
            ]
            self._write(step=offset + int(row["step"]), summary={"value": values})
        self._file.flush()

    def add_histogram(self, tag: str, step: int, values: Any) -> None:
        values = np.asarray(values, np.float64).ravel()
        if not len(values := values[np.isfinite(values)]):
            return
        low, high = values.min(), values.max()
        edges = np.linspace(low, high + 1e-6 * (abs(high) or 1.0), BINS + 1)
        histogram = {
            "min": low,
            "max": high,
            "num": len(values),
            "sum": values.sum(),
            "sum_squares": values @ values,
            "bucket_limit": edges[1:].tolist(),
            "bucket": np.histogram(values, edges)[0].tolist(),
        }
        self._write(step=step, summary={"value": [{"tag": tag, "histo": histogram}]})

    def add_picture(self, tag: str, step: int, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = {"width": width, "height": height, "colorspace": 3, "encoded_image_string": png}
        self._write(step=step, summary={"value": [{"tag": tag, "image": image}]})

    def add_text(self, tag: str, step: int, markdown: str) -> None:
        self._add_for_plugin("text", tag, markdown.encode(), step)

    def add_hyperparameters(self, values: Mapping[str, Any]) -> None:
        """The run's row of the HParams table. TensorBoard averages rows that share a name."""
        shown = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in values.items()
            if value is not None
        }
        name = " ".join(str(shown[key]) for key in ("label", "seed", "env") if key in shown)
        self._write(summary=hparams_pb(shown, trial_id=f"{name} #{fingerprint(shown)}"))

    def add_charts(self, patterns: Mapping[str, str]) -> None:
        """For each title, a chart under Custom Scalars of all tags that fit the pattern."""
        charts = [
            layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=[tags]))
            for title, tags in patterns.items()
        ]
        layout = layout_pb2.Layout(category=[layout_pb2.Category(title="together", chart=charts)])
        self._add_for_plugin(
            "custom_scalars", "custom_scalars__config__", layout.SerializeToString()
        )

    def add_events(self, events: Sequence[Any]) -> None:
        for event in events:
            self._records.write(event.SerializeToString())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _add_for_plugin(self, plugin: str, tag: str, content: bytes, step: int = 0) -> None:
        metadata = {"plugin_data": {"plugin_name": plugin}}
        value = {"tag": tag, "tensor": make_tensor_proto(content), "metadata": metadata}
        self._write(step=step, summary={"value": [value]})

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())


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


def fingerprint(values: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:8]


def read_events(folder: Path) -> Iterator[Any]:
    """The events that have a summary, up to any that a crash cut short."""
    for path in sorted(folder.glob(_FILES)):
        data, start = path.read_bytes(), 0
        while start + 12 <= len(data):  # a length and its checksum, the event, and its checksum
            end = start + 12 + struct.unpack_from("<Q", data, start)[0]
            try:
                event = Event.FromString(data[start + 12 : end])
            except DecodeError:
                break
            if end + 4 <= len(data) and event.summary.value:
                yield event
            start = end + 4
