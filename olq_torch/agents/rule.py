"""A rule of the user's own, in the place of a learner."""

import contextlib
import inspect
from typing import Any

import numpy as np

from olq_torch.agents.learner import Learner
from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.errors import InputError, brief
from olq_torch.core.files import check_format
from olq_torch.core.imports import import_object
from olq_torch.envs.masks import Mask, first_allowed
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import Space, index_any_actions, index_states
from olq_torch.envs.task import Task

FORMAT = 1
ASKINGS = 2000  # questions in all, at least, to find out whether a rule is a table
FORBIDDEN_NOTE = (
    "The rule chose actions that a state lacks, and the state's first action was played instead. "
    "A rule can avoid that by taking a second argument, `mask`."
)


class RuleOptions(AgentOptions):
    policy: Any = None
    """A function from one observation to an action, or `module:name`. It may take a `mask` too."""


class Rule:
    """A function of one observation, whose answers are put in the form of a bounded space.

    Whole numbers are checked. Floats are neither rounded nor held to their bounds.
    """

    def __init__(self, function: Any, action_space: Space) -> None:
        self._function = import_object(function) if isinstance(function, str) else function
        if not callable(self._function):
            raise InputError(
                f"A rule is a function from an observation to an action, not {brief(function)}."
            )
        self._actions = index_any_actions(action_space)
        # The built-in tasks' rules have no memory, and take a batch as well as one observation.
        is_marked = getattr(self._function, "takes_batches", None) is self._function
        self.on_batch = self._function if is_marked else None
        self._takes_mask = takes(self._function, "mask")

    def __call__(self, observation: Any, mask: Mask = None) -> Any:
        actions = self._actions
        if self._takes_mask and actions:
            width = sum(actions.mask_sizes) if actions.keeps_entry_masks else actions.size
            action = self._function(
                observation, mask=np.ones(width, bool) if mask is None else mask
            )
        else:
            action = self._function(observation)
        if actions is None:
            return action
        try:
            if actions.floats:
                return actions.from_numbers(actions.numbers([action]))[0]
            return actions.element(actions.index(action))
        except InputError:
            raise InputError(
                f"For the observation {brief(observation)} the rule gave {brief(action)}, "
                f"which is not in {brief(actions.space)}."
            ) from None


def takes(function: Any, parameter: str) -> bool:
    try:
        return parameter in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled functions have no signature
        return False


class RuleAgent(Learner):
    """A rule of your own, to compare with: a function of the observation. It learns nothing."""

    Options = RuleOptions
    takes_entry_masks = learns_durations = True

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        if self.options.policy is None:
            raise InputError("The learner rule needs a function: use --rule, or its option policy.")
        self._rule = Rule(self.options.policy, action_space)
        self.batch_rule = self._rule.on_batch
        self._available: np.ndarray | None = None
        self._counts: np.ndarray | None = None  # [S, A] of its answers, where there is a model
        self._was_asked = self._varies = False
        self.notes: list[str] = []

    def prepare(self, task: Task, steps: int) -> None:
        self.differences = self.check_fit(task)  # it has learned nothing that could mislead it
        self._available, self._counts = None, None
        self._was_asked = self._varies = False
        if task.model:
            self._available = task.model.available
            self._start_counting()

    def policy(self) -> np.ndarray:
        """[S, A]: how often the rule gave each action, in play and when asked about each state."""
        counts = self._start_counting() if self._counts is None else self._counts
        if not self._was_asked:
            self._was_asked, states = True, self._states
            # In shuffled order, so that a rule which remembers meets a state after many others.
            asked = np.tile(np.arange(states.size), max(2, ASKINGS // states.size))
            for s in np.random.default_rng(0).permutation(asked).tolist():
                mask = None if self._available is None else self._available[s].copy()
                with contextlib.suppress(Exception):  # it need not know states that it never meets
                    self._action(states.element(s), True, mask)
        known = np.where(counts.any(axis=1, keepdims=True), counts, 1.0)
        return known / known.sum(axis=1, keepdims=True)

    def has_exact_policy(self) -> bool:
        """False for a rule that draws at random or remembers: `policy` is then only a sample.

        It is asked out of turn only if its play so far looks like a table's.
        """
        return not self._has_varied() and bool((self.policy().max(axis=1) == 1).all())

    def _has_varied(self) -> bool:
        counts = self._counts
        return self._varies or (counts is not None and bool(((counts > 0).sum(axis=1) > 1).any()))

    def _start_counting(self) -> np.ndarray:
        self._states = index_states(self.observation_space)
        self._counts = np.zeros((self._states.size, self._actions.size))
        return self._counts

    def state_dict(self) -> dict[str, Any]:
        state = {"format": FORMAT, "steps": self.steps, "notes": list(self.notes)}
        return state | {"varies": self._has_varied()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "The saved rule")
        self.steps, self.notes = state["steps"], list(state["notes"])
        self._varies = state.get("varies", False)

    def _index_actions(self) -> Any:
        """None without bounds, which a rule does not need. There are no masks then."""
        return index_any_actions(self.action_space)

    def _action(self, observation: Any, greedy: bool, mask: Mask) -> Any:
        asked = played = [self._rule(observation, mask)]
        if mask is not None:
            played = first_allowed(asked, mask[None], self._actions)
        if played is not asked:
            self.notes = [FORBIDDEN_NOTE]
        if self._counts is not None:
            self._counts[self._states.index(observation), self._actions.index(played[0])] += 1
        return played[0]

    def _update(self, step: Step) -> None:
        self.steps += 1
