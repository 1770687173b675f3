"""The interface between a learner and the runner: what it must have, and what it may."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

import numpy as np

from olq_torch.agents.loop import World
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask
from olq_torch.envs.rules import Step, Steps
from olq_torch.envs.task import Task


@runtime_checkable
class Agent(Protocol):
    """A learner. Its constructor takes `(observation_space, action_space, seed, **options)`.

    A mask is as in `envs.masks`. An agent may leave `mask` and `next_mask` out, and is
    then never given one. One without `duration` is refused where steps take unequal time.
    The runner also uses the protocols below, where an agent follows them.
    """

    def act(self, observation: Any, greedy: bool = False, mask: Any = None) -> Any:
        """An action that `mask` allows. With `greedy`: no exploration, and no later effect."""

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
        """Learn from any transition. Nothing follows termination; a time-out still bootstraps."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that the agent has learned, as tensors and plain values."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on exactly where the agent that gave `state` was."""


@runtime_checkable
class Prepares(Protocol):
    def prepare(self, task: Task, steps: int) -> None:
        """Before a run, take what the learner's paper treats as given."""


@runtime_checkable
class Diagnoses(Protocol):
    def diagnostics(self) -> Mapping[str, float]:
        """Numbers to log. Looking must not change what is learned."""


@runtime_checkable
class ShowsHistograms(Protocol):
    def histograms(self) -> Mapping[str, np.ndarray]:
        """Up to some thousand values under each name, such as `q` and `bonus`."""


@runtime_checkable
class ShowsPolicyChange(Protocol):
    def policy_change(self, then: Any) -> tuple[float | None, Any]:
        """The share of greedy actions that differ from `then`, and the next call's `then`.

        `then` is None at first. The runner keeps it, so that looking changes nothing in the agent.
        """


@runtime_checkable
class ListsPolicy(Protocol):
    def policy(self) -> np.ndarray:
        """The greedy policy as [S, A] probabilities, for exact evaluation and export."""


@runtime_checkable
class ActsInBatches(Protocol):
    def act_batch(self, observations: Sequence[Any], *, masks: Any = None) -> list[Any]:
        """Actions for several environments. `masks`, if given, is [B, A] booleans."""


@runtime_checkable
class LearnsInBatches(Protocol):
    def update_batch(self, steps: Sequence[Step]) -> None:
        """`update` for checked steps of several environments. A vector step may come in pieces."""


@runtime_checkable
class VectorAgent(Protocol):
    """The two above on arrays, with no Python for each environment. The deep agents have these."""

    def act_vector(
        self, observations: Batch, masks: Mask, env_indices: np.ndarray, greedy: bool = False
    ) -> Batch:
        """Actions for these copies. The masks are checked, and are as in `Steps`."""

    def update_vector(self, steps: Steps, ends_step: bool = True) -> None:
        """`ends_step` is false if more of the same vector step is to come."""

    def undisturbed(self) -> AbstractContextManager[None]:
        """In this context the runner only acts and updates, and calls no callback."""


@runtime_checkable
class WantsRestarts(Protocol):
    @property
    def restart_after(self) -> float:
        """Per step and with no model: the steps after which a simulator is to begin again."""


@runtime_checkable
class HasLoop(Protocol):
    def advance(self, world: World, steps: int) -> None:
        """Simulate and learn in compiled code. `CompiledAgent` provides it."""


@runtime_checkable
class HasNotes(Protocol):
    @property
    def notes(self) -> Sequence[str]:
        """Sentences for the report."""
