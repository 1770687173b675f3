"""The tabular agents: one implementation, under our practical setting or the paper's."""

import math
from typing import Any, ClassVar

import numpy as np
import torch

from olq_torch.agents.compiled import CompiledAgent
from olq_torch.agents.rewards import AgentOptions
from olq_torch.core import limits
from olq_torch.envs.task import Task
from olq_torch.mdp.hitting import best_available
from olq_torch.tabular import formulas, kernel, reference
from olq_torch.tabular.options import PaperOptions, PracticalOptions
from olq_torch.tabular.tables import AVERAGES, EPOCH_RULES, Tables

EPISODE_STEPS = 20.0  # a return travels back through a whole episode, however small its span
_PASSED_ON = (
    *("confidence", "prior", "prior_per_span", "shared_step"),
    *("first_epoch", "epoch_growth"),
)


class TabularOLQ(CompiledAgent):
    """Optimistic Q-learning in our practical setting. It learns fast, and carries no proof."""

    Options: ClassVar[type[AgentOptions]] = PracticalOptions
    choose, learn = staticmethod(kernel.choose), staticmethod(kernel.learn)
    assumed_range: ClassVar[tuple[float, float] | None] = None

    @property
    def q(self) -> torch.Tensor:
        """[H, S, A], in scaled rewards; index 0 is h = 1. A view of the live table."""
        return self.tables.q.permute(2, 0, 1)

    @property
    def v_target(self) -> torch.Tensor:
        """V^{H+1}, [S]."""
        return self.tables.v[:, -1]

    @property
    def epoch(self) -> int:
        return int(self.tables.epoch)

    @property
    def compiled(self) -> bool:
        return self.options.compiled

    @property
    def notes(self) -> list[str]:
        return [
            "This is our practical setting, not the paper's algorithm. No regret bound "
            "is proved for it.",
            *self._notes,
        ]

    def constants(self) -> dict[str, Any]:
        self.require("horizon", "C", "K", "bonus")
        o = self.options
        return {
            "C": o.C,
            "K": o.K,
            "bonus": o.bonus,
            "span": math.inf if o.span is None else o.span,
        }

    def make_tables(self) -> Tables:
        constants, o, S, A = self.constants(), self.options, self.states, self.actions
        H = o.horizon
        tables = Tables(
            q=self.table(S, A, H),
            v=self.table(S, H + 1),
            counts=self.table(S, A),
            visits=self.table(S, A),
            variance=self.table(S, A),
            v_bar=self.table(S),
            state_counts=self.table(S),
            earlier_counts=self.table(S),
            state_visits=self.table(S),
            log_term=self.table(S, A, fill=1.0),
            radius=self.table(S, A, fill=math.inf if o.confidence else 0.0),
            earned=self.table(1),
            trend=self.table(S),
            v_span=self.table(1),
            epoch=self.counter(1, fill=1),
            epoch_steps=self.counter(1),
            earlier_steps=self.counter(1, fill=o.first_epoch if o.epochs == "geometric" else 0),
            **constants,
            **{name: getattr(o, name) for name in _PASSED_ON},
            epochs=EPOCH_RULES.index(o.epochs),
            average=AVERAGES.index(o.average),
            hard_reset=o.reset == "hard",
            forgetting=0.0 if self.per_episode else o.forgetting,
            extra_span=EPISODE_STEPS * self.per_episode,
            discount=o.discount if self.per_episode else 1.0,
            per_episode=self.per_episode,
        )
        if tables.hard_reset:  # lines 2 and 4: V̄ = H, and Q = max V̄ + H
            tables.v[:, :H], tables.v[:, H] = 2 * H, H
        elif self.per_episode:
            tables.v[:] = self._hoped_return
        else:  # the most that the steps left can pay
            tables.v[:] = torch.arange(H, -1, -1)
        tables.q[:], tables.v_bar[:] = tables.v[:, None, :H], tables.v[:, :H].mean(dim=1)
        return tables

    def rescale(self, stretch: float, shift: float) -> None:
        m = self.tables
        if m.hard_reset:
            return super().rescale(stretch, shift)
        tried = m.visits > 0  # the others stay optimistic
        m.q[tried] = stretch * m.q[tried] + shift * torch.arange(len(self.q), 0, -1)
        m.v[:, :-1] = m.q.amax(dim=1)
        for table, power in ((m.v[:, -1], 1), (m.v_span, 1), (m.trend, 1), (m.variance, 2)):
            table *= stretch**power
        m.earned.mul_(stretch).add_(shift * m.state_visits.sum())

    def expect_terminations(self) -> None:
        """Levels were arbitrary until now. Put each head's best at a return worth hoping for."""
        m = self.tables
        if not m.hard_reset:
            excess = m.v.amax(dim=0) - self._hoped_return
            m.v.sub_(excess)
            m.q.sub_(excess[:-1])

    @property
    def _hoped_return(self) -> float:
        return 0.0 if self.scale.high < 0 else 1.0

    def preferences(self, states: int | slice) -> torch.Tensor:
        untried = self.tables.radius[states] == math.inf
        return self.tables.q[states].mean(dim=-1).masked_fill(untried, -math.inf)

    def mixed_policy(self) -> np.ndarray:
        """π_t, [S, A]: the uniform mix of the H greedy policies, with ties shared equally."""
        scores = self.views.q + self.views.radius[..., None]
        best = scores == scores.max(axis=1, keepdims=True)
        return (best / best.sum(axis=1, keepdims=True)).mean(axis=2)

    def diagnostics(self) -> dict[str, float]:
        m, unit = self.views, 1 / self.scale.factor
        tried = m.visits > 0
        added = formulas.bonus(m.counts[tried], m.bonus) + m.radius[tried]
        visited = m.state_visits > 0
        choices = m.q[visited].argmax(axis=1)
        return {
            "epochs": m.epoch[0],
            "v_span": m.v_span[0] * unit,
            "bonus": (added * m.visits[tried]).sum() / max(self.steps, 1) * unit,
            "coverage": tried.sum() / tried.size,
            "head_disagreement": (choices != choices[:, :1]).any(axis=1).sum()
            / max(len(choices), 1),
        }

    def _choose(self, s: int) -> int:
        return super()._choose(s) if self.compiled else reference.choose(self.tables, s, self._rng)

    def _learn(self, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool) -> None:
        if self.compiled:
            super()._learn(s, a, r, s2, terminated, truncated)
        else:
            reference.learn(self.tables, s, a, r, s2, terminated)


class PaperOLQ(TabularOLQ):
    """Algorithm 1 with the paper's constants and two repairs. Made for proofs, not to learn."""

    Options = PaperOptions
    assumed_range = (0.0, 1.0)

    @property
    def notes(self) -> list[str]:
        m = self.tables
        if self.options.bonus is not None:
            return [
                "Algorithm 1 with constants of your own, which the paper's proofs do not cover.",
                *self._notes,
            ]
        return [
            f"Expect play close to uniform. The paper's constants (K = {m.K:,}, C = "
            f"{m.C:,.0f}) give "
            f"a bonus of {m.bonus:,.0f}/√(n+1) on rewards in [0, 1], and each epoch resets n, so "
            "the agent takes whichever action it has tried least. They serve the proof; "
            "use olq to learn.",
            *self._notes,
        ]

    def facts(self, task: Task, steps: int) -> dict[str, Any]:
        o, facts = self.options, dict[str, Any]()
        derives = None in (o.C, o.K, o.bonus)
        if task.model and task.model.reward_range[0] >= 0 and task.model.reward_range[1] <= 1:
            facts["reward_range"] = self.assumed_range
        lacks = o.horizon is None or (o.p is None and (derives or o.span is None))
        if task.model and lacks and (found := best_available(task.model, o.horizon)):
            facts |= {"horizon": found.horizon, "p": found.p}
        return facts | ({"total_steps": steps} if derives else {})

    def constants(self) -> dict[str, Any]:
        o = self.options
        needs_p = o.K is None or (o.bonus is None and o.span is None)
        self.require("horizon", *["p"] * needs_p, *["total_steps"] * (None in (o.K, o.bonus)))
        H, T = o.horizon, o.total_steps
        span = o.span if o.span is not None else 2 * H / o.p if o.p else math.inf
        K = o.K or max(math.ceil(min(2 * H / o.p * math.log(T), limits.STEPS)), 1)
        C = o.C or 2.0 * K * (H + 2)
        bonus = o.bonus
        if bonus is None:
            bonus = (
                24
                * span
                * math.sqrt(C * math.log(8 * self.states * self.actions * T * H / o.delta))
            )
        return {"C": C, "K": K, "bonus": bonus, "span": span}
