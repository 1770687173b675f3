"""Steps a second beside DQN's: CartPole, a 64-64 torso, batch 64, one update a step, one core.

python -m deep.benchmarks.speed
"""

import time

import numpy as np
import torch

import olq_torch as olq
from deep.benchmarks.peer_dqn import make_dqn

STEPS = 2000
VARIANTS = {
    "default (compiled update)": {},
    "joint update": {"update": "joint"},
    "torch update, as for your own torso": {"compiled": False},
}


def olq_speed(**options: object) -> float:
    env = olq.make_env("CartPole-v1")
    agent = olq.make_agent("olq-deep", env.observation_space, env.action_space, **options)
    olq.run(env, agent, 300, eval_episodes=1)  # past compilation, and the steps with no update
    return olq.run(env, agent, STEPS, eval_episodes=1).steps_per_second


def dqn_speed() -> float:
    options = {"batch_size": 64, "train_freq": 1, "exploration_initial_eps": 0.05}
    model = make_dqn(lambda: olq.make_env("CartPole-v1"), 0, **options).learn(300)
    began = time.perf_counter()
    model.learn(STEPS, reset_num_timesteps=False)
    return STEPS / (time.perf_counter() - began)


if __name__ == "__main__":
    torch.set_num_threads(1)
    rounds = np.array(
        [[dqn_speed(), *(olq_speed(**o) for o in VARIANTS.values())] for _ in range(3)]
    )
    for name, speeds in zip(["DQN", *VARIANTS], rounds.T, strict=True):
        print(
            f"{name}: {np.median(speeds):,.0f} steps a second, "
            f"{np.median(speeds / rounds[:, 0]):.1f} of DQN"
        )
