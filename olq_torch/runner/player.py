"""An agent as the runner sees it: what it can do is looked up once, here."""

import contextlib
import inspect
import math
from typing import Any

import numpy as np

from olq_torch.agents import protocol
from olq_torch.agents.learner import DURATION_REFUSAL, Learner
from olq_torch.agents.registry import agent_name, takes_keyword
from olq_torch.agents.rule import RuleAgent, takes
from olq_torch.core.errors import InputError, brief
from olq_torch.core.options import Options
from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, allowed_by, split_masks
from olq_torch.envs.rules import Steps
from olq_torch.envs.task import Task


class Player:
    def __init__(self, agent: Any) -> None:
        if not all(callable(getattr(agent, name, None)) for name in ("act", "update")):
            raise InputError(f"Expected an agent, as from olq.make_agent, not {brief(agent)}.")
        self.agent, self.name = agent, agent_name(agent)
        self.first_options = self.options  # before a run fills any in
        self.has_loop = isinstance(agent, protocol.HasLoop)
        can_compile = self.has_loop and bool(getattr(agent, "compiled", True))
        self.is_compiled = can_compile and _stands_for(agent, "advance", "act", "update")
        self.follows_one_trajectory = bool(getattr(agent, "follows_one_trajectory", False))
        # `policy` is also a natural name for a network, which is no method.
        self.lists_policy = inspect.isroutine(getattr(agent, "policy", None))
        self.acts_on_batches = vector = isinstance(agent, protocol.VectorAgent)
        self.wants_restarts = isinstance(agent, protocol.WantsRestarts)
        self._batch_rule = agent.batch_rule if type(agent) is RuleAgent else None
        self._last_step = 0  # of the run, by the agent's own count
        self._takes_mask = takes(agent.act, "mask")
        self._takes_next_mask = takes(agent.update, "next_mask")
        self._acts_in_batches = _stands_for(agent, "act_batch", "act")
        self._batch_takes_masks = self._acts_in_batches and takes(agent.act_batch, "masks")
        self._learns_in_batches = _stands_for(agent, "update_batch", "update")
        self._acts_on_arrays = vector and _stands_for(agent, "act_vector", "act", "act_batch")
        self._takes_arrays = vector and _stands_for(
            agent, "update_vector", "update", "update_batch"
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
        own = self.agent.notes if isinstance(self.agent, protocol.HasNotes) else []
        return [*(self.agent.differences if isinstance(self.agent, Learner) else []), *own]

    def objective(self, asked: str | None) -> str | None:
        """The run's objective, or else the agent's own."""
        own = self.options.get("objective")
        if asked and own and asked != own and not self.steps:
            raise InputError(
                f"The agent was made for the objective {own}, and the run has {asked}."
            )
        return asked or own

    def check_fit(self, task: Task) -> None:
        if not task.is_timed:
            return
        update, is_ours = self.agent.update, isinstance(self.agent, Learner)
        # What wraps our `update` may pass any keyword on. In another agent it may be dropped.
        takes_it = (takes_keyword if is_ours else takes)(update, "duration")
        if not (takes_it and getattr(self.agent, "learns_durations", True)):
            raise InputError(DURATION_REFUSAL.format(self.name))

    def prepare(self, task: Task, steps: int) -> None:
        self.check_fit(task)
        self._last_step = (self.steps or 0) + steps
        if isinstance(self.agent, protocol.Prepares):
            self.agent.prepare(task, steps)

    def change_task(self, task: Task) -> None:
        """Prepare again, for the rest of the run."""
        self.prepare(task, max(self._last_step - (self.steps or 0), 1))

    def act(
        self, observations: Batch, masks: Mask, env_indices: np.ndarray, greedy: bool = False
    ) -> Batch:
        """An action for each of these copies, by the widest method that the agent has."""
        if self._batch_rule and getattr(observations, "ndim", 0) == 2:
            return self._batch_rule(observations)
        if self._acts_on_arrays:
            return self.agent.act_vector(observations, masks, env_indices, greedy)
        observations = batches.listed(observations)
        if self._acts_in_batches and not greedy:
            if masks is not None and self._batch_takes_masks:
                return self.agent.act_batch(observations, masks=allowed_by(masks))
            if masks is None or not self._takes_mask:
                return self.agent.act_batch(observations)
        how = {"greedy": True} if greedy else {}
        pairs = zip(observations, split_masks(masks, len(env_indices)), strict=True)
        return [self.agent.act(seen, **how, **self._masked(mask)) for seen, mask in pairs]

    def learn(self, steps: Steps, ends_step: bool = True) -> None:
        if self._batch_rule:
            self.agent.steps += len(steps.rewards)
        elif self._takes_arrays:
            self.agent.update_vector(steps, ends_step)
        elif self._learns_in_batches:
            self.agent.update_batch(steps.one_by_one())
        else:
            for step in steps.one_by_one():
                more: Any = {} if steps.durations is None else {"duration": step.duration}
                if self._takes_next_mask and step.next_mask is not None:
                    more["next_mask"] = step.next_mask
                self.agent.update(*step[:6], **more)

    @property
    def takes_tensors(self) -> bool:
        return self._acts_on_arrays and self._takes_arrays

    def undisturbed(self) -> contextlib.AbstractContextManager[None]:
        """For a stretch of acting and learning, unless the user has replaced one of those."""
        return self.agent.undisturbed() if self.takes_tensors else contextlib.nullcontext()

    def diagnostics(self) -> dict[str, float]:
        signals = self.agent.diagnostics() if isinstance(self.agent, protocol.Diagnoses) else {}
        return {name: float(x) for name, x in signals.items() if math.isfinite(x)}

    def policy_change(self, then: Any) -> tuple[float | None, Any]:
        shows = isinstance(self.agent, protocol.ShowsPolicyChange)
        return self.agent.policy_change(then) if shows else (None, None)

    def histograms(self) -> dict[str, np.ndarray]:
        shows = isinstance(self.agent, protocol.ShowsHistograms)
        return dict(self.agent.histograms()) if shows else {}

    def _masked(self, mask: Mask) -> dict[str, Any]:
        return {"mask": mask} if self._takes_mask and mask is not None else {}


def _stands_for(agent: Any, wide: str, *narrow: str) -> bool:
    """False if the user replaced a narrower method later, so that the wide one would bypass it."""
    for owner in (agent, *type(agent).__mro__):
        names = getattr(owner, "__dict__", {})
        if any(name in names for name in (wide, *narrow)):
            return wide in names
    return hasattr(agent, wide)


def _whole_number(x: Any) -> int | None:
    return int(x) if isinstance(x, int | np.integer) else None
