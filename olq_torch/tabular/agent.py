"""Tabular OLQ in our practical setting. `paper.py` has the paper's."""

import math
from typing import Any, ClassVar

import numpy as np
import torch

from olq_torch.agents.recent_actions import RecentActionAgent
from olq_torch.agents.rewards import AgentOptions, RewardScale
from olq_torch.tabular import kernel, practical, readings
from olq_torch.tabular.options import PracticalOptions
from olq_torch.tabular.tables import AVERAGES, EPOCH_RULES, HIGHEST, LOWEST, Tables

EPISODE_STEPS = 20.0  # added to the shared step's span: values must cross a whole episode
HEADROOM = 3.0  # where no range is known, the best reward so far need not be the best there is
_PASSED_ON = (
    *("confidence", "prior", "prior_per_span", "shared_step"),
    *("first_epoch", "epoch_growth"),
)


class TabularOLQ(RecentActionAgent):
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
    def _has_own_steps(self) -> bool:
        """Whether a subclass has its own `choose` or `learn`."""
        return (type(self).choose, type(self).learn) != (kernel.choose, kernel.learn)

    @property
    def _is_plain(self) -> bool:
        """Whether `practical.py` takes the steps. It knows nothing of a subclass's functions."""
        return not (self.compiled or self._has_own_steps)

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
        H, extra_span = o.horizon, EPISODE_STEPS * self.per_episode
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
            ends=self.table(1),
            hope=self.table(1),
            trend=self.table(S),
            v_span=self.table(1),
            rewards=self.table(2, fill=math.inf),
            unit=self.table(1, fill=1.0),
            pace=self.table(1, fill=o.shared_step * extra_span),
            adapts_unit=o.reward_unit == "recent",
            imagined_steps=o.gain_prior * self.pairs,
            least_unit=0.0 if self._has_only_costs else self.scale.least_width * self.scale.factor,
            **self.shared_tables(),
            epoch=self.counter(1, fill=1),
            epoch_steps=self.counter(1),
            earlier_steps=self.counter(1, fill=o.first_epoch if o.epochs == "geometric" else 0),
            **constants,
            **{name: getattr(o, name) for name in _PASSED_ON},
            epochs=EPOCH_RULES.index(o.epochs),
            average=AVERAGES.index(o.average),
            hard_reset=o.reset == "hard",
            is_variant=None,
            own_bonus=0,
            own_step_size=0,
            targets=np.zeros((0, 0, 0, 3)),
            rejected=np.zeros(2),
            forgetting=0.0 if self.per_episode else o.forgetting,
            extra_span=extra_span,
            discount=o.discount if self.per_episode else 1.0,
            hope_factor=o.hope_factor if self.per_episode and o.reset == "warm" else 0.0,
            headroom=HEADROOM if o.hope_factor and not o.reward_range else 1.0,
            per_episode=self.per_episode,
        )
        tables.rewards[HIGHEST] = self._best_reward
        if tables.hard_reset:  # lines 2 and 4: V̄ = H, and Q = max V̄ + H
            tables.v[:, :H], tables.v[:, H] = 2 * H, H
        elif self.per_episode:
            tables.v[:] = self._hoped_return
        else:  # the most that the steps left can pay
            tables.v[:] = torch.arange(H, -1, -1, device="cpu")
        tables.q[:], tables.v_bar[:] = tables.v[:, None, :H], tables.v[:, :H].mean(dim=1)
        return tables

    def rescale(self, stretch: float, shift: float) -> None:
        m = self.tables
        if m.hard_reset:
            return super().rescale(stretch, shift)
        # Per step, untried actions stay at the top of the range. Per episode, the hope shrinks too.
        moved = (m.visits > 0) | self.per_episode
        steps_left = torch.arange(len(self.q), 0, -1, device="cpu")
        m.q[moved] = stretch * m.q[moved] + shift * steps_left
        for table in (m.v[:, -1], m.v_span, m.trend, m.hope):
            table *= stretch
        if m.adapts_unit:
            m.unit.mul_(stretch).clamp_(max=1.0)
        m.variance.mul_(stretch**2)
        m.earned.mul_(stretch).add_(shift * m.state_visits.sum())
        m.rewards[LOWEST], m.rewards[HIGHEST] = math.inf, self._best_reward
        self.follow_actions(np.arange(self.states))

    def expect_terminations(self) -> None:
        """Shift each head so that its largest value is the hoped return."""
        m = self.tables
        if not m.hard_reset:
            excess = m.v.amax(dim=0) - self._hoped_return
            m.v.sub_(excess)
            m.q.sub_(excess[:-1])
        practical.renew_pace(m)

    def follow_actions(self, states: np.ndarray) -> None:
        m = self.views
        m.v[states, :-1] = np.where(m.missing[states, :, None], -np.inf, m.q[states]).max(axis=1)

    def follow_options(self, before: Any) -> None:
        m, o = self.tables, self.options
        if o.reward_unit == "range":
            m.unit[0] = 1.0
        if o.epochs != before.epochs:
            m.earlier_steps[0] = o.first_epoch if o.epochs == "geometric" else 0
        if not o.hope_factor:
            m.hope[0] = 0.0
        if o.discount != before.discount and self.per_episode:
            self.expect_changes()
        self._renew_radius()
        practical.renew_pace(m)

    def expect_changes(self) -> None:
        """Cut the counts to 1, since the old samples had other targets."""
        super().expect_changes()
        if not self.tables.hard_reset:
            self.tables.counts.clamp_(max=1.0)
            self._renew_radius()

    def tried(self, states: int | slice) -> np.ndarray:
        return self.views.visits[states] > 0

    def preferences(self, states: int | slice) -> torch.Tensor:
        untried = self.tables.radius[states] == math.inf
        return self.tables.q[states].mean(dim=-1).masked_fill(untried, -math.inf)

    def mixed_policy(self) -> np.ndarray:
        """π_t, [S, A]: the uniform mix of the H greedy policies, with ties shared equally."""
        m = self.views
        scores = np.where(self._sets.absent[..., None], -np.inf, m.q + m.radius[..., None])
        best = scores == scores.max(axis=1, keepdims=True)
        return (best / best.sum(axis=1, keepdims=True)).mean(axis=2)

    def diagnostics(self) -> dict[str, float]:
        return self._read(readings.diagnostics)

    def histograms(self) -> dict[str, np.ndarray]:
        return self._read(readings.histograms)

    def _read(self, reading: Any) -> dict[str, Any]:
        m = self.views._replace(own_bonus=self.tables.own_bonus)
        if self._has_own_steps:  # its bonus is unknown
            m = m._replace(bonus=0.0, own_bonus=0, confidence=0.0)
        return reading(m, self.scale, self._sets.absent)

    @property
    def _has_only_costs(self) -> bool:
        return self.per_episode and self.scale.high < 0

    @property
    def _best_reward(self) -> float:
        """The top of the range, in scaled rewards. Per episode, at least the 0 after the end."""
        return self._hoped_return if self.per_episode else 1.0

    @property
    def _hoped_return(self) -> float:
        return _hope(self.scale) * self.scale.factor

    def _renew_radius(self) -> None:
        m = self.tables
        m.radius[:] = math.inf if m.confidence else 0.0
        m.radius[m.visits > 0] = practical.radius(m, m.visits > 0)

    def _change_scale(self, scale: RewardScale) -> None:
        if self.per_episode and _hope(scale) > _hope(self.scale):
            self.scale = scale
            self._build()  # all that it has learned was learned with too little optimism
        else:
            super()._change_scale(scale)

    def _narrow_to(self, scale: RewardScale) -> None:
        if self._has_only_costs:  # it hoped for 0 all along, so what it has learned is sound
            self._change_scale(scale)
        else:
            super()._narrow_to(scale)

    def _start_range_at(self, reward: float) -> None:
        hope = self._hoped_return
        super()._start_range_at(reward)
        if self.per_episode and self._hoped_return != hope:
            self._build()

    def _choose(self, s: int) -> int:
        return practical.choose(self.tables, s, self._rng) if self._is_plain else super()._choose(s)

    def _learn(self, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool) -> None:
        if r > self.views.rewards[HIGHEST]:  # only where no model gave the range
            self.views.rewards[HIGHEST] = r
        if self._is_plain:
            practical.learn(self.tables, s, a, r, s2, terminated)
        else:
            super()._learn(s, a, r, s2, terminated, truncated)


def _hope(scale: RewardScale) -> float:
    """The return that a new episodic learner hopes for: the best reward, or 0 if all are costs."""
    if scale.high < 0:
        return 0.0
    return max(scale.high, scale.least_width) or float(scale.low == 0)
