"""Steps for each second of CPU time, on one core, beside a peer that runs in the same rounds.

python -m deep.benchmarks.speed
"""

import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import DQN
from torch import nn

import olq_torch as olq
from deep.double_q import double_q_targets
from deep.own_loss import expectile_loss

ROUNDS, POLE, COPIES = 7, "CartPole-v1", 512
AS_THE_PEER = {"batch_size": 64, "train_every": 1, "learning_starts": 64}
Runner = Callable[[int], Any]


class OwnTorso(nn.Module):
    """Two layers, as the peer has."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(shape[0], 64), nn.Linear(64, 64)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.second(self.first(inputs).relu()).relu()


def ours(env: Any, name: str = "olq-deep", **options: Any) -> Runner:
    single = gymnasium.make(POLE, max_episode_steps=1)
    agent = olq.make_agent(name, single.observation_space, single.action_space, **options)
    briefly = {"eval_episodes": 1, "eval_env": lambda: single}
    briefly["objective"] = "per-episode"
    return lambda steps: olq.run(env, agent, steps, log_every=steps, **briefly)


def stable_baselines() -> Runner:
    """A 64-64 network, a batch of 64 and one update a step."""
    options = {"batch_size": 64, "train_freq": 1, "exploration_initial_eps": 0.05}
    model = DQN("MlpPolicy", olq.make_env(POLE), buffer_size=100_000, seed=0, **options)
    return lambda steps: model.learn(steps, reset_num_timesteps=False)


def alone(envs: Any) -> Runner:
    actions = np.random.default_rng(0).integers(2, size=(64, COPIES))
    envs.reset(seed=0)

    def play(steps: int) -> None:
        for t in range(steps // COPIES):
            envs.step(actions[t % len(actions)])

    return play


def compare(runners: dict[str, Runner], steps: int) -> None:
    """The first is the peer."""
    for run in runners.values():
        run(steps // 3)  # past compilation, and the steps with no update
    speeds = np.zeros((len(runners), ROUNDS))
    for lap in range(ROUNDS):
        for row, run in enumerate(runners.values()):
            began = time.process_time()
            run(steps)
            speeds[row, lap] = steps / (time.process_time() - began)
    for name, found in zip(runners, speeds, strict=True):
        ratio = np.median(found / speeds[0])
        print(f"{name}: {np.median(found):,.0f} steps a second, ratio {ratio:.3g}", flush=True)


def main() -> None:
    torch.set_num_threads(1)
    parts: dict[str, dict[str, Any]] = {
        "built-in parts": {},
        "a torso and a loss of one's own": {"torso": OwnTorso, "loss": expectile_loss},
        "targets of one's own": {"targets": double_q_targets},
    }
    learners = {
        f"{name}, {way}": ours(olq.make_env(POLE), compiled=way == "compiled", **AS_THE_PEER, **own)
        for way in ("compiled", "eager")
        for name, own in parts.items()
    }
    compare({"Stable-Baselines3's DQN": stable_baselines(), **learners}, steps=600)

    def copies() -> Any:
        return gymnasium.make_vec(POLE, COPIES, vectorization_mode="vector_entry_point")

    players = {
        f"{name}, eager, with learning off": ours(
            copies(), name, learning_starts=10**12, compiled=False
        )
        for name in ("olq-deep", "dqn", "boot-dqn")
    }
    compare({f"{COPIES} CartPoles alone": alone(copies()), **players}, steps=200 * COPIES)


if __name__ == "__main__":
    main()
