"""TensorBoard event files."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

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
    "average_reward": "reward/average",
    "eval_gain": "reward/greedy",
    "optimal_gain": "reward/optimal",
}
_BOOKKEEPING = ("step", "total_reward", "total_return", "episodes")


class Board:
    """One TensorBoard run. Points from `first_step` on that an earlier file holds are purged."""

    def __init__(self, folder: Path, first_step: int = 0, replace: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("events.out.tfevents.*.olq") if replace else ():
            old.unlink()
        self._file = (folder / f"events.out.tfevents.{time.time_ns()}.olq").open("wb")
        self._records = RecordWriter(self._file)
        self._write(file_version="brain.Event:2")
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def describe(self, hyperparameters: Mapping[str, Any]) -> None:
        """Fill in the run's row of the hyperparameter table, and lay out the custom charts."""
        shown = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in hyperparameters.items()
            if value is not None
        }
        self._write(summary=hparams_pb(shown, trial_id=" ".join(self._trial_name(shown))))
        lines = layout_pb2.MultilineChartContent(tag=["reward/.*"])
        chart = layout_pb2.Chart(title="Average reward beside the optimal gain", multiline=lines)
        layout = layout_pb2.Layout(category=[layout_pb2.Category(title="reward", chart=[chart])])
        charts = {
            "tag": "custom_scalars__config__",
            "tensor": make_tensor_proto(layout.SerializeToString()),
            "metadata": {"plugin_data": {"plugin_name": "custom_scalars"}},
        }
        self._write(summary={"value": [charts]})

    def add(self, rows: Iterable[Mapping[str, float]], offset: int = 0) -> None:
        for row in rows:
            values = [
                {
                    "tag": TAGS.get(name, name if "/" in name else f"signals/{name}"),
                    "simple_value": x,
                }
                for name, x in row.items()
                if name not in _BOOKKEEPING
            ]
            self._write(step=offset + int(row["step"]), summary={"value": values})
        self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @staticmethod
    def _trial_name(shown: Mapping[str, Any]) -> list[str]:
        return [str(shown[key]) for key in ("label", "seed", "env") if key in shown]

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def agent_options(agent: Any) -> dict[str, Any]:
    """An agent's options as resolved, if it shows them."""
    options = getattr(agent, "options", None)
    return options.model_dump() if hasattr(options, "model_dump") and options else {}
