"""What a run shows in TensorBoard as it goes.

Its rows are the same wherever it runs. What depends on the clock is written here and nowhere else:
its speed, extra points while it is slow, and as many histograms and pictures as it can afford.
"""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from olq_torch.core.options import plain_options
from olq_torch.runner import pictures
from olq_torch.runner.board import SPEED_TAG, Board, as_typed, read_events
from olq_torch.runner.points import Row, Smoother
from olq_torch.runner.result import Result
from olq_torch.runner.session import Session

QUIET_SECONDS = 10.0  # the longest wait for a point
HISTOGRAMS, PICTURES = 40, 5  # in a run, at the most
AFFORDABLE = 0.02  # their share of the time


class Logbook:
    """`before` has the `step` and the regrets at which earlier runs of this agent left off."""

    def __init__(
        self, board: Board, session: Session, config: Mapping[str, Any], before: Row | None = None
    ) -> None:
        self._board, self._session, self._before = board, session, before or {}
        self._offset = int(self._before.get("step", 0))
        self._rows_shown, self._has_charts = 0, False
        self._last_point = session.steps, session.seconds, time.monotonic()
        self._histograms_at = self._pictures_at = session.steps
        self._seconds_on_extras = 0.0
        self._smooth = Smoother()
        self._describe(config)
        self._show_new_rows()  # those of a checkpoint

    def update(self) -> None:
        """Call whenever the session yields."""
        session = self._session
        if session.is_over:
            return
        if self._show_new_rows():
            self._finish_point()
        elif time.monotonic() - self._last_point[2] >= QUIET_SECONDS:
            self._show(session.measure())
            self._finish_point()

    def finish(self, result: Result) -> None:
        self._show_new_rows()
        self._show(result.rows[-1])
        self._finish_point(is_last=True)
        if result.notes:
            notes = "\n\n".join(map(as_typed, result.notes))
            self._board.add_text("notes", self._offset + result.steps, notes)

    def _describe(self, config: Mapping[str, Any]) -> None:
        """`config` names the run, and has the options of its `env` and its `agent`, if known."""
        session = self._session
        agent = plain_options({**config.get("agent", {}), **session.player.options})
        run = {
            **config.get("run", {}),
            **dict(session.options),
            "objective": session.task.objective,
        }
        run = {key: x for key, x in run.items() if isinstance(x, str | int | float)}
        env = plain_options(config.get("env", {}))
        names = {"label": config["label"], "seed": session.seed}
        self._board.add_hyperparameters(
            {
                **{key: x for key, x in agent.items() if key != "name"},
                **{f"env.{key}": x for key, x in env.items() if key != "name"},
                **run,
                **names,
                "agent": agent.get("name", session.player.name),
                "env": config.get("env_label"),
            }
        )
        sections = {"": names | run, "[env]": env, "[agent]": agent}
        lines = [
            line
            for heading, values in sections.items()
            if values
            for line in (heading, *_assignments(values), "")
        ]
        self._board.add_text("config", self._offset, "\n".join(f"    {line}" for line in lines))

    def _show_new_rows(self) -> bool:
        """All but the run's last, which `finish` has in full."""
        session, shown = self._session, self._rows_shown
        for row in session.rows[shown:]:
            if not (session.is_over and row["step"] == session.steps):
                self._show(row)
                self._rows_shown += 1
        return self._rows_shown > shown

    def _show(self, row: Row) -> None:
        if not self._has_charts:
            self._lay_out_charts(row)
        carried = {name: row[name] + x for name, x in self._before.items() if name in row}
        self._board.add([self._smooth(row) | carried])

    def _lay_out_charts(self, row: Row) -> None:
        charts = {}
        if "optimal_gain" in row:
            charts["Reward per step, beside the optimal gain"] = "reward/.*"
        if "q/head_1" in row:
            charts["Q of each head"] = "value/q_head_.*"
        if charts:
            self._board.add_charts(charts)
        self._has_charts = True

    def _finish_point(self, is_last: bool = False) -> None:
        session, (steps, seconds, _) = self._session, self._last_point
        began, step = time.monotonic(), self._offset + session.steps
        if session.steps > steps:
            speed = (session.steps - steps) / max(session.seconds - seconds, 1e-9)
            self._board.add([{"step": step, SPEED_TAG: speed}])
        can_afford = self._seconds_on_extras <= 0.05 + AFFORDABLE * session.seconds
        if is_last or (can_afford and self._is_due(self._histograms_at, HISTOGRAMS)):
            self._histograms_at = session.steps
            for name, values in session.player.histograms().items():
                self._board.add_histogram(f"spread/{name}", step, values)
        if is_last or (can_afford and self._is_due(self._pictures_at, PICTURES)):
            self._pictures_at = session.steps
            self._draw(step)
        self._seconds_on_extras += time.monotonic() - began
        self._last_point = session.steps, session.seconds, time.monotonic()

    def _is_due(self, last: int, times: int) -> bool:
        return (self._session.steps - last) * times >= self._session.options.steps

    def _draw(self, step: int) -> None:
        session = self._session
        model, optimum = session.task.model, session.task.optimum
        if not model or not optimum or session.driver.objection():
            return
        visits, is_wrong = session.driver.tracker.by_pair()[0], ~optimum.is_best
        self._board.add_picture(
            "table/visits", step, pictures.visits_picture(model, visits, is_wrong)
        )
        if session.player.lists_policy:
            png = pictures.policy_picture(model, visits, session.player.agent.policy(), is_wrong)
            self._board.add_picture("table/policy", step, png)


def events_to_keep(folder: Path, until: int) -> list[Any]:
    """What an earlier attempt showed up to a checkpoint, and the checkpoint's rows do not hold."""

    def is_extra(value: Any) -> bool:
        return value.tag == SPEED_TAG or value.WhichOneof("value") in ("histo", "image")

    return [e for e in read_events(folder) if e.step <= until and is_extra(e.summary.value[0])]


def _assignments(values: Mapping[str, Any]) -> list[str]:
    return [
        f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in values.items() if x is not None
    ]
