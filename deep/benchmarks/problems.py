"""A queueing or inventory benchmark: what a learner is shown of it, and its exact costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.vector.utils import batch_space

import olq_torch as olq
from deep.benchmarks import chains, clinic
from deep.benchmarks.chains import Region
from deep.benchmarks.small_problems import SmallProblem
from olq_torch.envs.built_in.criss_cross import CrissCross
from olq_torch.envs.built_in.dual_sourcing import DualSourcing
from olq_torch.envs.built_in.lost_sales import LostSales
from olq_torch.envs.built_in.simulated import Dynamics
from olq_torch.envs.built_in.vector import SimulatedVectorEnv
from olq_torch.envs.spaces import MOST_JOINT

Values = Callable[[torch.Tensor], torch.Tensor]  # from observations to [B, A], as exported
# The files that a result rests on, if it is played here and scored exactly.
SOURCES = ("olq_torch/envs/built_in/", *(f"deep/benchmarks/{x}" for x in ("problems", "chains")))
SOURCES += ("deep/benchmarks/clinic", "deep/benchmarks/small_problems", "deep/benchmarks/products")

SCORING_SEED = 1000  # every policy meets the same random numbers
TOP = 100  # the bound of a count, where one is declared. Counts above it are shown as it.
DECLARATIONS = {  # a space for so many counts, and how counts are shown in it
    "integer": (lambda n: Box(0, TOP, (n,), np.int64), lambda x: np.minimum(x, TOP)),
    "multi-discrete": (lambda n: MultiDiscrete([TOP + 1] * n), lambda x: np.minimum(x, TOP)),
    "float": (lambda n: Box(0, TOP, (n,)), lambda x: np.minimum(x, TOP).astype(np.float32)),
    "scaled": (lambda n: Box(0, 1, (n,)), lambda x: np.minimum(x / TOP, 1).astype(np.float32)),
    "unbounded float": (lambda n: Box(0, np.inf, (n,)), lambda x: x.astype(np.float32)),
}


@dataclass(frozen=True)
class Problem:
    name: str
    recipe: Dynamics
    best_known: float | None = field(repr=False)  # no measurement rests on it
    steps: int
    copies: int
    declaration: str | None = None  # by default, the environment's own
    scoring_steps: int | None = None  # where there is no exact cost
    scoring_copies: int = 512

    def __str__(self) -> str:
        return self.name

    def observation_space(self) -> gymnasium.Space:
        own = self.recipe.observation_space()
        return DECLARATIONS[self.declaration][0](own.shape[0]) if self.declaration else own

    def observe(self, states: np.ndarray) -> np.ndarray:
        return DECLARATIONS[self.declaration][1](states) if self.declaration else states

    def environment(self) -> gymnasium.Env:
        env = self.recipe.environment()
        return gymnasium.wrappers.TransformObservation(env, self.observe, self.observation_space())

    def vector(self, copies: int) -> gymnasium.vector.VectorEnv:
        return Declared(self, copies)

    def cost(self, values: Values) -> dict[str, float]:
        if not self.scoring_steps:
            return self.exact_cost(values)
        env = self.vector(self.scoring_copies)
        score = olq.evaluate(env, values, steps=self.scoring_steps, seed=SCORING_SEED)
        if not score.has_settled:
            return {"cost": math.inf, "early_cost": -score.mean}
        return {"cost": -score.mean, "low": -score.high, "high": -score.low}

    def exact_cost(self, values: Values) -> dict[str, float]:
        """Of the greedy policy. One that is unstable is also given its cost in a shorter run."""

        def greedy(states: np.ndarray) -> np.ndarray:
            with torch.no_grad():
                return values(torch.tensor(self.observe(states))).argmax(1).numpy()

        return exact_cost(self.recipe, greedy)


class Choices(torch.nn.Module):
    """A function from a batch of states to actions, as values: 1 for its action, and else 0."""

    def __init__(self, problem: Problem, choose: Callable[[np.ndarray], Any]) -> None:
        super().__init__()
        self.sizes, self.choose = problem.recipe.action_sizes(), choose

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        entries, sizes = np.reshape(self.choose(states.numpy()), (len(states), -1)).T, self.sizes
        if math.prod(sizes) <= MOST_JOINT:
            entries, sizes = [np.ravel_multi_index(tuple(entries), sizes)], [math.prod(sizes)]
        return torch.cat([torch.eye(n)[x] for x, n in zip(entries, sizes, strict=True)], 1)


class Declared(gymnasium.vector.VectorObservationWrapper):
    """It also hides the model of a small task, which a run would spend seconds on solving."""

    def __init__(self, problem: Problem, copies: int) -> None:
        super().__init__(SimulatedVectorEnv(problem.recipe, copies))
        self.single_observation_space = problem.observation_space()
        self.observation_space = batch_space(self.single_observation_space, copies)
        self.observations = problem.observe


def draw_chances(recipe: Dynamics) -> np.ndarray:
    match recipe:
        case CrissCross():
            return np.array(recipe.event_rates()) / sum(recipe.event_rates())
        case DualSourcing():
            return np.full(recipe.max_demand + 1, 1 / (recipe.max_demand + 1))
        case LostSales():
            return recipe.demand_chances()
        case SmallProblem():
            return recipe.chances()
        case clinic.Counter():
            return clinic.COUNTER_CHANCES
    return clinic.CHANCES


def region_of(recipe: Dynamics) -> Region:
    """Wide enough that a sensible policy meets the wall about once in a million steps, or less."""
    match recipe:
        case CrissCross():
            load = max(recipe.arrival_rate, recipe.arrival_rate / recipe.service_rate)
            jobs = 20 + math.ceil(math.log(5e-6) / math.log(load))
            return Region([0] * 3, [jobs] * 3, most_in_all=jobs)
        case DualSourcing():
            orders = recipe.lead_time - 1
            return Region([-200] + [0] * orders, [200] + [recipe.max_order] * orders)
        case LostSales():
            return Region([0] * recipe.lead_time, [size - 1 for size in recipe.sizes])
        case SmallProblem():
            return Region([0] * len(recipe.tops), recipe.tops, recipe.most_in_all)
        case clinic.Counter():
            return Region([0], [150])
    return Region([0, 0], [150, 150])


def exact_cost(recipe: Dynamics, policy: chains.Policy) -> dict[str, Any]:
    chain = chains.follow(recipe, draw_chances(recipe), region_of(recipe), policy)
    if isinstance(recipe, LostSales | SmallProblem):
        return {"cost": chain.mean_cost(chains.shares_by_stepping(chain))}
    if isinstance(recipe, CrissCross):  # no server ever idles, so every policy is stable
        return {"cost": chain.mean_cost(chains.shares_by_lumping(chain))}
    if math.isfinite(cost := chain.mean_cost(chains.shares_by_elimination(chain.inflow))):
        return {"cost": cost}
    early = chains.shares_by_elimination(chain.inflow, steps=1e6)
    return {"cost": cost, "early_cost": float(early @ chain.cost)}
