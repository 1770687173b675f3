"""The paper's agent: its inputs, its constants, and what may be claimed for a run."""

import math
from typing import Any

import numpy as np

from olq_torch.agents.rewards import RewardScale
from olq_torch.envs.task import Task
from olq_torch.mdp.solving.frequent import best_available
from olq_torch.tabular.agent import TabularOLQ
from olq_torch.tabular.constants import most_epochs, paper_bonus, paper_period, tight_bonus
from olq_torch.tabular.options import PaperOptions

SPARE_HORIZON = 8  # for the tight constants where the assumption gives no H: optimism needs none


class PaperOLQ(TabularOLQ):
    """Algorithm 1 with two repairs: with the paper's constants, or tight ones that can learn."""

    Options = PaperOptions
    assumed_range = (0.0, 1.0)

    @property
    def is_tight(self) -> bool:
        return self.options.constants == "tight"

    @property
    def keeps_optimism(self) -> bool:
        """Whether docs/optimism.md covers this agent, provided that `span` bounds that of V*."""
        o, m = self.options, self.tables
        return bool(
            self.is_tight
            and (m.C, o.reset, o.confidence, o.shared_step) == (1, "hard", 0, 0)
            and not (self.per_episode or self._sets.varies.any())
            and o.total_steps
            and self.steps <= o.total_steps
            and m.bonus >= self._tight_bonus()
        )

    @property
    def notes(self) -> list[str]:
        o, m = self.options, self.tables
        if self.keeps_optimism:
            note = (
                f"Algorithm 1 with tight constants: C = 1, H = {o.horizon} and a bonus of "
                f"{m.bonus:,.1f}/√(n+1). If H* = {m.span:.4g} bounds the span of V*, optimism is "
                f"proved to hold with probability {1 - o.delta:g}. Its regret is only measured."
            )
        elif self.is_tight:
            note = (
                "The proof of optimism does not cover this run. It needs the per-step objective, "
                "fixed action sets, the tight C and bonus, no practical option, and at most "
                "total_steps steps."
            )
        elif o.bonus is not None:
            note = "Algorithm 1 with constants of your own, which the paper's proofs do not cover."
        else:
            note = (
                f"Expect play close to uniform. The paper's constants (K = {m.K:,}, "
                f"C = {m.C:,.0f}) give a bonus of {m.bonus:,.0f}/√(n+1) on rewards in [0, 1], and "
                "each epoch resets n, so the agent takes whichever action it has tried least. "
                'They serve the proof; use constants = "tight", or olq, to learn.'
            )
        return [note, *self._notes]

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
            facts = {"horizon": SPARE_HORIZON, **facts, **self._true_span(task, facts)}
        return facts | ({"total_steps": steps} if derives else {})

    def constants(self) -> dict[str, Any]:
        o = self.options
        if self.is_tight:
            self.require("horizon", "span", *["total_steps"] * (o.bonus is None))
            bonus = self._tight_bonus() if o.bonus is None else o.bonus
            return {"C": o.C or 1.0, "K": o.K or 1, "bonus": bonus, "span": o.span}
        needs_p = o.K is None or (o.bonus is None and o.span is None)
        self.require("horizon", *["p"] * needs_p, *["total_steps"] * (None in (o.K, o.bonus)))
        span = o.span if o.span is not None else 2 * o.horizon / o.p if o.p else math.inf
        K = o.K or paper_period(o.horizon, o.p, o.total_steps)
        C = o.C or 2.0 * K * (o.horizon + 2)
        bonus = paper_bonus(span=span, C=C, **self._sizes()) if o.bonus is None else o.bonus
        return {"C": C, "K": K, "bonus": bonus, "span": span}

    def _sizes(self) -> dict[str, Any]:
        o, pairs = self.options, self.pairs
        return {"pairs": pairs, "horizon": o.horizon, "steps": o.total_steps, "delta": o.delta}

    def _tight_bonus(self) -> float:
        o = self.options
        epochs = most_epochs(self.states, o.total_steps) if o.epochs == "record" else o.total_steps
        return tight_bonus(span=o.span, epochs=epochs, **self._sizes())

    def _true_span(self, task: Task, facts: dict[str, Any]) -> dict[str, float]:
        """H* from the model, in the units that the agent will learn in."""
        if not (task.model and task.optimum):
            return {}
        bounds = self.options.reward_range or facts.get("reward_range", task.model.reward_range)
        scale = RewardScale(low=bounds[0], high=bounds[1], per_episode=task.per_episode)
        values = task.optimum.values[np.isfinite(task.optimum.values)]
        span = float(np.ptp(values)) * scale.covering(*task.model.reward_range).factor
        if self.options.span is None:
            self._note(f"H* is an input. The run filled in the true span of V*, {span:.4g}.")
        elif self.options.span < span * (1 - 1e-9):
            self._note(f"H* is below the true span of V*, {span:.4g}, so optimism is not proved.")
        return {"span": span}
