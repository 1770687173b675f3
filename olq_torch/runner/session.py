"""One run: an agent on a task, measured at thinned points as it goes."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from olq_torch.agents.registry import agent_name
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.task import Task
from olq_torch.runner.drivers import CompiledDriver, Driver, PythonDriver
from olq_torch.runner.evaluation import Evaluator
from olq_torch.runner.options import RunOptions
from olq_torch.runner.sources import EnvSource, VectorSource, lane_seed

Row = dict[str, float]
CHUNK_SECONDS = 0.1  # compiled code cannot be interrupted, so it runs in short stretches


@dataclass(frozen=True)
class Result:
    """A run's outcome, in the user's reward units. What could not be measured is None."""

    agent: str
    seed: int
    steps: int
    total_reward: float
    steps_per_second: float
    objective: str
    compiled: bool
    regret: float | None = None
    gap_regret: float | None = None
    eval_return: float | None = None
    eval_gain: float | None = None
    notes: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list, repr=False)

    @property
    def curves(self) -> dict[str, np.ndarray]:
        """Each logged measure, and `step`, as arrays of one length. Gaps are NaN."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in self.rows]) for name in names}

    def summary(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key != "rows" and value is not None
        }


def next_log_step(step: int) -> int:
    """About 20 points in each factor of ten, whatever the run's length."""
    unit = max(10 ** (len(str(step)) - 2), 10)
    stride = 2 * unit if step < 20 * unit else 5 * unit
    return (step // stride + 1) * stride


class Session:
    def __init__(
        self,
        agent: Any,
        envs: Sequence[Any],
        task: Task,
        options: RunOptions,
        seed: int,
        make_eval_env: Callable[[], Any],
        carry_on: bool = False,
    ) -> None:
        """`carry_on` leaves a `FiniteMDPEnv` where it is, instead of resetting it."""
        if hasattr(agent, "prepare"):
            agent.prepare(task, options.steps)
        self.agent, self.task, self.options, self.seed = agent, task, options, seed
        self._evaluate = Evaluator(task, options, make_eval_env, seed)
        self.driver = self._make_driver(envs, carry_on)
        self.rows: list[Row] = []
        self._seconds = 0.0

    @property
    def steps(self) -> int:
        return self.driver.steps

    def run(self) -> Iterator[None]:
        """Learn until the last step, yielding every tenth of a second or so."""
        every, chunk = self.options.eval_every, 1
        while self.steps < self.options.steps:
            point = next_log_step(self.steps)
            point = min(point, (self.steps // every + 1) * every) if every else point
            steps = min(chunk, point - self.steps, self.options.steps - self.steps)
            began = time.perf_counter()
            self.driver.advance(steps)
            took = time.perf_counter() - began
            self._seconds += took
            chunk = max(1, min(10 * chunk, int(steps * CHUNK_SECONDS / (took + 1e-9))))
            if self.steps == point:
                self.rows.append(self._measure(evaluate=bool(every and point % every == 0)))
            yield

    def result(self) -> Result:
        """The last row is not kept in `rows`, so an extended run logs as a longer one would."""
        earlier = [row for row in self.rows if row["step"] < self.steps]
        logged = self.rows[-1] if len(earlier) < len(self.rows) else {}
        last = logged | self._measure(evaluate=True)
        notes = [*self.task.notes, *getattr(self.agent, "notes", ()), *self.driver.notes]
        return Result(
            agent=agent_name(self.agent),
            seed=self.seed,
            steps=self.steps,
            total_reward=last["total_reward"],
            steps_per_second=self.steps / max(self._seconds, 1e-9),
            objective=self.task.objective,
            compiled=isinstance(self.driver, CompiledDriver),
            regret=last.get("regret"),
            gap_regret=last.get("gap_regret"),
            eval_return=last.get("eval_return"),
            eval_gain=last.get("eval_gain"),
            notes=list(dict.fromkeys(notes + self._evaluate.notes)),
            rows=[*earlier, last],
        )

    def state_dict(self) -> dict[str, Any]:
        parts = {"agent": self.agent.state_dict(), "driver": self.driver.state_dict()}
        return {**parts, "rows": self.rows, "seconds": self._seconds}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.agent.load_state_dict(state["agent"])
        self.driver.load_state_dict(state["driver"])
        self.rows, self._seconds = state["rows"], state["seconds"]

    def _make_driver(self, envs: Sequence[Any], carry_on: bool) -> Driver:
        agent, task, env = self.agent, self.task, envs[0]
        seed = derive_seed(self.seed, Purpose.ENVIRONMENT, getattr(agent, "steps", 0))
        if isinstance(env, gymnasium.vector.VectorEnv):
            return PythonDriver(agent, task, VectorSource(env, seed))
        ours = env.unwrapped if isinstance(env.unwrapped, FiniteMDPEnv) and task.model else None
        start = (
            ours.state if carry_on and ours and ours.state >= 0 and not task.time_limit else None
        )
        offers_loop = hasattr(agent, "advance") and getattr(agent, "compiled", True)
        if not (task.model and offers_loop and len(envs) == 1):
            return PythonDriver(agent, task, EnvSource(envs, task, seed, start))
        simulated = ours or FiniteMDPEnv(task.model)
        if start is None:
            simulated.reset(seed=lane_seed(seed, 0))
        return CompiledDriver(agent, task, simulated)

    def _measure(self, evaluate: bool) -> Row:
        row = {"step": self.steps, **self.driver.measure()}
        before = next((r for r in reversed(self.rows) if r["step"] < self.steps), {})

        def since(name: str) -> float:
            return row.get(name, 0) - before.get(name, 0)

        row["average_reward"] = since("total_reward") / since("step")
        if since("episodes"):
            row["episode_return"] = since("total_return") / since("episodes")
        if self.task.optimum and not self.task.per_episode:
            row["optimal_gain"] = self.task.optimum.gain
        if evaluate:
            row |= self._evaluate(self.agent, self.steps, "episodes" in row)
        signals = self.agent.diagnostics() if hasattr(self.agent, "diagnostics") else {}
        return {name: float(x) for name, x in signals.items() if math.isfinite(x)} | row
