"""Steps for each second of CPU time, on one core, beside a peer that runs in the same rounds.

python -m deep.benchmarks.speed
"""

import copy
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.wrappers import TimeLimit
from stable_baselines3 import DQN
from torch import nn

import olq_torch as olq
from deep.benchmarks.arcade import make_game
from deep.benchmarks.results import agent_for
from olq_torch.deep.agents.options import DeepOptions

ROUNDS = 7
Runner = Callable[[int], Any]


class OwnTorso(nn.Module):
    """The built-in layers, in a class that the fast path cannot see into."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(shape[0], 64), nn.Linear(64, 64)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.second(self.first(inputs).relu()).relu()


def ours(env: Any, **options: Any) -> Runner:
    agent = agent_for(env, "olq-deep", 0, **options)
    briefly = {"eval_episodes": 1, "eval_env": lambda: TimeLimit(copy.deepcopy(env), 1)}
    return lambda steps: olq.run(env, agent, steps, log_every=steps, **briefly)


def stable_baselines() -> Runner:
    """A 64-64 network, a batch of 64 and one update a step, as `olq-deep` has on CartPole."""
    options = {"batch_size": 64, "train_freq": 1, "exploration_initial_eps": 0.05}
    model = DQN("MlpPolicy", olq.make_env("CartPole-v1"), buffer_size=100_000, seed=0, **options)
    return lambda steps: model.learn(steps, reset_num_timesteps=False)


def compare(runners: dict[str, Runner], steps: int) -> None:
    """The first is the peer."""
    for run in runners.values():
        run(300)  # past compilation, and the steps with no update
    speeds = np.zeros((len(runners), ROUNDS))
    for lap in range(ROUNDS):
        for row, run in enumerate(runners.values()):
            began = time.process_time()
            run(steps)
            speeds[row, lap] = steps / (time.process_time() - began)
    for name, found in zip(runners, speeds, strict=True):
        ratio = np.median(found / speeds[0])
        print(f"{name}: {np.median(found):,.0f} steps a second, ratio {ratio:.2f}", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    pole = "CartPole-v1"
    on_the_pole = {
        "CartPole, Stable-Baselines3's DQN": stable_baselines(),
        "default options": ours(olq.make_env(pole)),
        "a torso of one's own": ours(olq.make_env(pole), torso=OwnTorso),
        "all in torch": ours(olq.make_env(pole), compiled=False),
    }
    compare(on_the_pole, steps=1000)
    in_torch = tomllib.loads(Path("deep/benchmarks/breakout.toml").read_text())["agents"][0]
    del in_torch["name"]
    in_torch = DeepOptions.former_defaults | in_torch  # none of what images now get by default
    on_breakout = {
        "Breakout, breakout.toml": ours(make_game("Breakout", version=1), **in_torch),
        "default options": ours(make_game("Breakout", version=1)),
    }
    compare(on_breakout, steps=1000)
