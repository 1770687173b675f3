"""The paper's agent: its inputs, its constants, its variants, and what is proved for a run."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from olq_torch.agents.loop import World
from olq_torch.agents.rewards import RewardScale
from olq_torch.core.errors import InputError
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import Task
from olq_torch.mdp.solving.frequent import best_available
from olq_torch.tabular.agent import TabularOLQ
from olq_torch.tabular.constants import most_epochs, paper_bonus, paper_period, tight_bonus
from olq_torch.tabular.options import PaperOptions, is_function
from olq_torch.tabular.tables import Tables
from olq_torch.tabular.variants import PARAMETERS, OwnFunction

SPARE_HORIZON = 8  # for the tight constants where the assumption gives no H: optimism needs none
UNPROVED = "so optimism is not proved."  # ends each note that voids the proof. Notes are saved.


class PaperOLQ(TabularOLQ):
    """Algorithm 1 with two repairs: with the paper's constants, tight ones, or your own bonus."""

    Options = PaperOptions
    assumed_range = (0.0, 1.0)

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        self._pointers()  # so that a bad function is refused now, even if the tables must wait

    @property
    def is_tight(self) -> bool:
        return self.options.constants == "tight"

    @property
    def keeps_optimism(self) -> bool:
        """Whether docs/optimism.md covers this agent, provided that `span` bounds that of V*."""
        return bool(
            self.is_tight
            and not (self.options.departures() or self._is_subclass)
            and not (self.per_episode or self._sets.varies.any())
            and self.steps <= (self.options.total_steps or -1)
            and not any(note.endswith(UNPROVED) for note in self._notes)
        )

    @property
    def notes(self) -> list[str]:
        o, m = self.options, self.tables
        if self._is_subclass:
            note = (
                f"The proof of optimism does not cover {type(self).__name__}, which is a subclass."
            )
        elif changed := o.departures():
            note = (
                f"A variant of Algorithm 1, with its own {', '.join(changed)}. The proof of "
                "optimism does not cover it; `olq certify` checks it on this MDP."
            )
            if not (self.is_tight or o.C):
                note += f" It keeps the paper's C = {m.C:,.0f}, so its epochs are very short."
        elif self.keeps_optimism:
            note = (
                f"Algorithm 1 with tight constants: C = 1, H = {o.horizon} and a bonus of "
                f"{m.bonus:,.1f}/√(n+1). If H* = {m.span:.4g} bounds the span of V*, optimism is "
                f"proved to hold with probability {1 - o.delta:g}. Its regret is only measured."
            )
        elif self.is_tight:
            note = (
                "The proof of optimism does not cover this run. It needs the per-step objective, "
                "one MDP with fixed action sets, a true H*, and at most total_steps steps."
            )
        else:
            note = (
                f"Expect play close to uniform. The paper's constants (K = {m.K:,}, "
                f"C = {m.C:,.0f}) give a bonus of {m.bonus:,.0f}/√(n+1) on rewards in [0, 1], and "
                "each epoch resets n, so the agent takes whichever action it has tried least. "
                'They serve the proof; use constants = "tight", or olq, to learn.'
            )
        return [note, *self._notes]

    # Line 1: the inputs, and the constants that follow from them

    def facts(self, task: Task, steps: int) -> dict[str, Any]:
        o, facts = self.options, dict[str, Any]()
        derives = self.is_tight or None in (o.C, o.K, o.bonus)
        if task.model and task.model.reward_range[0] >= 0 and task.model.reward_range[1] <= 1:
            facts["reward_range"] = self.assumed_range
        needs_p = not self.is_tight and o.p is None and (derives or o.span is None)
        lacks = o.horizon is None or needs_p
        if task.model and lacks and (found := best_available(task.model, o.horizon)):
            facts |= {"horizon": found.horizon, "p": found.p}
        if self.is_tight:
            facts.setdefault("horizon", SPARE_HORIZON)
        if self.is_tight and o.span is None and task.model and task.optimum:
            low, high = o.reward_range or facts.get("reward_range", task.model.reward_range)
            scale = RewardScale(low, high, task.per_episode).covering(*task.model.reward_range)
            facts["span"] = span = _true_span(task) * scale.factor
            self._note(f"H* is an input. The run filled in the true span of V*, {span:.4g}.")
        return facts | ({"total_steps": steps} if derives else {})

    def constants(self) -> dict[str, Any]:
        o = self.options
        bonus = 0.0 if "bonus" in self._functions else o.bonus
        sizes = {
            "pairs": self.pairs,
            "horizon": o.horizon,
            "steps": o.total_steps,
            "delta": o.delta,
        }
        if self.is_tight:
            self.require("horizon", "span", *["total_steps"] * (bonus is None))
            if bonus is None:
                T = o.total_steps
                epochs = most_epochs(self.states, T) if o.epochs == "record" else T
                bonus = tight_bonus(span=o.span, epochs=epochs, **sizes)
            return {"C": o.C or 1.0, "K": o.K or 1, "bonus": bonus, "span": o.span}
        needs_p = o.K is None or (bonus is None and o.span is None)
        self.require("horizon", *["p"] * needs_p, *["total_steps"] * (None in (o.K, bonus)))
        span = o.span if o.span is not None else 2 * o.horizon / o.p if o.p else math.inf
        K = o.K or paper_period(o.horizon, o.p, o.total_steps)
        C = o.C or 2.0 * K * (o.horizon + 2)
        bonus = paper_bonus(span=span, C=C, **sizes) if bonus is None else bonus
        return {"C": C, "K": K, "bonus": bonus, "span": span}

    # What voids the proof for good

    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        if task.model:
            self._check_rewards(*task.model.reward_range)
        if self.is_tight and task.model and task.optimum:
            span = _true_span(task) * self.scale.factor
            if self.options.span < span * (1 - 1e-9):
                self._void_proof(f"H* is below the true span of V*, {span:.4g}")

    def follow_options(self, before: Any) -> None:
        super().follow_options(before)
        if self.steps and before.model_copy(update={"compiled": self.compiled}) != self.options:
            self._void_proof("It has learned under other options")

    def expect_changes(self) -> None:
        super().expect_changes()
        self._void_proof("It has learned on another MDP")

    def _update(self, step: Step) -> None:
        self._check_rewards(step.reward, step.reward)
        with self._naming_faults():
            super()._update(step)

    def _check_rewards(self, low: float, high: float) -> None:
        least, most = self.options.reward_range or self.assumed_range
        if low < least or high > most:
            self._void_proof(f"Some rewards are outside {least:g} to {most:g}")

    def _void_proof(self, reason: str) -> None:
        if self.is_tight:
            self._note(f"{reason}, {UNPROVED}")

    @property
    def _is_subclass(self) -> bool:
        return not type(self).__module__.startswith("olq_torch.") or self._has_own_steps

    # A bonus or a step size of the user's own

    @cached_property
    def _functions(self) -> dict[str, OwnFunction]:
        return self.options.own_functions()

    def _pointers(self) -> dict[str, Any]:
        functions = self._functions.items()
        return {f"own_{key}": 0 if self._is_plain else f.pointer for key, f in functions}

    def make_tables(self) -> Tables:
        functions: dict[str, Any] = {f"own_{key}": f for key, f in self._functions.items()}
        tables = super().make_tables()._replace(**functions, is_variant=True if functions else None)
        if tables.own_bonus:
            tables = tables._replace(targets=self.table(*tables.q.shape, 3))
        return tables

    def advance(self, world: World, steps: int) -> None:
        with self._naming_faults():
            super().advance(world, steps)

    def _adopt(self, tables: Any) -> None:
        super()._adopt(tables)
        self._views = self._views._replace(**self._pointers())

    def _load(self, state: dict[str, Any]) -> None:
        """A state only names its functions. This agent's own take their place; none is imported."""
        options = dict(state["options"])
        for key in PARAMETERS:
            if is_function(options.get(key)) != (key in self._functions):
                saved = options.get(key)
                advice = (
                    "Give it again." if is_function(saved) else "Make a new agent to change it."
                )
                raise InputError(f"The saved agent has {key} = {saved!r}. {advice}")
            if key in self._functions:
                options[key] = self._chosen[key]
        super()._load(state | {"options": options})

    @contextlib.contextmanager
    def _naming_faults(self) -> Iterator[None]:
        """Compiled code cannot format a message, so repeat the call that it refused in Python."""
        try:
            yield
        except InputError:
            n, variance = self.views.rejected
            for function in self._functions.values() if n else ():
                function(n, variance)
            raise


def _true_span(task: Any) -> float:
    values = task.optimum.values
    return float(np.ptp(values[np.isfinite(values)]))
