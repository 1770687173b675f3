"""Episodes until the mean return of the last 100 reaches 0.9 on DeepSea.

python -m deep.benchmarks.deep_sea [olq-deep] [boot-dqn] [dqn] [SIZE]...
"""

import math
import sys
from typing import Any

import olq_torch as olq
from deep.benchmarks.results import SEEDS, agent_for, remembered, show

SIZES = {"olq-deep": (10, 20, 30, 50, 100), "boot-dqn": (10, 20, 30), "dqn": (10, 20)}


def budget(size: int) -> int:
    return min(2 * size**2 + 300, 10_000)


def episodes_to_solve(size: int, name: str, seed: int, **options: Any) -> float:
    """Infinite if the budget runs out. The agent is told nothing but the spaces."""
    env = olq.make_env("deep-sea", size=size)
    agent = agent_for(env, name, seed, objective="per-episode", **options)
    returns: list[float] = []
    while len(returns) < budget(size):
        observation, _ = env.reset()
        returns.append(0.0)
        for _ in range(size):
            action = agent.act(observation)
            following, reward, terminated, truncated, _ = env.step(action)
            agent.update(observation, action, reward, following, terminated, truncated)
            observation = following
            returns[-1] += reward
        if len(returns) >= 100 and sum(returns[-100:]) >= 90:
            return len(returns)
    return math.inf


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for name in [name for name in SIZES if name in sys.argv] or SIZES:
        for size in sizes or SIZES[name]:
            scores = (remembered(episodes_to_solve, size, name, seed) for seed in SEEDS)
            show(f"N = {size}, budget {budget(size)}, {name}", scores)
