"""The serial supply chain of the package gym-invmgmt, made endless, and its base-stock rule."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

PERIODS = 200_000  # of one copy. It keeps a row for each, and none is run for longer.
OWN_BOUND = 3200.0  # of an order, as the environment is registered
LEVELS = np.array([115, 212, 232])  # of the echelons, found by a search on other seeds


class EndlessSerial(gymnasium.ObservationWrapper):
    """Without the last two numbers of an observation, which are the date and a constant."""

    objective = "per-step"

    def __init__(self, bound: float) -> None:
        env = gymnasium.make("gym_invmgmt:GymInvMgmt/Serial-v0", num_periods=PERIODS).unwrapped
        super().__init__(env)
        self.action_space = Box(0, bound, (3,), np.float64)
        self.observation_space = Box(-np.inf, np.inf, (13,), np.float64)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return observation[:-2]


def base_stock(observation: np.ndarray, levels: np.ndarray = LEVELS) -> Any:
    """Each stage orders its echelon's stock up to its level."""
    _, backlog, *rest = observation
    own = np.add(rest[:3], [sum(rest[3:7]), sum(rest[7:]), 0])
    return (levels - (own.cumsum() - backlog)).clip(0, 40)
