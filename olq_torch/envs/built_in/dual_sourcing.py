"""Inventory with backlogs and two suppliers: one fast and dear, the other slow and free."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from gymnasium.spaces import Box
from pydantic import Field

from olq_torch.core.options import NonNegative
from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule, at_most, positive_part
from olq_torch.envs.built_in.tuning import as_rule, descend, takes_batches

USUAL_LEVELS = (4, 8, 2)  # of `DualSourcing.dual_index`, at the default options


class DualSourcing(Dynamics):
    """Inventory with backlogs, a fast supplier and a slow one. The reward is minus the cost.

    The observation is the stock, which is negative for a backlog, and then the slow orders under
    way, oldest first. The action is the fast order, then the slow one.
    """

    lead_time: Annotated[int, Field(ge=1, le=1000)] = 2
    """Steps before a slow order can serve demand. A fast one can at once."""
    fast_cost: NonNegative = 10.0
    """Cost of an item from the fast supplier. The slow one's are free."""
    holding: NonNegative = 5.0
    """Cost of an item left over."""
    backlog: NonNegative = 495.0
    """Cost of an item owed, in each step."""
    max_demand: Annotated[int, Field(ge=1, le=10**6)] = 4
    """Demand is uniform from 0 to this."""
    max_order: Annotated[int, Field(ge=1, le=10**6)] = 8
    """Largest order from each supplier."""

    def observation_space(self) -> Box:
        return Box(-np.inf, np.inf, (self.lead_time,), np.int64)

    def action_sizes(self) -> list[int]:
        return [self.max_order + 1] * 2

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        demand = rng.random(size) * (self.max_demand + 1)
        return int(demand) if size is None else demand.astype(np.int64)

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        fast, slow = action
        stock, arriving, *later = *state, slow
        left = stock + fast - draw
        cost = self.holding * positive_part(left) + self.backlog * positive_part(-left)
        return [left + arriving, *later], cost + self.fast_cost * fast

    def dual_index(self, state: Entries, levels: Sequence[Any]) -> Entries:
        """Order fast up to one level of stock, and slowly up to another of all that is due."""
        fast_level, slow_level, slow_cap = levels
        fast = at_most(positive_part(fast_level - state[0]), self.max_order)
        slow = at_most(positive_part(slow_level - sum(state) - fast), slow_cap)
        return [fast, at_most(slow, self.max_order)]

    def usual_rule(self) -> Rule:
        """The capped dual index, with its three levels tuned."""
        most = self.max_demand
        guess = [most, most + self.lead_time * most // 2, (most + 1) // 2]
        levels = descend(self, self.dual_index, guess, steps=1000 + 20 * self.lead_time)
        return as_rule(self.dual_index, levels)


@takes_batches
def usual_rule(observation: Any) -> np.ndarray:
    """The best capped dual index at the default options."""
    return _USUAL_RULE(observation)


_USUAL_RULE = as_rule(DualSourcing().dual_index, USUAL_LEVELS)
