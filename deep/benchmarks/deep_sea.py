"""Episodes until the mean return of the last 100 reaches 0.9 on DeepSea, within 2N² + 300.

python -m deep.benchmarks.deep_sea [olq-deep] [dqn] [ablation]
"""

import sys
from typing import Any

import gymnasium
import numpy as np
import torch

import olq_torch as olq
from deep.benchmarks.results import remembered

SEEDS = {10: range(5), 20: range(5), 30: range(5), 50: range(2)}
ABLATIONS = {
    "default": {},
    "no counts": {"bonus": 0, "novelty": 0},
    "one head": {"horizon": 1},
    "no resets": {"first_epoch": 10**12},
    "hard resets": {"reset": "hard", "epoch_growth": 1.5},
    "joint update": {"update": "joint"},
}


def budget(size: int) -> int:
    return 2 * size**2 + 300


def is_solved(returns: Any) -> bool:
    return len(returns) >= 100 and np.mean(list(returns)[-100:]) >= 0.9


def olq_episodes(size: int, seed: int, **options: Any) -> int | None:
    env = olq.make_env("deep-sea", size=size)
    agent = olq.make_agent("olq-deep", env.observation_space, env.action_space, seed, **options)
    returns: list[float] = []
    while len(returns) < budget(size) and not is_solved(returns):
        observation, _ = env.reset()
        returns.append(0.0)
        for _ in range(size):
            action = agent.act(observation)
            following, reward, terminated, truncated, _ = env.step(action)
            agent.update(observation, action, reward, following, terminated, truncated)
            observation = following
            returns[-1] += reward
    return len(returns) if is_solved(returns) else None


def dqn_episodes(size: int, seed: int) -> int | None:
    from deep.benchmarks.peer_dqn import make_dqn

    env = gymnasium.wrappers.RecordEpisodeStatistics(olq.make_env("deep-sea", size=size))

    def keep_going(*_: Any) -> bool:
        return env.episode_lengths > 0 or not is_solved(env.return_queue)

    make_dqn(lambda: env, seed).learn(budget(size) * size, callback=keep_going)
    return env.episode_count if is_solved(env.return_queue) else None


def show(label: str, size: int, measure: Any, **options: Any) -> None:
    names = {seed: f"deep-sea-{size}-{label}-{seed}" for seed in SEEDS[size]}
    episodes = [remembered(name, measure, size, seed, **options) for seed, name in names.items()]
    print(f"N = {size}, budget {budget(size)}, {label}:", *(e or "–" for e in episodes), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = sys.argv[1:] or ["olq-deep", "dqn", "ablation"]
    for label, measure in (("olq-deep", olq_episodes), ("dqn", dqn_episodes)):
        for size in SEEDS if label in parts else ():
            show(label, size, measure)
    for label, options in ABLATIONS.items() if "ablation" in parts else ():
        show(label, 20, olq_episodes, **options)
