"""Lost-sales inventory with a lead time, whose states grow exponentially with that time."""

import functools
import math
from typing import Annotated, Any, Literal

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from pydantic import Field, model_validator
from scipy.special import gammaln, xlogy

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.core.options import NonNegative
from olq_torch.envs.finite import Recipe
from olq_torch.mdp.model import FiniteMDP

Quantity = Annotated[int, Field(ge=1, le=10**6)]


class LostSales(Recipe):
    """Lost sales with a lead time (Zipkin's test bed). The reward is minus the cost."""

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

    def draw_demand(self, rng: np.random.Generator) -> int:
        if self.distribution == "geometric":
            return min(rng.geometric(1 / (1 + self.demand)) - 1, self.max_demand)
        return min(rng.poisson(self.demand), self.max_demand)

    def cost(self, stock: Any, demand: Any) -> Any:
        left = stock - demand
        return self.holding * left * (left > 0) - self.penalty * left * (left < 0)

    def environment(self) -> gymnasium.Env[Any, Any]:
        return LostSalesEnv(self)

    def model(self) -> FiniteMDP:
        actions = self.max_order + 1
        pipelines = actions ** (self.lead_time - 1)
        states = (self.max_stock + 1) * pipelines
        limits.check_entries(states * actions * (self.max_demand + 1))
        s, a, demand = np.ogrid[:states, :actions, : self.max_demand + 1]
        chance = self.demand_chances()[demand]
        stock, pipeline = np.divmod(s, pipelines)
        arriving, later = np.divmod(pipeline * actions + a, pipelines)
        on_hand = np.minimum(np.maximum(stock - demand, 0) + arriving, self.max_stock)
        outcomes = (on_hand * pipelines + later, chance, -self.cost(stock, demand))
        return FiniteMDP.from_outcomes(states, actions, s, a, *outcomes)


class LostSalesEnv(gymnasium.Env[Any, Any]):
    """The observation is the stock on hand, then the orders under way, oldest first."""

    objective = "per-step"

    def __init__(self, recipe: LostSales) -> None:
        self.recipe = recipe
        self.observation_space = Box(0, np.array(recipe.sizes) - 1, dtype=np.int64)
        self.action_space = Discrete(recipe.max_order + 1)
        self.state = [0] * recipe.lead_time

    @property
    def model(self) -> FiniteMDP | None:
        """The exact model, or None where it does not fit."""
        return _model_if_it_fits(self.recipe)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = [0] * self.recipe.lead_time
        return np.array(self.state), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        recipe = self.recipe
        if not 0 <= action <= recipe.max_order:
            raise InputError(f"The action {action} is not in {self.action_space}.")
        demand = recipe.draw_demand(self.np_random)
        stock, arriving, *later = *self.state, int(action)
        self.state = [min(max(stock - demand, 0) + arriving, recipe.max_stock), *later]
        return np.array(self.state), -recipe.cost(stock, demand), False, False, {}


@functools.lru_cache(maxsize=1)
def _model_if_it_fits(recipe: LostSales) -> FiniteMDP | None:
    try:
        return recipe.model()
    except InputError:
        return None
