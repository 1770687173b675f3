"""Stepping an agent through a task: in its compiled loop if it has one, or else in Python."""

import warnings
from collections import deque
from typing import Any

import numpy as np
import torch

from olq_torch.agents.loop import CLOSED_RETURNS, EPISODES, REWARD, STATE, World
from olq_torch.core.errors import InputError
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.rules import finite_reward
from olq_torch.envs.snapshot import freeze, thaw
from olq_torch.envs.spaces import Indexer
from olq_torch.envs.task import FLAT_REWARD_NOTE, Task
from olq_torch.mdp.simulator import simulator_for
from olq_torch.runner.sources import Transition

RESTART_NOTE = (
    "The environment's state cannot be saved, so resuming began a new episode. "
    "The results are valid, but not those of an unbroken run."
)


class Driver:
    """Keeps the counts from which reward and regret follow exactly."""

    def __init__(self, agent: Any, task: Task) -> None:
        self.agent, self.task = agent, task
        self.steps = 0
        self.notes: list[str] = []
        shape = task.model.R.shape if task.model else (0, 0)
        self.totals = np.zeros(4)
        self.visits = np.zeros(shape, np.int64)
        self.restarts = np.zeros(shape[0], np.int64)

    def advance(self, steps: int) -> None:
        raise NotImplementedError

    def measure(self) -> dict[str, float]:
        measures = {"total_reward": self.totals[REWARD]}
        if self.totals[EPISODES]:
            measures |= {
                "episodes": self.totals[EPISODES],
                "total_return": self.totals[CLOSED_RETURNS],
            }
        if self.task.model and (optimum := self.task.optimum):
            regret = (self.visits * (optimum.gain - self.task.model.R)).sum()
            if self.task.per_episode:  # an unfinished episode is credited with the best from there
                regret += (self._episode_balance() * optimum.values).sum()
            measures |= {"regret": regret, "gap_regret": (self.visits * optimum.gaps).sum()}
        return {name: float(value) for name, value in measures.items()}

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.tensor(array) for name, array in self._arrays().items()}
        return {"steps": self.steps, "notes": list(self.notes), **arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.notes = state["steps"], list(state["notes"])
        for name, array in self._arrays().items():
            array[...] = state[name].numpy()

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"totals": self.totals, "visits": self.visits, "restarts": self.restarts}

    def _episode_balance(self) -> np.ndarray:
        """For each state: episodes begun in it, less those that were cut off in it."""
        return self.restarts


class CompiledDriver(Driver):
    """Takes up the position and the random stream of `env`, which has been reset."""

    def __init__(self, agent: Any, task: Task, env: FiniteMDPEnv) -> None:
        super().__init__(agent, task)
        self._env = env
        self.restarts[env.state] = 1
        time_limit = (task.time_limit or 0) if task.per_episode else 0
        self._world = World(
            *(simulator_for(env.model), task.per_episode, time_limit, env.rng),
            *(np.array([env.state, 0]), self.totals, self.visits, self.restarts),
        )
        self.advance(0)  # compile now, and off the clock

    def advance(self, steps: int) -> None:
        self.agent.advance(self._world, steps)
        self._env.state = int(self._world.position[STATE])
        self.steps += steps

    def _arrays(self) -> dict[str, np.ndarray]:
        return {**super()._arrays(), "rng": self._world.rng, "position": self._world.position}

    def _episode_balance(self) -> np.ndarray:
        return self.restarts - (np.arange(len(self.restarts)) == self._world.position[STATE])


class PythonDriver(Driver):
    def __init__(self, agent: Any, task: Task, source: Any) -> None:
        super().__init__(agent, task)
        if len(source.observations) > 1 and getattr(agent, "follows_one_trajectory", False):
            raise InputError(
                "This learner reads its steps as one trajectory, so it needs envs = 1."
            )
        self._source = source
        self._waiting: deque[Transition] = deque()  # taken, but not yet learned from
        self._returns = np.zeros(len(source.observations))
        self._reward_extremes = np.array([np.inf, -np.inf])
        if task.model:
            self._states, self._actions = (
                Indexer(source.observation_space),
                Indexer(source.action_space),
            )

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            while not self._waiting:
                self._waiting.extend(self._source.step(self._choose(self._source.observations)))
            self._learn(self._waiting.popleft())

    def state_dict(self) -> dict[str, Any]:
        waiting = freeze([tuple(transition) for transition in self._waiting])
        return {**super().state_dict(), "source": self._source.state_dict(), "waiting": waiting}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._waiting = deque(Transition(*fields) for fields in thaw(state["waiting"]))
        if not self._source.load_state_dict(state["source"], self.steps):
            self._returns[:] = 0
            self.notes.append(RESTART_NOTE)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {**super()._arrays(), "returns": self._returns, "extremes": self._reward_extremes}

    def _choose(self, observations: list[Any]) -> list[Any]:
        if hasattr(self.agent, "act_batch"):
            return self.agent.act_batch(observations)
        return [self.agent.act(observation) for observation in observations]

    def _learn(self, step: Transition) -> None:
        reward = finite_reward(step.reward, self.steps + 1)
        following, terminated, truncated = step.next_observation, step.terminated, step.truncated
        if terminated and not self.task.per_episode:  # the restart is an ordinary transition
            following, terminated, truncated = step.restart, False, False
        self.agent.update(step.observation, step.action, reward, following, terminated, truncated)
        self.steps += 1
        self.totals[REWARD] += reward
        self._returns[step.lane] += reward
        if self.task.model:
            s = self._states.index(step.observation)
            self.visits[s, self._actions.index(step.action)] += 1
            if self.task.per_episode:
                self.restarts[s] += 1
                self.restarts[self._states.index(following)] -= not terminated
        elif not self.task.per_episode:
            self._watch_for_flat_rewards(reward)
        # A model's per-step form has no episodes, here as in the compiled loop.
        if (step.terminated or step.truncated) and (self.task.per_episode or not self.task.model):
            self.totals[CLOSED_RETURNS] += self._returns[step.lane]
            self.totals[EPISODES] += 1
            self._returns[step.lane] = 0

    def _watch_for_flat_rewards(self, reward: float) -> None:
        low, high = self._reward_extremes = np.array(
            [min(self._reward_extremes[0], reward), max(self._reward_extremes[1], reward)]
        )
        # All zeros may only mean that the reward has not been found yet.
        if self.totals[EPISODES] >= 3 and low == high != 0 and FLAT_REWARD_NOTE not in self.notes:
            self.notes.append(FLAT_REWARD_NOTE)
            warnings.warn(FLAT_REWARD_NOTE, stacklevel=2)
