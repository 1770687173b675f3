"""DQN on the tasks of the deep configs, with their steps, seeds, torso, batch and update rate.

python -m deep.benchmarks.peer_tasks [CONFIG]...
"""

import sys
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import torch

import olq_torch as olq
from deep.benchmarks.peer_dqn import make_dqn, scaled_env
from deep.benchmarks.results import CONFIGS, remembered

COST_UNIT = 5.0  # about the spread of lost-sales costs, by which olq-deep scales them too


def greedy_score(config: dict[str, Any], seed: int) -> float:
    """The final greedy policy's mean return; for lost sales, its reward per step."""
    ours, envs = config["agents"][0], config.get("envs", 1)
    spec = {"name": config["env"]} if isinstance(config["env"], str) else config["env"]
    continuing = spec["name"] == "lost-sales"
    rate = ours.get("learning_rate", 1e-3)
    model = make_dqn(
        lambda: scaled_env(**spec, reward_unit=COST_UNIT if continuing else 1),
        seed,
        envs,
        hidden=ours.get("hidden", [64, 64]),
        batch_size=ours.get("batch_size", 64),
        train_freq=ours.get("train_every", 1) // envs,
        learning_rate=(lambda left: rate * max(left, 0.02)) if "decay_steps" in ours else rate,
        learning_starts=1000,
        target_update_interval=ours.get("first_epoch", 250),
        exploration_fraction=0.2,
        exploration_final_eps=0.02,
        gamma=0.95 if continuing else ours.get("discount", 0.99),
    ).learn(config["steps"])

    env = scaled_env(**spec)
    space = env.unwrapped.observation_space
    if continuing and env.unwrapped.model:
        states = np.indices(space.high + 1).reshape(len(space.high), -1).T
        policy, _ = model.predict(np.float32(states / space.high), deterministic=True)
        return olq.mdp.policy_gain(env.unwrapped.model, policy)
    episodes, cap = (1, config.get("eval_steps")) if continuing else (config["eval_episodes"], 2000)
    total = 0.0
    for episode in range(episodes):
        observation, _ = env.reset(seed=10**6 + 1000 * seed + episode)
        for _ in range(cap):
            action, _ = model.predict(observation, deterministic=True)
            observation, reward, terminated, truncated, _ = env.step(int(action))
            total += float(reward)
            if terminated or truncated:
                break
    return total / (cap if continuing else episodes)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for path in map(Path, sys.argv[1:] or CONFIGS):
        config = tomllib.loads(path.read_text())
        seeds = range(config["seeds"])
        scores = [remembered(f"{path.stem}-dqn-{s}", greedy_score, config, s) for s in seeds]
        print(path.stem, "DQN:", np.round(scores, 4), "median", np.median(scores), flush=True)
