"""Several products, each ordered every period and delivered at once.

A unit in stock costs 1 a period, and a unit short 9. The products do not affect each other, so
ordering each up to its newsvendor level is optimal.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from scipy.stats import poisson

from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule

MOST_ORDERED, SHELF, PENALTY = 20, 40, 9
BASE = 32  # a draw has each product's demand as one digit


class Products(Dynamics):
    demands: tuple[float, ...] = (5,)  # the means, of Poisson distributions
    has_backlogs: bool = False  # otherwise sales are lost, and the shelf is bounded

    def observation_space(self) -> Box:
        low, high = (-np.inf, np.inf) if self.has_backlogs else (0, SHELF)
        return Box(low, high, (len(self.demands),), np.int64)

    def action_sizes(self) -> list[int]:
        return [MOST_ORDERED + 1] * len(self.demands)

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        shape = (*([] if size is None else [size]), len(self.demands))
        return rng.poisson(self.demands, shape).clip(max=BASE - 1) @ BASE ** np.arange(shape[-1])

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        following, cost = [], 0
        for k, (stock, order) in enumerate(zip(state, action, strict=True)):
            spilled = (stock + order - SHELF) * (stock + order > SHELF) * (not self.has_backlogs)
            left = stock + order - spilled - draw // BASE**k % BASE
            cost = cost + left * (left > 0) - PENALTY * left * (left < 0)
            following.append(left if self.has_backlogs else left * (left > 0))
        return following, cost

    def usual_rule(self) -> Rule:
        return lambda stock: (self._levels() - stock).clip(0, MOST_ORDERED)

    def least_cost(self) -> float:
        """With backlogs it is a lower bound, by a hair: an order of 20 may not reach the level."""
        demand = np.arange(100)[:, None]
        left = self._levels() - demand
        return float((poisson.pmf(demand, self.demands) * np.maximum(left, -PENALTY * left)).sum())

    def _levels(self) -> np.ndarray:
        return poisson.ppf(PENALTY / (PENALTY + 1), self.demands).astype(np.int64)
