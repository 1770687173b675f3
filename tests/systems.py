"""Small systems whose true scores are known."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from helpers import Recorder


class Queue(gymnasium.Env):
    """A step is an arrival or a service. Action 0 serves: the mean length is load / (1 − load)."""

    def __init__(self, load=0.5):
        self.observation_space, self.action_space = Box(0, np.inf, (1,)), Discrete(2)
        self.arrival = load / (1 + load)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.length = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        if self.np_random.random() < self.arrival:
            self.length += 1
        elif self.length and action == 0:
            self.length -= 1
        return np.array([self.length], np.float32), -self.length, False, False, {}


class Clinic(gymnasium.Env):
    """Two lines. It makes the same draws whatever the action, so policies stay paired."""

    def __init__(self):
        self.observation_space, self.action_space = Box(0, np.inf, (2,)), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lines = [0, 0]
        return np.zeros(2, np.float32), {}

    def step(self, action):
        lines, draw = self.lines, self.np_random.random
        arrivals, service = (draw() < 0.3, draw() < 0.2), draw()
        if lines[action] and service < (0.8, 0.5)[action]:
            lines[action] -= 1
        self.lines = lines = [lines[0] + arrivals[0], lines[1] + arrivals[1]]
        return np.array(lines, np.float32), -lines[0] - 3.0 * lines[1], False, False, {}


class Walk(gymnasium.Env):
    """Pays 1 + action a step, and ends with chance 0.1: a return of 10 for action 0."""

    def __init__(self):
        self.observation_space, self.action_space = Discrete(1), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 1.0 + action, self.np_random.random() < 0.1, False, {}


def serve(observation):
    return 0


def urgent_first(lines):
    return int(lines[1] > 0)


def routine_first(lines):
    return int(lines[0] == 0)


class Fixed(Recorder):
    """One of the rules above, passed off as a learner."""

    def __init__(self, observation_space, action_space, seed=0, rule="urgent_first"):
        super().__init__(observation_space, action_space)
        self.rule = globals()[rule]

    def act(self, observation, greedy=False):
        return self.rule(observation)


if "TwoLines-v0" not in gymnasium.registry:
    gymnasium.register("TwoLines-v0", Clinic)


class Workshop(gymnasium.Env):
    """Action 1 costs less a step and more an hour. A third of the events take no time."""

    observation_space, action_space = Discrete(3), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.events = 0
        return 0, {}

    def step(self, action):
        hours = (self.events % 3 > 0) * self.np_random.exponential(0.75 if action else 3)
        self.events += 1
        return self.events % 3, action - 2.0, False, False, {"hours": hours}


class Hurried(Fixed):
    def act(self, observation, greedy=False):
        return 1

    def update(self, *transition, duration=None):
        pass
