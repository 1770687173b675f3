"""RandQL (Tiapkin et al. 2023): an ensemble of Q tables with random step sizes, and no bonus."""

from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch

from olq_torch.baselines.base import (
    BaselineOptions,
    StepwiseBaseline,
    advance_step,
    choose_for_step,
)
from olq_torch.core.choices import largest_among
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import Count, Horizon, Positive
from olq_torch.core.random import beta


class RandQLOptions(BaselineOptions):
    horizon: Horizon | None = None
    """H, the length of an episode. A run fills it in."""
    ensemble: Count | None = None
    """J, the number of tables."""
    prior: Positive | None = None
    """S·n₀, where n₀ is the weight of the optimistic prior in each target."""
    inflation: Positive | None = None
    """κ, which makes the step sizes more random."""
    acting: Literal["lowest", "latest"] | None = None
    """Act on the `lowest` that the tables' maximum has been, as the authors do, or the `latest`."""


class Tables(NamedTuple):
    prior_weight: float  # n₀
    inflation: float
    keeps_lowest: bool
    ensemble: Table  # [H, S, A, J]
    q: Table
    v: Table
    counts: Table
    step: Table
    missing: Table
    restricted: Table


@hot
def learn(
    m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    H, h = len(m.q), advance_step(m, terminated or truncated)
    m.counts[h, s, a] += 1
    weight, tables = m.counts[h, s, a] + m.inflation * m.prior_weight, m.ensemble[h, s, a]
    observed, most, top = r + (0.0 if terminated else m.v[h + 1, s2]), H - h, -np.inf
    for j in range(len(tables)):
        target = most + beta(rng, weight, m.prior_weight) * (observed - most)
        tables[j] += beta(rng, (H + 1) / m.inflation, weight / m.inflation) * (target - tables[j])
        top = max(top, tables[j])
    m.q[h, s, a] = min(m.q[h, s, a], top) if m.keeps_lowest else top
    m.v[h, s] = min(most, largest_among(m.q[h, s], m.missing[s], m.restricted[0]))


class RandQL(StepwiseBaseline):
    """Episodic Q-learning that explores through random step sizes (Tiapkin et al. 2023)."""

    Options = RandQLOptions
    choose, learn = staticmethod(choose_for_step), staticmethod(learn)
    tuned: ClassVar = {"ensemble": 10, "prior": 10.0, "inflation": 2.0, "acting": "lowest"}

    def theory(self) -> dict[str, Any]:
        return {"ensemble": 10, "prior": 1.0, "inflation": 1.0, "acting": "lowest"}

    def make_tables(self) -> Tables:
        constants, shared, H = self.constants(), self.stepwise_tables(), self.options.horizon
        ensemble = self.table(H, self.states, self.actions, constants["ensemble"])
        # The most that the steps left can pay.
        shared["v"][:] = torch.arange(H, -1, -1, device="cpu")[:, None]
        shared["q"][:] = shared["v"][:H, :, None]
        ensemble[:] = shared["q"][..., None]
        return Tables(
            **shared,
            ensemble=ensemble,
            prior_weight=constants["prior"] / self.states,
            inflation=constants["inflation"],
            keeps_lowest=constants["acting"] == "lowest",
        )
