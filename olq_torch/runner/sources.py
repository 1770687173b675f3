"""Turning Gymnasium environments, single or vector, into a stream of true transitions."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from olq_torch.core.random import derive_seed
from olq_torch.envs.snapshot import freeze, restore, snapshot, thaw
from olq_torch.envs.task import Task


class Transition(NamedTuple):
    """What an environment did. `restart` is the first observation after an episode's end."""

    lane: int
    observation: Any
    action: Any
    reward: float
    next_observation: Any
    terminated: bool
    truncated: bool
    restart: Any


class EnvSource:
    """One or more ordinary environments, stepped in turn."""

    def __init__(self, envs: Sequence[Any], task: Task, seed: int, start: Any = None) -> None:
        self.envs, self._seed = envs, seed
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space
        # The model has no time limit, and per-step regret is measured against the model.
        self._heeds_time_limit = task.per_episode or task.model is None
        self.observations = self._reset() if start is None else [start]

    def step(self, actions: Sequence[Any]) -> list[Transition]:
        transitions = []
        for lane, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            seen, reward, terminated, truncated, _ = env.step(action)
            seen, truncated = _kept(seen), truncated and self._heeds_time_limit
            restart = _kept(env.reset()[0]) if terminated or truncated else None
            flags = bool(terminated), bool(truncated)
            transitions.append(
                Transition(lane, self.observations[lane], action, reward, seen, *flags, restart)
            )
            self.observations[lane] = seen if restart is None else restart
        return transitions

    def state_dict(self) -> dict[str, Any]:
        return {"envs": list(map(snapshot, self.envs)), "observations": freeze(self.observations)}

    def load_state_dict(self, state: dict[str, Any], step: int) -> bool:
        """Returns whether the episodes carry on. If not, new ones have begun."""
        if None in state["envs"]:
            self.observations = self._reset(step)
            return False
        for env, saved in zip(self.envs, state["envs"], strict=True):
            restore(env, saved)
        self.observations = thaw(state["observations"])
        return True

    def _reset(self, step: int = 0) -> list[Any]:
        seeds = [lane_seed(self._seed, lane, step) for lane in range(len(self.envs))]
        return [_kept(env.reset(seed=s)[0]) for env, s in zip(self.envs, seeds, strict=True)]


class VectorSource:
    """A Gymnasium vector environment, under any of its autoreset modes."""

    def __init__(self, env: VectorEnv[Any, Any, Any], seed: int) -> None:
        self._env = env
        self.observation_space, self.action_space = (
            env.single_observation_space,
            env.single_action_space,
        )
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._ended: dict[int, Transition] = {}  # waiting for the step that restarts them
        self.observations = self._split(env.reset(seed=lane_seed(seed, 0))[0])

    def step(self, actions: Sequence[Any]) -> list[Transition]:
        empty: Any = create_empty_array(self.action_space, len(actions))
        batch = concatenate(self.action_space, actions, empty)
        stacked, rewards, terminated, truncated, info = self._env.step(batch)
        before, ended = self.observations, np.logical_or(terminated, truncated)
        self.observations = seen = self._split(stacked)
        if self._mode is AutoresetMode.DISABLED and ended.any():
            self.observations = self._split(self._env.reset(options={"reset_mask": ended})[0])
        transitions = []
        for lane, now in enumerate(self.observations):
            flags = bool(terminated[lane]), bool(truncated[lane])
            step = Transition(
                lane, before[lane], actions[lane], rewards[lane], seen[lane], *flags, None
            )
            if lane in self._ended:  # this step only restarted the lane: it is no transition
                transitions.append(self._ended.pop(lane)._replace(restart=now))
            elif not ended[lane]:
                transitions.append(step)
            elif self._mode is AutoresetMode.NEXT_STEP:
                self._ended[lane] = step
            else:
                last = (
                    info["final_obs"][lane] if self._mode is AutoresetMode.SAME_STEP else seen[lane]
                )
                transitions.append(step._replace(next_observation=last, restart=now))
        return transitions

    def _split(self, stacked: Any) -> list[Any]:
        return [_kept(x) for x in iterate(self._env.observation_space, stacked)]


def lane_seed(seed: int, lane: int, step: int = 0) -> int:
    return derive_seed(seed, lane, step) % 2**32  # some environments take no more bits


def _kept(observation: Any) -> Any:
    """A copy, since an environment may write its next observation into the same array."""
    if isinstance(observation, np.ndarray):
        return observation.copy()
    return observation if isinstance(observation, int) else copy.deepcopy(observation)
