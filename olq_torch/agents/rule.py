"""A rule of the user's own, in the place of a learner."""

import contextlib
import inspect
from typing import Any

import numpy as np

from olq_torch.agents.learner import Learner
from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.errors import InputError, brief
from olq_torch.core.files import check_format
from olq_torch.core.options import import_object
from olq_torch.envs.masks import Mask
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import Indexer, Space, index_states, is_finite
from olq_torch.envs.task import Task

FORMAT = 1
ASKINGS = 1000  # the least, over all states, by which a rule that draws at random shows itself
FORBIDDEN_NOTE = (
    "The rule chose actions that a state lacks, and the state's first action was played instead. "
    "A rule can avoid that by taking a second argument, `mask`."
)


class RuleOptions(AgentOptions):
    policy: Any = None
    """A function from one observation to an action, or `module:name`. It may take a `mask` too."""


class Rule:
    """A function of one observation, whose answers are checked where the actions are finite."""

    def __init__(self, function: Any, action_space: Space) -> None:
        self._function = import_object(function) if isinstance(function, str) else function
        if not callable(self._function):
            raise InputError(
                f"A rule is a function from an observation to an action, not {brief(function)}."
            )
        self._actions = Indexer(action_space) if is_finite(action_space) else None
        self._takes_mask = False
        with contextlib.suppress(TypeError, ValueError):  # compiled functions have no signature
            self._takes_mask = "mask" in inspect.signature(self._function).parameters

    def __call__(self, observation: Any, mask: Mask = None) -> Any:
        if self._takes_mask and self._actions:
            mask = np.ones(self._actions.size, np.bool_) if mask is None else mask
            action = self._function(observation, mask=mask)
        else:
            action = self._function(observation)
        if self._actions is None:
            return action
        try:
            return self._actions.element(self._actions.index(action))
        except InputError:
            raise InputError(
                f"For the observation {brief(observation)} the rule gave {brief(action)}, "
                f"which is not in {brief(self._actions.space)}."
            ) from None


class RuleAgent(Learner):
    """A rule of your own, to compare with: a function of the observation. It learns nothing."""

    Options = RuleOptions

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        if self.options.policy is None:
            raise InputError("The learner rule needs a function: use --rule, or its option policy.")
        self._rule = Rule(self.options.policy, action_space)
        self._available: np.ndarray | None = None
        self._table: np.ndarray | None = None
        self.notes: list[str] = []

    def prepare(self, task: Task, steps: int) -> None:
        self.differences = self.check_fit(task)  # it has learned nothing that could mislead it
        self._available, self._table = task.model.available if task.model else None, None

    def policy(self) -> np.ndarray:
        """[S, A]: how often the rule gave each action, when it was asked about each state."""
        if self._table is None:
            states = index_states(self.observation_space)
            counts = np.zeros((states.size, self._actions.size))
            for s in list(range(states.size)) * max(2, ASKINGS // states.size):
                mask = None if self._available is None else self._available[s].copy()
                counts[s, self._act(states.element(s), True, mask)] += 1
            self._table = counts / counts.sum(axis=1, keepdims=True)
        return self._table.copy()

    def has_exact_policy(self) -> bool:
        """False for a rule that draws at random or remembers: `policy` is then only a sample."""
        return bool((self.policy().max(axis=1) == 1).all())

    def state_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "steps": self.steps, "notes": list(self.notes)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "The saved rule")
        self.steps, self.notes = state["steps"], list(state["notes"])

    def _act(self, observation: Any, greedy: bool, mask: Mask) -> int:
        a = self._actions.index(self._rule(observation, mask))
        if mask is None or mask[a]:
            return a
        self.notes = [FORBIDDEN_NOTE]
        return int(mask.argmax())

    def _update(self, step: Step) -> None:
        self.steps += 1
