"""Turning Gymnasium environments, single or vector, into a stream of true transitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from olq_torch.core.random import derive_seed
from olq_torch.envs import calls
from olq_torch.envs.task import Task
from olq_torch.runner.masks import Masks


class Transition(NamedTuple):
    """What an environment did. `restart` is the first observation after an episode's end."""

    lane: int
    observation: Any
    action: Any  # as the agent asked for it
    reward: Any
    next_observation: Any
    terminated: bool
    truncated: bool
    restart: Any = None
    played: Any = None  # the action, or its stand-in
    next_mask: np.ndarray | None = None
    restart_mask: np.ndarray | None = None


class Source:
    """For each lane, the observation that an action is wanted for, and its mask."""

    def __init__(self, task: Task, observation_space: Any, action_space: Any, lanes: int) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        self.reader = Masks(task, observation_space, action_space)
        self.observations: list[Any] = [None] * lanes
        self.masks: list[np.ndarray | None] = [None] * lanes

    def lanes_to_act(self) -> Sequence[int]:
        return range(len(self.observations))

    def step(self, actions: Sequence[Any]) -> list[Transition]:
        """`actions` are for `lanes_to_act`."""
        raise NotImplementedError

    def arrive(self, lane: int, observation: Any, info: Any, is_final: bool = False) -> None:
        self.observations[lane] = observation
        self.masks[lane] = self.reader.read(observation, info, is_final)

    def _playable(self, lane: int, action: Any) -> Any:
        return self.reader.playable(self.observations[lane], action, self.masks[lane])

    def _moved(self, lane: int, action: Any, played: Any, outcome: Sequence[Any]) -> Transition:
        """`outcome` is what Gymnasium's `step` returns."""
        before, (seen, reward, terminated, truncated, info) = self.observations[lane], outcome
        self.arrive(lane, seen, info, is_final=terminated or truncated)
        return Transition(
            lane=lane,
            observation=before,
            action=action,
            played=played,
            reward=reward,
            next_observation=seen,
            next_mask=self.masks[lane],
            terminated=terminated,
            truncated=truncated,
        )

    def _restarted(self, ended: Transition, observation: Any, info: Any) -> Transition:
        self.arrive(ended.lane, observation, info)
        return ended._replace(restart=observation, restart_mask=self.masks[ended.lane])


class EnvSource(Source):
    """One or more ordinary environments, stepped in turn."""

    def __init__(self, envs: Sequence[Any], task: Task, seed: int) -> None:
        super().__init__(task, envs[0].observation_space, envs[0].action_space, len(envs))
        self.envs, self._seed, self._has_time_outs = envs, seed, task.has_time_outs

    def reset(self, step: int = 0) -> None:
        for lane, env in enumerate(self.envs):
            self.arrive(lane, *calls.reset(env, lane_seed(self._seed, lane, step)))

    def step(self, actions: Sequence[Any]) -> list[Transition]:
        transitions = []
        for lane, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            played = self._playable(lane, action)
            seen, reward, terminated, truncated, info = calls.step(env, played)
            truncated &= self._has_time_outs
            moved = self._moved(lane, action, played, (seen, reward, terminated, truncated, info))
            ended = terminated or truncated
            transitions.append(self._restarted(moved, *calls.reset(env)) if ended else moved)
        return transitions


class VectorSource(Source):
    """A Gymnasium vector environment, under any of its autoreset modes."""

    def __init__(self, env: VectorEnv[Any, Any, Any], task: Task, seed: int) -> None:
        super().__init__(task, env.single_observation_space, env.single_action_space, env.num_envs)
        self._env = env
        # Some releases of Gymnasium share one `metadata` between environments, so it comes second.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        self._ended: dict[int, Transition] = {}  # waiting for the step that restarts them
        stacked, info = env.reset(seed=lane_seed(seed, 0))
        for lane, observation in enumerate(self._split(stacked)):
            self.arrive(lane, observation, _info_of(lane, info))

    def lanes_to_act(self) -> Sequence[int]:
        return [lane for lane in super().lanes_to_act() if lane not in self._ended]

    def step(self, actions: Sequence[Any]) -> list[Transition]:
        asked = dict(zip(self.lanes_to_act(), actions, strict=True))
        played = [
            self._playable(lane, asked[lane]) if lane in asked else self._ended[lane].played
            for lane in range(len(self.observations))
        ]
        empty: Any = create_empty_array(self.action_space, len(played))
        stacked, rewards, terminated, truncated, infos = self._env.step(
            concatenate(self.action_space, played, empty)
        )
        transitions = []
        for lane, now in enumerate(self._split(stacked)):
            info = _info_of(lane, infos)
            if lane not in asked:  # this step only restarted the lane: it is no transition
                transitions.append(self._restarted(self._ended.pop(lane), now, info))
                continue
            flags = bool(terminated[lane]), bool(truncated[lane])
            restarted = any(flags) and self._mode is AutoresetMode.SAME_STEP
            seen, seen_info = _last_of_episode(info) if restarted else (now, info)
            outcome = seen, rewards[lane], *flags, seen_info
            moved = self._moved(lane, asked[lane], played[lane], outcome)
            if any(flags) and not restarted:
                self._ended[lane] = moved
            else:
                transitions.append(self._restarted(moved, now, info) if restarted else moved)
        if self._ended and self._mode is AutoresetMode.DISABLED:
            transitions += self._reset_ended()
        return transitions

    def _reset_ended(self) -> list[Transition]:
        ended, self._ended = self._ended, {}
        which = np.isin(np.arange(len(self.observations)), list(ended))
        stacked, infos = self._env.reset(options={"reset_mask": which})
        starts = self._split(stacked)
        return [self._restarted(t, starts[i], _info_of(i, infos)) for i, t in ended.items()]

    def _split(self, stacked: Any) -> list[Any]:
        return [calls.kept(x) for x in iterate(self._env.observation_space, stacked)]


def lane_seed(seed: int, lane: int, step: int = 0) -> int:
    return derive_seed(seed, lane, step) % 2**32  # some environments take no more bits


def _info_of(lane: int, infos: Any) -> dict[str, Any]:
    """What we use of one lane's `info`. In a vector's, `_key` says which lanes have `key`."""
    if isinstance(infos, list):
        return infos[lane]
    return {
        key: _info_of(lane, infos[key]) if isinstance(infos[key], dict) else infos[key][lane]
        for key in ("action_mask", "final_info")
        if key in infos and (f"_{key}" not in infos or infos[f"_{key}"][lane])
    } | ({"final_obs": infos["final_obs"][lane]} if "final_obs" in infos else {})


def _last_of_episode(info: dict[str, Any]) -> tuple[Any, Any]:
    return calls.kept(info["final_obs"]), info.get("final_info")
