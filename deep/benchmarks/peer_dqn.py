"""Stable-Baselines3's DQN, set up as the peer of `olq-deep`."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv
from torch import nn

import olq_torch as olq

# Their observations are far from unit size, so DQN gets them divided by their bounds.
SCALED = ("MountainCar-v0", "lost-sales")


class Convolution(BaseFeaturesExtractor):
    """The convolution that `olq-deep` picks for a small image."""

    def __init__(self, space: gymnasium.spaces.Box) -> None:
        height, width, channels = space.shape
        super().__init__(space, 16 * (height - 2) * (width - 2))
        self.layers = nn.Sequential(nn.Conv2d(channels, 16, 3), nn.ReLU(), nn.Flatten())

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.layers(images.permute(0, 3, 1, 2))


def scaled_env(name: str, reward_unit: float = 1.0, **options: Any) -> gymnasium.Env:
    """The environment as DQN gets it."""
    env = olq.make_env(name, **options)
    space = env.observation_space
    if name in SCALED:
        bound = np.maximum(abs(space.low), abs(space.high)).astype(np.float32)
        unbounded = gymnasium.spaces.Box(-np.inf, np.inf, space.shape)
        env = gymnasium.wrappers.TransformObservation(
            env, lambda x: np.float32(x / bound), unbounded
        )
    if reward_unit != 1:
        env = gymnasium.wrappers.TransformReward(env, lambda r: r / reward_unit)
    return env


def make_dqn(
    make_env: Callable[[], gymnasium.Env], seed: int, envs: int = 1, **options: Any
) -> DQN:
    """`options` are DQN's own, and `hidden` the widths of the dense layers."""
    env = DummyVecEnv([make_env] * envs)
    policy: dict[str, Any] = {"net_arch": options.pop("hidden", [64, 64])}
    if len(env.observation_space.shape) == 3:
        policy["features_extractor_class"] = Convolution
    shared = {"learning_rate": 1e-3, "buffer_size": 100_000, "target_update_interval": 250}
    return DQN("MlpPolicy", env, seed=seed, policy_kwargs=policy, **{**shared, **options})
