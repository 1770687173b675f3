"""Turning Gymnasium environments, single or vector, into vector steps of true transitions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from olq_torch.core.errors import InputError
from olq_torch.core.random import derive_seed
from olq_torch.envs import batches, calls, layers
from olq_torch.envs.batches import Batch
from olq_torch.envs.mask_sources import by_env, info_entries
from olq_torch.envs.masks import Mask, replace_masks, stack_masks
from olq_torch.envs.rules import finite_reward, part_of
from olq_torch.envs.task import Task
from olq_torch.envs.tensors import map_leaves, tensors_in
from olq_torch.runner.durations import Clock, replace_durations
from olq_torch.runner.masks import Masks
from olq_torch.runner.vector_steps import Move, VectorStep

Policy = Callable[[Batch, Mask, np.ndarray], Batch]  # from observations, masks and their copies

UNDECLARED_RESTARTS = (
    "After an episode's end, this vector environment's next step was not just a restart, as "
    'Gymnasium\'s default has it. Say when it restarts, as in metadata = {"autoreset_mode": '
    "gymnasium.vector.AutoresetMode.SAME_STEP}."
)


class Source:
    """For each copy, the observation that an action is wanted for, and its mask."""

    def __init__(self, task: Task, envs: Sequence[Any], num_envs: int) -> None:
        self.observation_space, self.action_space = layers.single_spaces(envs[0])
        self.reader, self.clock = Masks(task, envs), Clock(task)
        self.env_indices = np.arange(num_envs)
        self.observations: Batch = [None] * num_envs
        self.masks: Mask = None
        self.steps = 0  # played so far, for error messages

    def reset(self, step: int = 0) -> None:
        raise NotImplementedError

    def start(self, seed: int | None) -> None:
        """Begin an episode in every copy. As in Gymnasium, copy i gets the seed `seed + i`."""
        raise NotImplementedError

    def play(self, policy: Policy) -> VectorStep:
        """Step every copy. The result has at least one transition, and has been checked."""
        raise NotImplementedError

    def stand_at(self, observations: Sequence[Any], masks: Sequence[Mask]) -> None:
        """Take up environments that are under way."""
        self.observations, self.masks = list(observations), stack_masks(masks)


class EnvSource(Source):
    """One or more ordinary environments, stepped in turn."""

    def __init__(self, envs: Sequence[Any], task: Task, seed: int) -> None:
        super().__init__(task, envs, len(envs))
        self.envs, self._seed, self._has_time_outs = envs, seed, task.has_time_outs

    def reset(self, step: int = 0) -> None:
        self._start([env_seed(self._seed, env_index, step) for env_index in range(len(self.envs))])

    def start(self, seed: int | None) -> None:
        self._start([None if seed is None else seed + i for i in range(len(self.envs))])

    def _start(self, seeds: Sequence[int | None]) -> None:
        starts = list(map(calls.reset, self.envs, seeds))
        masks = [self.reader.read(*start, env_index=i) for i, start in enumerate(starts)]
        self.stand_at([seen for seen, _ in starts], masks)

    def play(self, policy: Policy) -> VectorStep:
        asked = batches.listed(policy(self.observations, self.masks, self.env_indices))
        played = self.reader.playable(self.observations, asked, self.masks)
        rows = enumerate(zip(self.observations, asked, played, strict=True))
        moves = VectorStep.of([self._move(i, *row) for i, row in rows])
        self.observations, self.masks = moves.following, moves.following_masks
        return self.clock.checked(moves, self.steps - len(self.envs))

    def _move(self, env_index: int, before: Any, asked: Any, played: Any) -> Move:
        seen, reward, terminated, truncated, info = calls.step(self.envs[env_index], played)
        self.steps += 1
        reward, truncated = finite_reward(reward, self.steps), truncated and self._has_time_outs
        mask = self.reader.read(seen, info, is_final=terminated or truncated, env_index=env_index)
        duration, restart, restart_mask = self.clock.read(info), None, None
        if terminated or truncated:
            restart, info = calls.reset(self.envs[env_index])
            restart_mask = self.reader.read(restart, info, env_index=env_index)
        step = env_index, before, asked, reward, seen, terminated, truncated
        return Move(*step, restart, played, mask, restart_mask, duration)


class Unfinished(NamedTuple):
    """A vector step in which episodes ended, whose copies restart only at the next step."""

    moves: VectorStep
    env_indices: np.ndarray
    other_indices: np.ndarray


class VectorSource(Source):
    """A Gymnasium vector environment, under any of its autoreset modes.

    One that gives tensors is given tensors, and what it returns is brought to the host.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], task: Task, seed: int) -> None:
        super().__init__(task, [env], env.num_envs)
        self.env, self._seed = env, seed
        # Some releases of Gymnasium share one `metadata` between environments, so it comes second.
        declared = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self.mode = AutoresetMode(declared or AutoresetMode.NEXT_STEP)
        self.is_declared = declared is not None
        # A wrapper may change the reward of a step that only restarts.
        self.checks_restarts = not declared or layers.without_recorders(env) is env.unwrapped

    @property
    def stays_on_device(self) -> bool:
        """Whether it gives tensors, and restarts with no need for the host to look at them."""
        return self.device is not None and self.mode is not AutoresetMode.DISABLED

    def reset(self, step: int = 0) -> None:
        self.start(env_seed(self._seed, 0, step))

    def start(self, seed: int | None) -> None:
        self._unfinished: Unfinished | None = None
        self.first_reset = self.env.reset(seed=seed)
        self.device: Any = next((x.device for x in tensors_in(self.first_reset[0])), None)
        self._arrive(*self.first_reset)
        self._first = self.observations

    def play(self, policy: Policy) -> VectorStep:
        moves = self._step(policy)
        while not len(moves.env_indices):
            moves = self._step(policy)
        if not np.isfinite(moves.rewards).all():
            for step, reward in enumerate(moves.rewards, self.steps + 1):
                finite_reward(reward, step)
        moves = self.clock.checked(moves, self.steps)
        self.steps += len(moves.env_indices)
        return moves

    def _step(self, policy: Policy) -> VectorStep:
        before, (asked, played) = self.observations, self._choose(policy)
        actions = self._given(batches.to_vector(self.action_space, played))
        with self.clock.as_floats(self.env.unwrapped):
            stacked, rewards, *flags, infos = self.env.step(actions)
        if self.device is not None:
            rewards, flags, infos = _on_host((rewards, tuple(flags), infos))
        terminated, truncated = (np.array(flag, np.bool_).reshape(-1) for flag in flags)
        is_over = terminated | truncated
        if not self.is_declared and is_over.any() and _final_observations(infos) is not None:
            self.mode = AutoresetMode.SAME_STEP
        has_restarted = self.mode is AutoresetMode.SAME_STEP
        self._arrive(stacked, infos, is_final=False if has_restarted else is_over)
        moves = VectorStep(
            env_indices=self.env_indices,
            observations=before,
            actions=asked,
            rewards=self._numbers(rewards),
            next_observations=self.observations,
            terminated=terminated,
            truncated=truncated,
            following=self.observations,
            played=played,
            next_masks=self.masks,
            following_masks=self.masks,
            durations=self.clock.read_vector(infos, len(self.env_indices)),
        )
        if self.mode is AutoresetMode.NEXT_STEP:
            return self._delay_last_steps(moves, is_over)
        if not is_over.any():
            return moves
        if has_restarted:
            return self._with_last_observations(moves, is_over.nonzero()[0], infos)
        return self._with_restarts(moves, is_over)

    def _choose(self, policy: Policy) -> tuple[Batch, Batch]:
        """The actions asked for, and those played. A copy that only restarts repeats its last."""
        seen, masks = self.observations, self.masks
        if self._unfinished is None:
            asked = policy(seen, masks, self.env_indices)
            return asked, self.reader.playable(seen, asked, masks)
        last, _, going = self._unfinished
        if not len(going):
            return last.actions, last.played
        seen, masks = batches.select(seen, going), None if masks is None else masks[going]
        asked = policy(seen, masks, going)
        played = batches.replace(last.played, going, self.reader.playable(seen, asked, masks))
        return batches.replace(last.actions, going, asked), played

    def _delay_last_steps(self, moves: VectorStep, is_over: np.ndarray) -> VectorStep:
        """Report an episode's last step one step late, in place of the autoreset step."""
        if self._unfinished:
            last, late, _ = self._unfinished
            if self.checks_restarts and not self._only_restarted(moves, late):
                raise InputError(UNDECLARED_RESTARTS)
            is_over[late] = False
            changes: Any = {"next_masks": replace_masks(moves.next_masks, late, last.next_masks)}
            changes["durations"] = replace_durations(moves.durations, late, last.durations)
            for name in ("observations", "rewards", "next_observations", "terminated", "truncated"):
                earlier = batches.select(getattr(last, name), late)
                changes[name] = batches.replace(getattr(moves, name), late, earlier)
            moves, self._unfinished = moves._replace(**changes), None
        if not is_over.any():
            return moves
        self._unfinished = Unfinished(moves, is_over.nonzero()[0], (~is_over).nonzero()[0])
        return part_of(moves, self._unfinished.other_indices)

    def _only_restarted(self, moves: VectorStep, ended: np.ndarray) -> bool:
        if moves.rewards[ended].any() or (moves.terminated | moves.truncated)[ended].any():
            return False
        if self.is_declared or not isinstance(first := self._first, np.ndarray):
            return True
        # If every copy began alike, this step must arrive at that start, and not leave it.
        was_at_start = (moves.observations[ended] == first[0]).all()
        is_at_start = (moves.next_observations[ended] == first[0]).all()
        return bool(is_at_start or not was_at_start or (first != first[0]).any())

    def _with_last_observations(
        self, moves: VectorStep, ended: np.ndarray, infos: Any
    ) -> VectorStep:
        """For copies that have restarted, where the step led is only in their `info`.

        If it is not there either, the observation before the step is the nearest that is known.
        """
        final = _final_observations(infos)
        known = moves.observations if final is None else final
        last = [calls.kept(known[env_index]) for env_index in ended]
        seen = batches.replace(moves.next_observations, ended, last)
        last_infos = info_entries(infos, "final_info")
        masks = self.reader.read_vector(seen, last_infos, is_final=True, is_past=True)
        masks = replace_masks(moves.next_masks, ended, masks)
        durations = self.clock.read_vector(last_infos, self.env.num_envs)
        # In Gymnasium's own vectors, the outer `info` is then that of the restart.
        if durations is not None or isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            moves = moves._replace(durations=replace_durations(moves.durations, ended, durations))
        return moves._replace(next_observations=seen, next_masks=masks)

    def _with_restarts(self, moves: VectorStep, is_over: np.ndarray) -> VectorStep:
        ended = is_over.nonzero()[0]
        outcome = self.env.reset(options={"reset_mask": self._given(is_over)})
        self._arrive(*outcome, is_final=~is_over)
        starts = batches.select(self.observations, ended)
        self.observations = batches.replace(moves.following, ended, starts)
        self.masks = replace_masks(moves.following_masks, ended, self.masks)
        return moves._replace(following=self.observations, following_masks=self.masks)

    def _given(self, arrays: Any) -> Any:
        if self.device is None:
            return arrays
        return map_leaves(lambda x: torch.as_tensor(x, device=self.device), arrays)

    def _arrive(self, stacked: Any, infos: Any, is_final: Any = False) -> None:
        if self.device is not None:
            stacked, infos = _on_host((stacked, infos))
        self.observations = batches.from_vector(self.observation_space, stacked, self.env.num_envs)
        self.masks = self.reader.read_vector(self.observations, infos, is_final)

    def _numbers(self, rewards: Any) -> np.ndarray:
        if isinstance(rewards, np.ndarray) and rewards.size == len(self.env_indices):
            return rewards.astype(np.float64).reshape(-1)
        return np.array([finite_reward(x, step) for step, x in enumerate(rewards, self.steps + 1)])


def _on_host(data: Any) -> Any:
    return map_leaves(lambda x: x.numpy(force=True) if isinstance(x, torch.Tensor) else x, data)


def _final_observations(infos: Any) -> Any:
    found = info_entries(infos, "final_obs")
    return by_env(info_entries(infos, "final_observation") if found is None else found)


def env_seed(seed: int, env_index: int, step: int = 0) -> int:
    return derive_seed(seed, env_index, step) % 2**32  # some environments take no more bits
