"""An agent as the runner sees it: what it can do is looked up once, here."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from olq_torch.agents import protocol
from olq_torch.agents.registry import agent_name
from olq_torch.core.errors import InputError, brief
from olq_torch.core.options import Options
from olq_torch.envs.rules import Step
from olq_torch.envs.task import Task

Mask = np.ndarray | None


class Player:
    def __init__(self, agent: Any) -> None:
        if not all(callable(getattr(agent, name, None)) for name in ("act", "update")):
            raise InputError(f"Expected an agent, as from olq.make_agent, not {brief(agent)}.")
        self.agent, self.name = agent, agent_name(agent)
        self.first_options = self.options  # before a run fills any in
        self.has_loop = isinstance(agent, protocol.HasLoop)
        self.is_compiled = self.has_loop and bool(getattr(agent, "compiled", True))
        self.follows_one_trajectory = bool(getattr(agent, "follows_one_trajectory", False))
        # `policy` is also a natural name for a network, which is no method.
        self.lists_policy = isinstance(agent, protocol.ListsPolicy) and inspect.isroutine(
            agent.policy
        )
        self._diagnoses = isinstance(agent, protocol.Diagnoses)
        self._takes_mask = _takes(agent.act, "mask")
        self._takes_next_mask = _takes(agent.update, "next_mask")
        self._acts_in_batches = isinstance(agent, protocol.ActsInBatches) and _stands_for(
            agent, "act_batch", "act"
        )
        self._batch_takes_masks = self._acts_in_batches and _takes(agent.act_batch, "masks")
        self._learns_in_batches = isinstance(agent, protocol.LearnsInBatches) and _stands_for(
            agent, "update_batch", "update"
        )

    @property
    def steps(self) -> int | None:
        """How many it has learned from, if it counts them."""
        return _whole_number(getattr(self.agent, "steps", None))

    @property
    def seed(self) -> int | None:
        return _whole_number(getattr(self.agent, "seed", None))

    @property
    def options(self) -> dict[str, Any]:
        options = getattr(self.agent, "options", None)
        return dict(options) if isinstance(options, Options) else {}

    @property
    def notes(self) -> list[str]:
        return list(self.agent.notes) if isinstance(self.agent, protocol.HasNotes) else []

    def objective(self, asked: str | None) -> str | None:
        """The run's objective, or else the agent's own."""
        own = self.options.get("objective")
        if asked and own and asked != own and not self.steps:
            raise InputError(
                f"The agent was made for the objective {own}, and the run has {asked}."
            )
        return asked or own

    def prepare(self, task: Task, steps: int) -> None:
        if isinstance(self.agent, protocol.Prepares):
            self.agent.prepare(task, steps)

    def act(self, observations: Sequence[Any], masks: Sequence[Mask]) -> Sequence[Any]:
        known = next((mask for mask in masks if mask is not None), None)
        if known is not None and self._batch_takes_masks:
            whole = [np.ones_like(known) if mask is None else mask for mask in masks]
            return self.agent.act_batch(observations, masks=np.stack(whole))
        if self._acts_in_batches and (known is None or not self._takes_mask):
            return self.agent.act_batch(observations)
        pairs = zip(observations, masks, strict=True)
        return [self.agent.act(observation, **self._masked(mask)) for observation, mask in pairs]

    def act_greedily(self, observation: Any, mask: Mask) -> Any:
        return self.agent.act(observation, greedy=True, **self._masked(mask))

    def learn(self, steps: Sequence[Step]) -> None:
        if self._learns_in_batches:
            self.agent.update_batch(steps)
            return
        for step in steps:
            if self._takes_next_mask and step.next_mask is not None:
                self.agent.update(*step[:6], next_mask=step.next_mask)
            else:
                self.agent.update(*step[:6])

    def diagnostics(self) -> dict[str, float]:
        signals = self.agent.diagnostics() if self._diagnoses else {}
        return {name: float(x) for name, x in signals.items() if math.isfinite(x)}

    def histograms(self) -> dict[str, np.ndarray]:
        shows = isinstance(self.agent, protocol.ShowsHistograms)
        return dict(self.agent.histograms()) if shows else {}

    def _masked(self, mask: Mask) -> dict[str, Any]:
        return {"mask": mask} if self._takes_mask and mask is not None else {}


def _takes(method: Any, parameter: str) -> bool:
    try:
        return parameter in inspect.signature(method).parameters
    except (TypeError, ValueError):
        return False


def _stands_for(agent: Any, batched: str, single: str) -> bool:
    """False if the user replaced the single method later, so that the batch would bypass it."""
    for owner in (agent, *type(agent).__mro__):
        names = getattr(owner, "__dict__", {})
        if batched in names or single in names:
            return batched in names
    return True


def _whole_number(x: Any) -> int | None:
    return int(x) if isinstance(x, int | np.integer) else None
