"""One run: an agent on a task, measured at its points as it goes."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
import torch

from olq_torch.agents.saving import state_to_write
from olq_torch.core.errors import InputError, brief
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import layers
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.snapshot import freeze
from olq_torch.envs.space_files import describe_space
from olq_torch.envs.task import Task
from olq_torch.envs.trust.models import signature
from olq_torch.runner.built_in_source import BuiltInSource
from olq_torch.runner.drivers import CHANGED_MODEL, CompiledDriver, Driver, PythonDriver
from olq_torch.runner.evaluation import Evaluator
from olq_torch.runner.global_streams import global_marks, workers_draw_globally
from olq_torch.runner.on_device import TensorDriver
from olq_torch.runner.options import RunOptions
from olq_torch.runner.player import Player
from olq_torch.runner.points import Row, Schedule, with_windows
from olq_torch.runner.result import Result
from olq_torch.runner.sources import EnvSource, Source, VectorSource, env_seed
from olq_torch.runner.stage import Stage
from olq_torch.runner.trial import PER_STEP_NOTE

Callback = Callable[[Any, dict[str, Any]], Any]
CHUNK_SECONDS = 0.1  # compiled code cannot be interrupted, so it runs in short stretches
_FROM_THE_MODEL = ("regret", "gap_regret", "optimal_gain")

LEAST_PATIENCE, MOST_PATIENCE = 100, 2000  # steps of a copy, before a lack of episodes is odd
_PER_STEP = (
    'If this system never stops, the objective "per-step" is probably meant: give '
    '--objective per-step, or objective="per-step" in Python.'
)
NO_EPISODE_WARNING = f"No episode has ended so far, and the objective is per-episode. {_PER_STEP}"
NO_EPISODE_NOTE = f"No episode ended, so the greedy return is that of a part of one. {_PER_STEP}"


class Session:
    def __init__(
        self,
        player: Player,
        envs: Sequence[Any],
        task: Task,
        options: RunOptions,
        seed: int,
        *,
        stage: Stage | None = None,
        callback: Callback | None = None,
        carry_on: bool = False,
    ) -> None:
        """`carry_on` leaves a `FiniteMDPEnv` where it is, instead of resetting it."""
        self.player, self.options, self.seed = player, options, seed
        self._spaces = envs[0].observation_space, envs[0].action_space
        self.driver, source = self._begin(envs, task, carry_on)
        self.evaluator = Evaluator(player, task, options, stage or Stage(envs), seed)
        self.evaluator.rehearse(source)
        self.schedule = Schedule.of(options, for_log_axes=player.has_loop and bool(task.model))
        self.rows: list[Row] = []
        self.seconds = 0.0  # spent learning
        self._callback, self._stopped = callback, False
        self._kept_until = 0  # rows up to here were logged by another schedule
        self._evaluated_at = 0
        self._policy_then: Any = None  # for `policy_change`, from the latest point
        self.warning = ""  # for whoever runs this to pass on at once

    @property
    def task(self) -> Task:
        """If no objective was stated, it turns per-episode when the first episode ends."""
        return self.driver.task

    @property
    def steps(self) -> int:
        return self.driver.steps

    @property
    def is_over(self) -> bool:
        return self._stopped or self.steps >= self.options.steps

    def run(self) -> Iterator[None]:
        """Learn until the end, yielding at each point and every tenth of a second or so."""
        chunk = 1
        while not self.is_over:
            point = self.schedule.after(self.steps)
            end = min(point, self.options.steps)
            with self.player.undisturbed():
                while True:
                    steps, began = min(chunk, end - self.steps), time.perf_counter()
                    self.driver.advance(steps, slack=end - self.steps - steps)
                    self.seconds += (took := time.perf_counter() - began)
                    chunk = max(1, min(10 * chunk, int(steps * CHUNK_SECONDS / (took + 1e-9))))
                    if self.driver.is_up_to_date:
                        self._look_for_episodes()
                    if self.steps >= end:
                        break
                    yield
            if self.steps == point:
                row, self._policy_then = self._measure()
                self._look_for_episodes()
                if self.schedule.evaluates_at(point):
                    row |= self._scores(row, is_last=False)
                self.rows.append(row if self.is_over else self._call_back(row))
            yield

    def measure(self) -> Row:
        """How things stand. Looking changes nothing."""
        return self._measure()[0]

    def _measure(self) -> tuple[Row, Any]:
        row = {"step": self.steps, **self.driver.measure()}
        if self.task.optimum and not self.task.per_episode and "regret" in row:
            row["optimal_gain"] = self.task.optimum.gain
        before = next((r for r in reversed(self.rows) if r["step"] < self.steps), {})
        signals = self.player.diagnostics()
        change, policy_now = self.player.policy_change(self._policy_then)
        signals |= {} if change is None else {"policy_change": change}
        return signals | with_windows(row, before), policy_now

    def result(self) -> Result:
        """The last row is not kept in `rows`, so an extended run logs as a longer one would."""
        earlier = [row for row in self.rows if row["step"] < self.steps]
        last = dict(self.rows[-1]) if len(earlier) < len(self.rows) else self.measure()
        # Per step, the final evaluation is longer than those along the way.
        if self._evaluated_at != self.steps or "eval_return" not in last or "eval_gain" in last:
            last |= self._scores(last, is_last=True)
        rows = [*earlier, last if self._stopped else self._call_back(last)]
        if self.driver.objection():  # so what was logged before it showed is wrong too
            rows = [{k: x for k, x in row.items() if k not in _FROM_THE_MODEL} for row in rows]
        notes = [*self.task.notes, *self.player.notes, *self.driver.notes(), *self.evaluator.notes]
        if self._has_had_no_episode() and not self.evaluator.latest.ended_an_episode:
            notes.insert(0, NO_EPISODE_NOTE)
        if not (self.task.is_stated or self.task.per_episode):
            notes.append(PER_STEP_NOTE)
        score = self.evaluator.latest.score
        return Result(
            agent=self.player.name,
            seed=self.seed,
            steps=self.steps,
            total_reward=last["total_reward"],
            steps_per_second=self.steps / max(self.seconds, 1e-9),
            objective=self.task.objective,
            compiled=isinstance(self.driver, CompiledDriver),
            regret=rows[-1].get("regret"),
            gap_regret=rows[-1].get("gap_regret"),
            eval_return=last.get("eval_return"),
            eval_gain=last.get("eval_gain"),
            notes=list(dict.fromkeys(notes)),
            rows=rows,
            eval_low=score.low if score and score.has_interval else None,
            eval_high=score.high if score and score.has_interval else None,
            eval_settled=score.has_settled if score else None,
            preset=self.player.options.get("preset"),
            is_timed=self.task.is_timed,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "agent": state_to_write(self.player.agent),
            "driver": self.driver.state_dict(),
            "model": self.task.model and signature(self.task.model),
            "spaces": freeze(list(map(describe_space, self._spaces))),
            "objective": self.task.objective,
            "duration": self.task.duration,
            "is_timed": self.task.is_timed,
            "policy_then": self._policy_then,
            "rows": self.rows,
            "kept_until": self._kept_until,
            "seconds": self.seconds,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.player.agent.load_state_dict(state["agent"])
        self.driver.load_state_dict(state["driver"])
        model, saved = self.task.model, state["model"]
        if model and saved and not np.allclose(saved, signature(model), rtol=1e-9, atol=0):
            self.driver.distrust = CHANGED_MODEL
        self.seconds, self._kept_until = state["seconds"], state["kept_until"]
        self.rows, self._policy_then = [], state.get("policy_then")
        for row in state["rows"]:  # a run that has been extended has a wider stride
            if row["step"] <= self._kept_until:
                self.rows.append(row)
            elif self.schedule.has(row["step"]):
                self.rows.append(with_windows(row, self.rows[-1] if self.rows else {}))

    def _begin(
        self, envs: Sequence[Any], task: Task, carry_on: bool
    ) -> tuple[Driver, Source | None]:
        """Reset the environments, and prepare the agent. The compiled loop has no source."""
        player, env, marks = self.player, envs[0], global_marks()
        seed = derive_seed(self.seed, Purpose.ENVIRONMENT, player.steps or 0)
        is_vector, base = isinstance(env, gymnasium.vector.VectorEnv), layers.layers(env)[-1]
        model = task.model if task.can_simulate and not is_vector else None
        ours = base if isinstance(base, FiniteMDPEnv) and model else None
        stays = carry_on and ours and ours.state >= 0 and not task.time_limit
        if model and player.is_compiled and len(envs) == 1:
            player.prepare(task, self.options.steps)
            simulated = ours or FiniteMDPEnv(model)
            if not stays:
                simulated.reset(seed=env_seed(seed, 0))
            return CompiledDriver(player, task, env, simulated), None

        source: Source
        if is_vector:
            source, envs = VectorSource(env, task, seed), layers.members(env)
        else:
            kind = BuiltInSource if BuiltInSource.can_play(envs) else EnvSource
            source = kind(envs, task, seed)
        if stays and ours:
            source.stand_at([ours.state], [source.reader.read(ours.state, ours.info())])
        else:
            source.reset()
        has_drawn = global_marks() != marks or workers_draw_globally(env)
        if source.reader.saw_masks:
            task = dataclasses.replace(task, gives_masks=True)
        player.prepare(task, self.options.steps)
        driver: Driver
        if isinstance(source, VectorSource) and source.stays_on_device and player.takes_tensors:
            driver = TensorDriver(player, task, source, self.options.restarts)
        else:
            driver = PythonDriver(player, task, source, envs, self.options.restarts)
        driver.has_drawn = has_drawn
        return driver, source

    def _has_had_no_episode(self) -> bool:
        if not self.task.per_episode or (self.task.model and self.task.model.has_episodes):
            return False
        return "episodes" not in self.driver.tracker.totals()

    def _look_for_episodes(self) -> None:
        """Warn while most of the run is still to come, once each copy has had a fair chance."""
        num_envs, limit = len(self.driver.tracker.counts.age), self.task.time_limit
        length = self.options.steps // num_envs
        patience = min(max(length // 10, LEAST_PATIENCE), MOST_PATIENCE)
        will_time_out = limit is not None and limit <= length
        if self.steps >= num_envs * patience and self._has_had_no_episode() and not will_time_out:
            self.warning = NO_EPISODE_WARNING

    def _scores(self, row: Row, is_last: bool) -> Row:
        self._evaluated_at = self.steps
        self.evaluator.task = self.task
        return self.evaluator(self.steps, "episodes" in row, not self.driver.objection(), is_last)

    def _call_back(self, row: Row) -> Row:
        """`row` with the numbers that the callback adds. It cannot change what was measured."""
        if self._callback is None:
            return row
        shown: dict[str, Any] = dict(row)
        answer = self._callback(self.player.agent, shown)
        is_flag = isinstance(answer, bool | np.bool_) or (
            isinstance(answer, torch.Tensor) and answer.dtype == torch.bool
        )
        self._stopped = is_flag and bool(answer)
        added = {str(name): _number(name, x) for name, x in shown.items() if name not in row}
        return row | {name: x for name, x in added.items() if math.isfinite(x)}


def _number(name: str, value: Any) -> float:
    try:
        return float(value.item() if isinstance(value, torch.Tensor | np.ndarray) else value)
    except (TypeError, ValueError, RuntimeError):
        if value is None:
            return math.nan
        raise InputError(f"The callback logged {name} = {brief(value)}, not a number.") from None
