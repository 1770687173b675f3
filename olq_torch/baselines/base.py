"""What the baselines share: a choice between their papers' constants and our tuned ones."""

import math
from typing import Any, ClassVar, Literal

import numpy as np
import torch

from olq_torch.agents.recent_actions import RecentActionAgent
from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.choices import argmax_among
from olq_torch.core.errors import InputError
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import Count, Horizon, NonNegative, Risk
from olq_torch.envs.task import Task
from olq_torch.mdp.solving.episodic import episode_length

DISCOUNT = 0.99  # lets an average-reward learner take on the per-episode objective


class BaselineOptions(AgentOptions):
    constants: Literal["tuned", "theory"] = "tuned"
    """Where options left unset come from: our search, or the learner's paper."""


class HorizonAwareOptions(BaselineOptions):
    total_steps: Count | None = None
    """T, for the theory's constants. A run fills it in."""


class Baseline(RecentActionAgent):
    Options: ClassVar[type[AgentOptions]] = BaselineOptions
    tuned: ClassVar[dict[str, Any]] = {}

    def theory(self) -> dict[str, Any]:
        """The paper's values for the keys of `tuned`."""
        raise NotImplementedError

    def constants(self) -> dict[str, Any]:
        chosen = self.theory() if self.follows_theory else self.tuned
        given = self.options.model_dump(exclude_none=True)
        return {key: type(self.tuned[key])(given.get(key, value)) for key, value in chosen.items()}

    def facts(self, task: Task, steps: int) -> dict[str, Any]:
        # Tuned values become options, so that results and checkpoints record them.
        facts = {"total_steps": steps} if self.follows_theory else self.tuned
        return {key: x for key, x in facts.items() if key in self.Options.model_fields}

    @property
    def follows_theory(self) -> bool:
        return self.options.constants == "theory"


class RandomisedBaseline(Baseline):
    """It learns chances `tables.pi` along one trajectory, and may rely on them to leave a state."""

    follows_one_trajectory = True

    def policy(self) -> np.ndarray:
        """Where the recent action is its likeliest action, the others keep their chances too."""
        recent, chances = super().policy(), self.views.pi
        agrees = (recent.argmax(axis=1) == chances.argmax(axis=1)) & (recent.max(axis=1) == 1)
        return np.where(agrees[:, None], chances / chances.sum(axis=1, keepdims=True), recent)


class EpisodicOptions(HorizonAwareOptions):
    horizon: Horizon | None = None
    """H, the length of an episode. A run fills it in."""
    c: NonNegative | None = None
    """The multiplier of the bonus. The papers leave it open, so `theory` uses 1."""
    delta: Risk = 0.05
    """δ in the theory's ι = ln(SAT/δ). The tuned setting has ι = 1."""


class StepwiseBaseline(Baseline):
    """Its tables are [H, S, A], and `tables.step` counts the steps of the episode."""

    follows_one_trajectory = True

    def facts(self, task: Task, steps: int) -> dict[str, Any]:
        length = task.model and episode_length(task.model)
        length = length or (task.time_limit if task.per_episode else None)
        given = self.options.horizon
        if not length and (task.model or not given):
            raise InputError(
                "This learner needs an episodic MDP, with a fixed length or a time limit, and "
                "this one has neither. Try the environment `episodic`, or the agent olq."
            )
        if length and given not in (None, length):
            raise InputError(f"horizon is {given}, but this MDP's episodes have {length} steps.")
        return {**super().facts(task, steps), "horizon": length}

    def stepwise_tables(self) -> dict[str, Any]:
        self.require("horizon")
        H = self.options.horizon
        v = self.table(H + 1, self.states, fill=H)
        v[H] = 0
        counts = self.counter(H, self.states, self.actions)
        return {
            **self.shared_tables(),
            "q": self.per_pair(H),
            "v": v,
            "counts": counts,
            "step": self.counter(1),
        }

    def per_pair(self, fill: float = 0.0) -> Table:
        return self.table(self.options.horizon, self.states, self.actions, fill=fill)

    def preferences(self, states: int | slice) -> torch.Tensor:
        """An observation need not show the step, so use the one at which the state is most seen."""
        usual_step = self.tables.counts[:, states].sum(-1, keepdim=True).argmax(0, keepdim=True)
        return self.tables.q[:, states].take_along_dim(usual_step, dim=0)[0]

    def tried(self, states: int | slice) -> np.ndarray:
        return self.views.counts[:, states].any(axis=0)

    def follow_actions(self, states: np.ndarray) -> None:
        m = self.views
        best = np.where(m.missing[states], -np.inf, m.q[:, states]).max(axis=-1)
        m.v[:-1, states] = np.minimum(best, len(m.q))


class EpisodicBaseline(StepwiseBaseline):
    """An episodic learner with a bonus."""

    Options = EpisodicOptions

    def theory(self) -> dict[str, Any]:
        self.require("total_steps")
        o = self.options
        return {"c": 1.0, "iota": math.log(self.pairs * o.total_steps / o.delta)}


def spread_over(chances: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Rows of `chances` without their absent actions. A newly found one gets an even share."""
    even = 1 / (~absent).sum(axis=1, keepdims=True)
    kept = np.where(absent, 0.0, np.where(chances > 0, chances, even))
    changed = (kept != chances).any(axis=1, keepdims=True)
    return np.where(changed, kept / kept.sum(axis=1, keepdims=True), chances)


@hot
def choose_for_step(m: Any, s: int, rng: Table) -> int:
    return argmax_among(rng, m.q[m.step[0], s], m.missing[s], m.restricted[0])


@hot
def advance_step(m: Any, ended: bool) -> int:
    """Returns the index h of the step just taken."""
    h = m.step[0]
    m.step[0] = 0 if ended or h + 1 == len(m.q) else h + 1
    return h
