"""The base of the shipped learners: the public `act` and `update`, with all their checks."""

import copy
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch

from olq_torch.agents.background import Background, check_spaces
from olq_torch.agents.export import ExportedPolicy
from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.errors import InputError, brief
from olq_torch.core.options import check_seed
from olq_torch.envs.masks import Mask, joint_masks, read_mask
from olq_torch.envs.rules import Step, finite_reward, through_restart
from olq_torch.envs.snapshot import freeze, thaw
from olq_torch.envs.spaces import Indexer, Space, index_actions
from olq_torch.envs.task import Task

OBJECTIVE_REFUSAL = (
    "This agent has learned per episode, and cannot carry on per step. "
    'Keep objective = "per-episode", or make a new agent.'
)
DURATION_REFUSAL = (
    "The steps take unequal time, so the reward per unit of time is wanted, and {} learns only the "
    "reward per step. Use olq-deep, or an agent whose `update` takes `duration`. To count steps "
    "instead, give duration=None (false in a config)."
)


class Learner:
    """A subclass supplies `_act` and `_update`, counts `steps`, and saves what it holds.

    That is `_held_state()` and `_background_state()`.
    """

    Options: ClassVar[type[AgentOptions]] = AgentOptions
    takes_entry_masks: ClassVar[bool] = False  # otherwise they are multiplied out for it
    learns_durations = False  # whether it aims at the reward per unit of time
    values_by_entry = False  # whether `_greedy_values` gives [B, sum of sizes] instead of [B, A]

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        self.options: Any = self.Options.parse(options, "agent")
        self.seed = check_seed(seed)
        self.steps = 0
        self.differences: list[str] = []  # between the latest run's task and the one before
        self._actions = self._index_actions()
        self._background: Background | None = None
        self._held: Step | None = None  # per step: a termination, until its restart is seen

    def check_fit(self, task: Task) -> list[str]:
        """Refuse a task that this agent would misread. Returns notes on its spaces."""
        notes = check_spaces((self.observation_space, self.action_space), task)
        if self.steps and self._background:
            self._background.check_names(task.model)
        return notes

    def prepare(self, task: Task, steps: int) -> None:
        """The one place where a new task is compared with what was learned on."""
        notes, background = self.check_fit(task), Background.of(task)
        if self.steps:
            self._check_objective(task.objective)
            if self.options.objective not in (None, task.objective):
                then, now = (x.replace("-", " ") for x in (self.options.objective, task.objective))
                notes.append(f"The agent learned {then}, and now carries on {now}.")
            notes += self._background.differences(background) if self._background else []
        self.differences, self._background = notes, background

    def act(self, observation: Any, greedy: bool = False, mask: Any = None) -> Any:
        allowed = self._read_mask(mask)
        if not greedy:
            self._restart_at(observation, allowed)
        return self._action(observation, greedy, allowed)

    def update(
        self,
        observation: Any,
        action: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
        next_mask: Any = None,
        duration: float = 1.0,
    ) -> None:
        if (
            not (isinstance(duration, Real) or hasattr(duration, "item"))
            or not 0 <= duration < np.inf
        ):
            raise InputError(
                f"The duration at step {self.steps + 1} is {brief(duration)}, and must be a time "
                "of 0 or more."
            )
        if duration != 1 and not self.learns_durations:
            raise InputError(DURATION_REFUSAL.format(type(self).__name__))
        self._restart_at(observation, None)
        step = Step(
            observation=observation,
            action=action,
            reward=finite_reward(reward, self.steps + 1),
            next_observation=next_observation,
            terminated=bool(terminated),
            truncated=bool(truncated),
            next_mask=self._read_mask(next_mask, may_be_empty=bool(terminated)),
            duration=float(duration),
        )
        if step.terminated and self.options.objective == "per-step":
            self._held = copy.deepcopy(step)
        else:
            self._update(step)

    def export_policy(self) -> torch.nn.Module:
        """A frozen copy of the greedy policy, on the CPU: `policy(observations, mask)` → actions.

        The mask is required if the agent learned with masks.
        """
        with torch.device("cpu"), torch.inference_mode(False):
            values, needs_mask = self._greedy_values(), self.learned_with_masks
            return ExportedPolicy(
                values, self.action_space, needs_mask, self._levels, self.values_by_entry
            )

    @property
    def learned_with_masks(self) -> bool:
        """Whether a mask or a model has ever denied it an action."""
        return False

    def _greedy_values(self) -> torch.nn.Module:
        """From raw observations to [B, A], whose best among any allowed actions is greedy."""
        raise InputError(f"{type(self).__name__} has no greedy policy to export.")

    @property
    def _levels(self) -> int | None:
        return getattr(self.options, "action_levels", None)

    def _index_actions(self) -> Indexer:
        return index_actions(self.action_space, self._levels)

    def _read_mask(self, mask: Any, may_be_empty: bool = False) -> Mask:
        allowed = read_mask(mask, self._actions, may_be_empty)
        return allowed if self.takes_entry_masks else joint_masks(allowed, self._actions)

    def _action(self, observation: Any, greedy: bool, mask: Mask) -> Any:
        """An action that `mask` allows, in the environment's form."""
        return self._actions.element(self._act(observation, greedy, mask))

    def _act(self, observation: Any, greedy: bool, mask: np.ndarray | None) -> int:
        """The number of an action that `mask` allows."""
        raise NotImplementedError

    def _update(self, step: Step) -> None:
        raise NotImplementedError

    def _check_objective(self, wanted: str | None) -> None:
        if wanted == "per-step" and self.steps and getattr(self, "per_episode", False):
            raise InputError(OBJECTIVE_REFUSAL)

    def _restart_at(self, observation: Any, mask: np.ndarray | None) -> None:
        if self._held:
            step, self._held = self._held, None
            self._update(through_restart(step, observation, mask))

    def _held_state(self) -> Any:
        return freeze(tuple(self._held)) if self._held else None

    def _load_held(self, saved: Any) -> None:
        self._held = Step(*thaw(saved)) if saved else None

    def _background_state(self) -> str | None:
        return self._background.to_text() if self._background else None

    def _load_background(self, saved: str | None) -> None:
        self._background = Background.from_text(saved) if saved else None
