"""Stepping an agent through a task: in its compiled loop if it has one, or else in Python."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from olq_torch.agents.loop import World
from olq_torch.core.errors import InputError
from olq_torch.envs import batches, layers, rules
from olq_torch.envs.batches import Batch
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.masks import split_masks
from olq_torch.envs.regret_tracker import EPISODES, RegretTracker
from olq_torch.envs.snapshot import freeze, restore, snapshot, thaw
from olq_torch.envs.spaces import Indexer
from olq_torch.envs.task import FLAT_REWARD_NOTE, TIMED_MODEL, Task
from olq_torch.envs.trust.evidence import Evidence
from olq_torch.mdp.simulator import simulator_for
from olq_torch.runner.durations import IGNORED_NOTE
from olq_torch.runner.global_streams import UNSEEDED_NOTE, global_marks
from olq_torch.runner.masks import mask_notes
from olq_torch.runner.player import Player
from olq_torch.runner.sources import Source
from olq_torch.runner.vector_steps import Move, VectorStep

RESTART_NOTE = (
    "The environment's state cannot be saved, so resuming began a new episode. "
    "The results are valid, but not those of an unbroken run."
)
RESTARTS_NOTE = (
    "Training restarted the simulator now and then, so the rewards along the way include fresh "
    "starts. The greedy score has no such restarts."
)
CHANGED_MODEL = "The environment's model changed while the run was stopped."
GLOBAL_STREAM_NOTE = (
    "This run draws from a global random generator, which is not saved. After resuming, the "
    "results are valid, but not those of an unbroken run."
)


class Driver:
    def __init__(self, player: Player, task: Task, envs: Sequence[Any], num_envs: int) -> None:
        self._player, self.task, self._envs = player, task, envs
        self.tracker = RegretTracker(task, num_envs)
        self.steps = 0
        self.events: list[str] = []  # notes on what happened along the way
        self.has_drawn = False  # from a global generator
        self.distrust = ""  # set if the counts turn out to be of another model than the task's

    def advance(self, steps: int, slack: int = 0) -> None:
        """It may take up to `slack` steps more, to finish a vector step."""
        raise NotImplementedError

    def objection(self) -> str:
        """Why the task's model is not what was played, if it is not."""
        return self.distrust

    def measure(self) -> dict[str, float]:
        return self.tracker.totals() | ({} if self.objection() else self.tracker.regrets())

    def notes(self) -> list[str]:
        objection = self.objection()
        on_regret = [f"There is no regret. {objection}"] if objection else self.tracker.notes
        on_masks = mask_notes(self.task, *self._mask_use())
        return [*on_regret, *on_masks, *self.events, *[UNSEEDED_NOTE] * self.has_drawn]

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "notes": list(self.events),
            "distrust": self.distrust,
            "counts": {
                name: torch.from_numpy(x.copy()) for name, x in self.tracker.arrays().items()
            },
            "envs": list(map(snapshot, self._envs)),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.events = state["steps"], list(state["notes"])
        self.distrust = state["distrust"]
        for name, array in self.tracker.arrays().items():
            saved = state["counts"][name].numpy()
            if saved.shape == array.shape:
                array[...] = saved
            else:
                self.distrust = CHANGED_MODEL

    @property
    def is_up_to_date(self) -> bool:
        """Whether the tracker has all steps so far. Otherwise `measure` brings it up to date."""
        return True

    def _mask_use(self) -> tuple[bool, bool]:
        """Whether the environment offered masks, and whether a stand-in was ever played."""
        model = self.task.model
        return False, bool(model and self.tracker.counts.visits[~model.available].any())


class CompiledDriver(Driver):
    """Takes up the position and the random stream of `simulated`, which has been reset."""

    def __init__(self, player: Player, task: Task, env: Any, simulated: FiniteMDPEnv) -> None:
        super().__init__(player, task, [env], num_envs=1)
        self._simulated = simulated
        self.tracker.begin_episode(0, simulated.state)
        self._world = World(
            simulator=simulator_for(simulated.model),
            per_episode=task.per_episode,
            rng=simulated.rng,
            counts=self.tracker.counts,
        )
        self.advance(0)  # compile now, so that it is not timed as learning

    def advance(self, steps: int, slack: int = 0) -> None:
        self._player.agent.advance(self._world, steps)
        self._simulated.state = int(self.tracker.counts.state[0])
        self.steps += steps

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"rng": int(self._world.rng[0])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if "rng" in state:
            self._world.rng[0] = state["rng"]
        else:  # it was saved from the real environment
            self.events.append(RESTART_NOTE)
            self.tracker.abandon_episodes()
            self.tracker.begin_episode(0, self._simulated.state)


class SteppingDriver(Driver):
    """Learns from the vector steps of `source`, which has been reset, in parts where need be."""

    def __init__(
        self, player: Player, task: Task, source: Any, envs: Sequence[Any], restarts: bool
    ) -> None:
        super().__init__(player, task, envs, len(source.env_indices))
        self._source, self._restarts = source, restarts and player.wants_restarts
        self._waiting: Any = None  # played, but not yet learned from
        self.total_time = 0.0

    def advance(self, steps: int, slack: int = 0) -> None:
        end = self.steps + steps
        while self.steps < end:
            moves, self._waiting = self._waiting or self._play(), None
            if len(moves.env_indices) > (most := end + slack - self.steps):
                self._waiting = rules.part_of(moves, slice(most, None))
                moves = rules.part_of(moves, slice(most))
            if moves.durations is not None and not (self.task.is_timed or self.task.per_episode):
                self.distrust = TIMED_MODEL if self.task.model else self.distrust
                self._change_task(is_timed=True)  # at the first step, where there was no trial
            self._player.learn(self._take(moves), ends_step=self._waiting is None)
            self.steps += len(moves.env_indices)

    def measure(self) -> dict[str, float]:
        return super().measure() | ({"total_time": self.total_time} if self.task.is_timed else {})

    def notes(self) -> list[str]:
        task = self.task
        is_in_doubt = task.per_episode and (task.time_limit or not task.is_stated)
        return super().notes() + [IGNORED_NOTE] * bool(is_in_doubt and self._source.clock.is_timed)

    def _play(self) -> Any:
        """The next vector step, as a NamedTuple of batches."""
        raise NotImplementedError

    def _take(self, moves: Any) -> rules.Steps:
        """Some of its transitions, as the learner is to see them."""
        raise NotImplementedError

    def _is_restart_due(self) -> bool:
        """A restart comes between two steps, so the learner bootstraps as at a time limit."""
        if not self._restarts or self.task.per_episode or self.task.model:
            return False
        ages = self.tracker.counts.age
        if ages[ages.argmax()] < self._player.agent.restart_after:  # `max` is slower to call
            return False
        self.events += [RESTARTS_NOTE] * (RESTARTS_NOTE not in self.events)
        return True

    def _note_episode_end(self) -> None:
        """An objective that was only guessed turns out to be per episode."""
        if not (self.task.is_stated or self.task.per_episode):
            self._source.clock.is_strict = False
            self._change_task(objective="per-episode", is_timed=False)

    def _change_task(self, **changes: Any) -> None:
        self.task = dataclasses.replace(self.task, **changes)
        self._player.change_task(self.task)


class PythonDriver(SteppingDriver):
    """For environments on the host. `envs` are the single environments in `source`."""

    def __init__(
        self, player: Player, task: Task, source: Source, envs: Sequence[Any], restarts: bool
    ) -> None:
        super().__init__(player, task, source, envs, restarts)
        if len(source.observations) > 1 and player.follows_one_trajectory:
            raise InputError(
                "This learner reads its steps as one trajectory, so it needs envs = 1."
            )
        self._extremes = [np.inf, -np.inf]  # of the rewards
        self._evidence = None
        if task.model and task.needs_watching:
            self._evidence = Evidence(task.model, task.allows_noise)
        self._states = Indexer(source.observation_space) if task.model else None
        self._actions = Indexer(source.action_space) if task.model else None
        self._zeros = np.zeros(len(source.observations), np.int64)  # with no model, all are 0
        self._begin_episodes()

    def advance(self, steps: int, slack: int = 0) -> None:
        streams = global_marks()
        with layers.without_time_limits([] if self.task.has_time_outs else self._envs):
            super().advance(steps, slack)
        self.has_drawn |= global_marks() != streams

    def objection(self) -> str:
        return self.distrust or (self._evidence.objection() if self._evidence else "")

    def state_dict(self) -> dict[str, Any]:
        source, position = self._source, None
        waiting = list(map(tuple, self._waiting.one_by_one())) if self._waiting else []
        masks = split_masks(source.masks, len(source.observations))
        with contextlib.suppress(TypeError):  # observations that are not plain data
            position = freeze([batches.listed(source.observations), masks, waiting])
        return super().state_dict() | {
            "position": position,
            "total_time": self.total_time,
            "extremes": list(self._extremes),
            "mask_use": list(self._mask_use()),
            "evidence": self._evidence and freeze(self._evidence.state_dict()),
            "uses_global_streams": self.has_drawn,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        source = self._source
        source.steps, self.total_time = self.steps, state.get("total_time", 0.0)
        if self.steps and not self.task.per_episode:
            source.clock.is_timed = self.task.is_timed
        self._extremes = list(state.get("extremes", self._extremes))
        source.reader.saw_masks, source.reader.stood_in = state.get("mask_use", (False, False))
        if self._evidence and state.get("evidence") and not self.distrust:
            self._evidence.load_state_dict(thaw(state["evidence"]))
        if state.get("uses_global_streams"):
            self.events.append(GLOBAL_STREAM_NOTE)
            self.has_drawn = True
        if state.get("position") is None or None in state["envs"]:
            self.events.append(RESTART_NOTE)
            self.tracker.abandon_episodes()
            source.reset(self.steps)
            self._begin_episodes()
            return
        for env, saved in zip(self._envs, state["envs"], strict=True):
            restore(env, saved)
        observations, masks, waiting = thaw(state["position"])
        source.stand_at(observations, masks)
        source.steps += len(waiting)
        self._waiting = VectorStep.of([Move(*fields) for fields in waiting]) if waiting else None

    def _play(self) -> VectorStep:
        if self._is_restart_due():
            self._source.start(None)
            self._begin_episodes()
        return self._source.play(self._player.act)

    def _mask_use(self) -> tuple[bool, bool]:
        reader = self._source.reader
        return reader.saw_masks, reader.stood_in or super()._mask_use()[1]

    def _begin_episodes(self) -> None:
        for env_index, state in enumerate(self._numbered(self._states, self._source.observations)):
            self.tracker.begin_episode(env_index, state)

    def _numbered(self, indexer: Indexer | None, batch: Batch) -> np.ndarray:
        return indexer.indices(batch) if indexer else self._zeros[: len(batch)]

    def _take(self, moves: VectorStep) -> rules.Steps:
        task, steps = self.task, moves.steps
        if self._evidence:
            self._check_model(self._evidence, moves)
        # A model's per-step form has no episodes. Without a model they are worth reporting.
        ends = moves.terminated | moves.truncated
        has_ends = np.count_nonzero(ends)
        if has_ends and not task.has_time_outs:
            ends[:] = False
        actions = self._numbered(self._actions, moves.actions)
        following = self._numbered(self._states, moves.following)
        self.tracker.add_steps(moves.env_indices, actions, moves.rewards, following, ends)
        if has_ends and task.has_time_outs:
            self._note_episode_end()
        if self.task.per_episode:
            return steps._replace(durations=None)
        if task.is_timed:
            self.total_time = sum(steps.durations.tolist(), self.total_time)
        elif not task.model and self._extremes[0] >= self._extremes[1]:
            self._watch_for_flat_rewards(moves.rewards.tolist())
        if has_ends:
            return rules.through_restarts(steps, moves.following, moves.following_masks)
        return steps

    def _check_model(self, evidence: Evidence, moves: VectorStep) -> None:
        counts = self.tracker.counts
        assert self._states and self._actions
        for move in moves.one_by_one():
            s, a = int(counts.state[move.env_index]), self._actions.index(move.played)
            s2 = 0 if move.terminated else self._states.index(move.next_observation)
            evidence.add_step(s, a, move.reward, s2, move.terminated)
            if not move.terminated:
                age = int(counts.age[move.env_index]) + 1
                evidence.add_clock(age, self.task.limit_in_force, move.truncated)
            if move.terminated or move.truncated:
                evidence.add_start(self._states.index(move.restart))
            elif move.next_mask is not None:
                evidence.add_mask(s2, move.next_mask, evidence.model.available[s2])

    def _watch_for_flat_rewards(self, rewards: list[float]) -> None:
        low, high = self._extremes
        low, high = self._extremes = [min(low, *rewards), max(high, *rewards)]
        # All zeros may only mean that the reward has not been found yet.
        is_flat = self.tracker.counts.totals[EPISODES] >= 3 and low == high != 0
        if is_flat and FLAT_REWARD_NOTE not in self.events:
            self.events.append(FLAT_REWARD_NOTE)
            warnings.warn(FLAT_REWARD_NOTE, stacklevel=2)
