"""A torso with BatchNorm, on a Dict observation. From the checkout: python -m deep.dict_torso"""

import numpy as np
import torch
from gymnasium.spaces import Box, Dict
from gymnasium.wrappers import TransformObservation
from torch import nn

import olq_torch as olq


class Torso(nn.Module):
    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        """`shapes` is {"gauges": (4,), "picture": (3, 8, 8)}: images come channels first."""
        super().__init__()
        self.eye = nn.Sequential(
            nn.Conv2d(shapes["picture"][0], 4, 3), nn.BatchNorm2d(4), nn.ReLU()
        )
        self.mix = nn.Sequential(nn.LazyLinear(32), nn.BatchNorm1d(32), nn.ReLU())

    def forward(self, inputs: dict[str, torch.Tensor]) -> torch.Tensor:
        return self.mix(torch.cat([self.eye(inputs["picture"]).flatten(1), inputs["gauges"]], 1))


def with_picture(gauges: np.ndarray) -> dict[str, np.ndarray]:
    picture = np.zeros((8, 8, 3), np.uint8)
    picture[:, int(np.clip(4 + 16 * gauges[2], 0, 7))] = 255  # a stripe where the pole leans
    return {"gauges": gauges, "picture": picture}


def main(steps: int = 150) -> None:
    pole = olq.make_env("CartPole-v1")
    space = Dict(gauges=pole.observation_space, picture=Box(0, 255, (8, 8, 3), np.uint8))
    env = TransformObservation(pole, with_picture, space)
    agent = olq.make_agent("olq-deep", space, env.action_space, torso=Torso, train_mode=True)
    olq.run(env, agent, steps, eval_episodes=1)
    batch_norm = agent.network.torso.eye[1]
    print(f"BatchNorm has followed {batch_norm.num_batches_tracked} batches.")
    assert batch_norm.num_batches_tracked > 0
    assert batch_norm.running_mean.abs().max() > 0


if __name__ == "__main__":
    main()
