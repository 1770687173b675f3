"""Zipkin's lost-sales test bed: how far the final greedy policy's exact cost is above the optimum.

python -m deep.benchmarks.lost_sales [olq-deep] [dqn]
"""

import sys
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from scipy import sparse

import olq_torch as olq
from deep.benchmarks.results import SEEDS, agent_for, remembered
from olq_torch.envs.built_in.lost_sales import LostSales

STEPS, ENVS = 500_000, 16
LEAD_TIMES = (2, 4)
OPTIMA = {  # Zipkin (2008), at those lead times
    "poisson": {4: (4.40, 4.73), 9: (6.09, 6.84), 19: (7.66, 8.89), 39: (9.11, 10.79)},
    "geometric": {4: (10.24, 10.61), 9: (15.50, 16.58), 19: (20.89, 22.95), 39: (26.21, 29.36)},
}


class WithoutModel(gymnasium.Env):
    """Plays as `env` does. The runner then builds and solves no model, which would take long."""

    def __init__(self, env: gymnasium.Env) -> None:
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self.step = env.reset, env.step


def exact_cost(recipe: LostSales, policy: Callable[[np.ndarray], np.ndarray]) -> float:
    """The long-run cost from an empty store. Only the states that `policy` reaches are listed."""
    chances, demands = recipe.demand_chances(), np.arange(recipe.max_demand + 1)
    listed, successors, new = np.zeros(0, int), [], np.zeros(1, int)
    while len(new):
        states = np.array(np.unravel_index(new, recipe.sizes)).T
        arriving, *later = np.c_[states[:, 1:], policy(states)].T[:, :, None]
        stock = np.minimum((states[:, :1] - demands).clip(0) + arriving, recipe.max_stock)
        successors.append(np.ravel_multi_index(np.broadcast_arrays(stock, *later), recipe.sizes))
        listed = np.r_[listed, new]
        new = np.setdiff1d(successors[-1], listed)
    place = np.zeros(np.prod(recipe.sizes), int)
    place[listed] = np.arange(len(listed))
    targets = place[np.concatenate(successors)]
    sources, weights = np.broadcast_arrays(np.arange(len(listed))[:, None], chances)
    moves = sparse.csr_array(
        (weights.ravel(), (targets.ravel(), sources.ravel())), (len(listed),) * 2
    )
    share = np.eye(1, len(listed))[0]
    for _ in range(100_000):
        share, before = (share + moves @ share) / 2, share
        if np.abs(share - before).sum() < 1e-10:
            stock = np.unravel_index(listed, recipe.sizes)[0][:, None]
            return float(share @ recipe.cost(stock, demands) @ chances)
    raise RuntimeError("The policy's states did not settle.")


def excess_cost(
    distribution: str, penalty: int, lead_time: int, name: str, seed: int, **options: Any
) -> float:
    """In percent."""
    recipe = LostSales(distribution=distribution, penalty=penalty, lead_time=lead_time)
    envs = gymnasium.vector.SyncVectorEnv([lambda: WithoutModel(recipe.environment())] * ENVS)
    agent = agent_for(envs.envs[0], name, seed, **options)
    olq.run(envs, agent, STEPS, objective="per-step", log_every=STEPS)
    values = agent.export()
    cost = exact_cost(recipe, lambda states: values(torch.tensor(states)).argmax(1).numpy())
    return 100 * (cost / OPTIMA[distribution][penalty][LEAD_TIMES.index(lead_time)] - 1)


if __name__ == "__main__":
    instances = [(d, p, lead) for d in OPTIMA for p in OPTIMA[d] for lead in LEAD_TIMES]
    for name in sys.argv[1:] or ["olq-deep", "dqn"]:
        found = []
        for instance in instances:
            found.append(remembered(excess_cost, *instance, name, SEEDS[0]))
            print(name, *instance, f"{found[-1]:.2f}%", flush=True)
        print(f"{name}: mean {np.mean(found):.2f}%, worst {max(found):.2f}%")
