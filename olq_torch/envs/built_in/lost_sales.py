"""Lost-sales inventory with a lead time, whose states grow exponentially with that time."""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from pydantic import Field, model_validator
from scipy.special import gammaln, xlogy

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.core.options import NonNegative
from olq_torch.envs.built_in.simulated import (
    Dynamics,
    Entries,
    Rule,
    SimulatedEnv,
    at_most,
    positive_part,
)
from olq_torch.envs.built_in.tuning import as_rule, descend, takes_batches
from olq_torch.mdp.model import FiniteMDP

Quantity = Annotated[int, Field(ge=1, le=10**6)]
USUAL_LEVEL = 25  # of `LostSales.base_stock`, at the default options


class LostSales(Dynamics):
    """Lost sales with a lead time (Zipkin's test bed). The reward is minus the cost.

    The observation is the stock on hand, then the orders under way, oldest first.
    """

    lead_time: Annotated[int, Field(ge=1, le=1000)] = 4
    """Steps before an order can serve demand."""
    penalty: NonNegative = 4.0
    """Cost of a lost sale."""
    holding: NonNegative = 1.0
    """Cost of an item left over."""
    demand: Annotated[float, Field(gt=0, le=10**5)] = 5.0
    """Mean of the demand."""
    distribution: Literal["poisson", "geometric"] = "poisson"
    """Of the demand. Geometric demand starts at 0."""
    max_order: Quantity = 10
    """Largest order. With geometric demand it is 20 unless you set it."""
    max_stock: Quantity = 30
    """Most stock on hand; a delivery past it is lost. With geometric demand, 60 unless set."""

    @model_validator(mode="before")
    @classmethod
    def _make_room_for_geometric_demand(cls, given: Any) -> Any:
        is_geometric = isinstance(given, dict) and given.get("distribution") == "geometric"
        return {"max_order": 20, "max_stock": 60, **given} if is_geometric else given

    @property
    def sizes(self) -> list[int]:
        """Values that each part of the state takes: the stock, then the orders under way."""
        return [self.max_stock + 1] + [self.max_order + 1] * (self.lead_time - 1)

    @property
    def max_demand(self) -> int:
        """Demand is cut off far up, to bound the cost."""
        if self.distribution == "geometric":
            return int(math.log(1e-8) / -math.log1p(1 / self.demand)) + 1
        return int(self.demand + 8 * self.demand**0.5 + 4)

    def demand_chances(self) -> np.ndarray:
        """Of 0 … `max_demand`."""
        mean, demand = self.demand, np.arange(self.max_demand + 1)
        if self.distribution == "geometric":
            chance = (mean / (1 + mean)) ** demand / (1 + mean)
        else:
            chance = np.exp(xlogy(demand, mean) - mean - gammaln(demand + 1))
        chance[-1] += max(1 - chance.sum(), 0)
        return chance

    def observation_space(self) -> Box:
        return Box(0, np.array(self.sizes) - 1, dtype=np.int64)

    def action_sizes(self) -> list[int]:
        return [self.max_order + 1]

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        if self.distribution == "geometric":
            return at_most(rng.geometric(1 / (1 + self.demand), size) - 1, self.max_demand)
        return at_most(rng.poisson(self.demand, size), self.max_demand)

    def cost(self, stock: Any, demand: Any) -> Any:
        left = stock - demand
        return self.holding * positive_part(left) + self.penalty * positive_part(-left)

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        stock, arriving, *later = *state, *action
        on_hand = at_most(positive_part(stock - draw) + arriving, self.max_stock)
        return [on_hand, *later], self.cost(stock, draw)

    def base_stock(self, state: Entries, levels: Sequence[Any]) -> Entries:
        """Order up to one level of all that is on hand or under way."""
        return [at_most(positive_part(levels[0] - sum(state)), self.max_order)]

    def usual_rule(self) -> Rule:
        """The base-stock rule, with its level tuned."""
        guess = [round(min(self.demand, self.max_order) * (self.lead_time + 1))]
        levels = descend(self, self.base_stock, guess, steps=4000 + 20 * self.lead_time)
        return as_rule(self.base_stock, levels)

    def environment(self) -> gymnasium.Env[Any, Any]:
        return LostSalesEnv(self)

    def model(self) -> FiniteMDP:
        actions = self.max_order + 1
        states = math.prod(self.sizes)
        limits.check_entries(states * actions * (self.max_demand + 1))
        s, a, demand = np.ogrid[:states, :actions, : self.max_demand + 1]
        state = list(np.indices(self.sizes).reshape(-1, states, 1, 1))
        following, cost = self.advance(state, [a], demand)
        s2 = np.ravel_multi_index(tuple(following), self.sizes)
        outcomes = (s2, self.demand_chances()[demand], -cost)
        return FiniteMDP.from_outcomes(states, actions, s, a, *outcomes)


class LostSalesEnv(SimulatedEnv):
    @property
    def model(self) -> FiniteMDP | None:
        """The exact model, or None where it does not fit."""
        return _model_if_it_fits(self.recipe)


@takes_batches
def usual_rule(observation: Any) -> Any:
    """The best base-stock rule for the observation's lead time, at the other options' defaults."""
    return _tuned_rule(np.shape(observation)[-1])(observation)


@functools.cache
def _tuned_rule(lead_time: int) -> Rule:
    recipe = LostSales(lead_time=lead_time)
    return as_rule(recipe.base_stock, [USUAL_LEVEL]) if lead_time == 4 else recipe.usual_rule()


@functools.lru_cache(maxsize=1)
def _model_if_it_fits(recipe: LostSales) -> FiniteMDP | None:
    try:
        return recipe.model()
    except InputError:
        return None
