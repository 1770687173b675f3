"""The deep agent with a torso, a counter and an optimiser of your own. From the checkout:

python -m deep.own_network
"""

import numpy as np
import torch
from torch import nn

import olq_torch as olq


def torso(shape: tuple[int, ...]) -> nn.Module:
    """Any module from [batch, *shape] to [batch, features]. The agent adds the H heads."""
    return nn.Sequential(
        nn.Linear(shape[0], 64), nn.LayerNorm(64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    )


class PoleAngleCounter:
    """Counts CartPole's states by the pole's angle alone."""

    size = 41

    def __init__(self, space: object) -> None:
        pass

    def index(self, observation: np.ndarray) -> int:
        return int(np.clip(round(observation[2] * 80), -20, 20)) + 20


def main(steps: int = 10_000, log_dir: str = "runs/own-network") -> float:
    env = olq.make_env("CartPole-v1")
    parts = {"torso": torso, "counter": PoleAngleCounter, "optimizer": torch.optim.AdamW}
    agent = olq.make_agent("olq-deep", env.observation_space, env.action_space, seed=0, **parts)
    return olq.run(env, agent, steps, log_dir=log_dir).eval_return


if __name__ == "__main__":
    print(f"Greedy return: {main():.0f}")
