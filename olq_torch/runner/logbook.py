"""What a run shows in TensorBoard as it goes.

Its rows are the same wherever it runs. What depends on the clock is written here and nowhere else:
its speed, extra points while it is slow, and as many histograms and pictures as it can afford.
"""

import functools
import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from torch.utils.tensorboard import summary

from olq_torch.core.options import plain_options
from olq_torch.mdp.solving.episodic import episode_length
from olq_torch.runner.board import SPEED_TAG, Board, as_typed, is_point
from olq_torch.runner.pictures import draw_tables
from olq_torch.runner.points import Row, Smoother
from olq_torch.runner.result import Result
from olq_torch.runner.session import Session

QUIET_SECONDS = 10.0  # the longest wait for a point
HISTOGRAMS, PICTURES = 40, 5  # in a run, at the most
AFFORDABLE = 0.02  # their share of the time
BINS = 30


class Logbook:
    """`config` names the run, and has the options of its `env` and its `agent`, if known.

    `before` has the `step` and the regrets at which earlier runs of this agent left off.
    `replaced` are the events of an earlier attempt at this run, which has now been resumed.
    """

    def __init__(
        self,
        board: Board,
        session: Session,
        config: Mapping[str, Any],
        before: Row | None = None,
        replaced: Sequence[Any] = (),
    ) -> None:
        self._board, self._session, self._before = board, session, before or {}
        self._offset = int(self._before.get("step", 0))
        self._rows_shown, self._has_charts = 0, False
        self._last_point = session.steps, session.seconds, time.monotonic()
        self._histograms_at = self._pictures_at = session.steps
        self._seconds_on_extras = 0.0
        self._smooth, self._rewards = Smoother(), set[float]()
        self._describe(config)
        # Points are written again from the checkpoint's rows, with the times that they had.
        self._wall_times: dict[float, float] = {}
        for event in (event for event in replaced if event.step <= session.steps):
            if is_point(event):
                self._wall_times[event.step] = event.wall_time
            elif not event.summary.value[0].HasField("metadata"):  # speed, histogram or picture
                board.add_summary(event.summary, event.step, event.wall_time)
        self._show_new_rows()

    def update(self) -> None:
        """Call whenever the session yields."""
        session = self._session
        if session.is_over:
            return
        if self._show_new_rows():
            self._show_extras()
        elif time.monotonic() - self._last_point[2] >= QUIET_SECONDS:
            self._show(session.measure())
            self._show_extras()

    def finish(self, result: Result) -> None:
        self._show_new_rows()
        self._show(result.rows[-1])
        self._show_extras(is_last=True)
        if result.notes:
            notes = "\n\n".join(map(as_typed, result.notes))
            self._board.add_summary(text_pb("notes", notes), self._offset + result.steps)

    def _describe(self, config: Mapping[str, Any]) -> None:
        """Write the run's options as text, and as its row of the HParams table."""
        session = self._session
        agent = plain_options({**config.get("agent", {}), **session.player.options})
        env = plain_options(config.get("env", {}))
        run = {"label": config["label"], "seed": session.seed, **config.get("run", {})}
        run |= {key: x for key, x in session.options if isinstance(x, str | int | float)}
        run["objective"] = session.task.objective
        lines = []
        for heading, values in {"": run, "[env]": env, "[agent]": agent}.items():
            lines += [heading, *_assignments(values), ""] if values else []
        self._board.add_summary(
            text_pb("config", "\n".join(f"    {x}" for x in lines)), self._offset
        )

        columns = agent | {f"env.{key}": x for key, x in env.items()} | run
        columns |= {"agent": agent.get("name", session.player.name), "env": config.get("env_label")}
        row = {
            key: x if isinstance(x, int | float) else str(x)
            for key, x in columns.items()
            if x is not None and key not in ("name", "env.name")
        }
        name = " ".join(str(row[key]) for key in ("label", "seed", "env") if key in row)
        # TensorBoard averages rows that share a name, so each gets its own.
        self._board.add_summary(hparams_pb(row, trial_id=f"{name} #{fingerprint(row)}"))

    def _show_new_rows(self) -> bool:
        """All but the run's last, which `finish` has in full. Returns whether there were any."""
        session, shown = self._session, self._rows_shown
        for row in session.rows[shown:]:
            if not (session.is_over and row["step"] == session.steps):
                self._show(row)
                self._rows_shown += 1
        return self._rows_shown > shown

    def _show(self, row: Row) -> None:
        carried = {name: row[name] + x for name, x in self._before.items() if name in row}
        row = self._smooth(row) | carried
        # Many episodic tasks pay the same at every step, as CartPole does.
        if self._session.task.per_episode and len(self._rewards) < 2:
            self._rewards.add(round(row["average_reward"], 9))
            if len(self._rewards) < 2:
                del row["average_reward"]
        if "episode_length" in row and self._has_fixed_length:
            del row["episode_length"]
        if not self._has_charts:
            self._lay_out_charts(row)
        self._board.add([row], self._wall_times)

    @functools.cached_property
    def _has_fixed_length(self) -> bool:
        model = self._session.task.model
        return bool(model and episode_length(model))

    def _lay_out_charts(self, row: Row) -> None:
        """Under Custom Scalars, each chart has all the tags that fit its pattern."""
        charts = {}
        if "optimal_gain" in row:
            charts["Reward per step, beside the optimal gain"] = ["Multiline", ["reward/.*"]]
        if "q/head_1" in row:
            charts["Q of each head"] = ["Multiline", ["value/q_head_.*"]]
        if charts:
            self._board.add_summary(summary.custom_scalars({"together": charts}))
        self._has_charts = True

    def _show_extras(self, is_last: bool = False) -> None:
        session, (steps, seconds, _) = self._session, self._last_point
        began, step = time.monotonic(), self._offset + session.steps
        if session.steps > steps:
            speed = (session.steps - steps) / max(session.seconds - seconds, 1e-9)
            self._board.add([{"step": step, SPEED_TAG: speed}])
        can_afford = self._seconds_on_extras <= 0.05 + AFFORDABLE * session.seconds
        if is_last or (can_afford and self._is_due(self._histograms_at, HISTOGRAMS)):
            self._histograms_at = session.steps
            for name, values in session.player.histograms().items():
                if len(finite := np.asarray(values, np.float64)[np.isfinite(values)]):
                    self._board.add_summary(_histogram(f"spread/{name}", finite), step)
        if is_last or (can_afford and self._is_due(self._pictures_at, PICTURES)):
            self._pictures_at = session.steps
            for name, pixels in draw_tables(session):
                picture = summary.image(f"table/{name}", pixels, dataformats="HWC")
                self._board.add_summary(picture, step)
        self._seconds_on_extras += time.monotonic() - began
        self._last_point = session.steps, session.seconds, time.monotonic()

    def _is_due(self, last: int, times: int) -> bool:
        return (self._session.steps - last) * times >= self._session.options.steps


def fingerprint(values: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:8]


def _histogram(tag: str, values: np.ndarray) -> Any:
    low, high = values.min(), values.max()
    edges = np.linspace(low, high + 1e-6 * (abs(high) or 1.0), BINS + 1)  # all may be equal
    return summary.histogram(tag, values, edges)


def _assignments(values: Mapping[str, Any]) -> list[str]:
    return [
        f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in values.items() if x is not None
    ]
