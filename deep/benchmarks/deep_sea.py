"""Episodes until the mean return of the last 100 reaches 0.9 on DeepSea.

python -m deep.benchmarks.deep_sea [SIZE]... --agent olq-deep boot-dqn dqn
"""

import math
from typing import Any

import olq_torch as olq
from deep.benchmarks.results import agent_for, command_line, remembered, show

SIZES = {"olq-deep": (10, 20, 30, 50, 100), "boot-dqn": (10, 20, 30), "dqn": (10, 20)}
SIZES["olq-deep-paper"] = (10, 20)


def budget(size: int) -> int:
    return min(2 * size**2 + 300, 10_000)


def play_episode(env: Any, agent: Any, size: int) -> float:
    observation, total = env.reset()[0], 0.0
    for _ in range(size):
        action = agent.act(observation)
        following, reward, terminated, truncated, _ = env.step(action)
        agent.update(observation, action, reward, following, terminated, truncated)
        observation, total = following, total + reward
    return total


def episodes_to_solve(size: int, name: str, seed: int, **options: Any) -> float:
    """Infinite if the budget runs out. The agent is told nothing but the spaces."""
    env = olq.make_env("deep-sea", size=size)
    agent = agent_for(env, name, seed, objective="per-episode", **options)
    returns: list[float] = []
    with agent.undisturbed():
        while len(returns) < budget(size):
            returns.append(play_episode(env, agent, size))
            if len(returns) >= 100 and sum(returns[-100:]) >= 90:
                return len(returns)
    return math.inf


if __name__ == "__main__":
    given = command_line(__doc__, sorted(map(str, SIZES["olq-deep"]), key=int), SIZES)
    for name in given.agent:
        for size in [x for x in SIZES[name] if str(x) in given.tasks]:
            scores = (remembered(episodes_to_solve, size, name, seed) for seed in given.seeds)
            show(f"N = {size}, budget {budget(size)}, {name}", scores)
