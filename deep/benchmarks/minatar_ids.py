"""Importing this registers MinAtar's games, so a config can name them as `module:MinAtar/…`."""

import gymnasium
from minatar.gym import register_envs

if "MinAtar/Breakout-v1" not in gymnasium.registry:
    register_envs()
