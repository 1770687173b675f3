"""What is known about an environment under a run's rules: its model, and the best that can be."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv

from olq_torch.core.errors import InputError, brief, unknown
from olq_torch.core.options import plain_options
from olq_torch.envs import layers
from olq_torch.envs.built_in.simulated import SimulatedEnv
from olq_torch.envs.built_in.vector import SimulatedVectorEnv
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.rules import OBJECTIVES, has_time_outs
from olq_torch.envs.spaces import Space, can_be_masked
from olq_torch.envs.trust.models import HasModel, HasTable, Trust, find_model
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.episodic import episode_values, timed_values
from olq_torch.mdp.solving.solver import solve

FLAT_REWARD_NOTE = (
    "With restarts, finishing an episode sooner or later earns the same reward per step, "
    'so the per-step objective cannot teach it. Set objective = "per-episode".'
)
TIMED_MODEL = "The steps take unequal time, which the environment's model does not tell."
_SHOWING = ("render_mode", "num_envs", "vectorization_mode")  # no part of the task


class Optimum(NamedTuple):
    """What regret is measured against. Per episode, `gain` is 0 and values are best returns.

    Under a time limit, row k − 1 of the tables is for k steps left, and the last row serves for
    any more. Otherwise there is one row. A missing action has the gap of its stand-in.
    """

    gain: float
    value_table: np.ndarray  # [K, S]
    gap_table: np.ndarray  # [K, S, A]

    @property
    def values(self) -> np.ndarray:
        """[S], at an episode's start."""
        return self.value_table[-1]

    @property
    def gaps(self) -> np.ndarray:
        """[S, A], at an episode's start."""
        return self.gap_table[-1]

    @property
    def is_best(self) -> np.ndarray:
        """[S, A]: whether the gap is no more than rounding."""
        sizes = np.abs(self.values[np.isfinite(self.values)])
        return ~(
            self.gaps > 1e-9 * (abs(self.gain) + np.median(sizes) + np.abs(self.values)[:, None])
        )


@dataclass(frozen=True, eq=False)
class Task:
    """An environment's facts. Learners get from it only what their papers take as given."""

    objective: str
    model: FiniteMDP | None
    time_limit: int | None
    why_no_model: str = ""
    can_simulate: bool = True  # the compiled loop may stand in for the environment
    needs_watching: bool = False  # each real step is to be checked against the model
    allows_noise: bool = False
    obeys_masks: bool = False  # those that the environment offers
    gives_masks: bool = False  # as far as is known before the first step
    spaces: tuple[Space, Space] | None = None  # of one environment's observations and actions
    num_envs: int = 1  # that are played at once
    origin: str = ""  # its name and parameters, if it has any
    is_stated: bool = True  # False if the objective only follows from whether episodes end
    duration: str | None = None  # the key of `info` that may hold the time that a step took
    is_timed: bool = False  # it does, and the objective is per step: so, per unit of time

    def timed(self) -> "Task":
        why = TIMED_MODEL if self.model else self.why_no_model
        return replace(self, is_timed=True, model=None, why_no_model=why)

    @property
    def may_lack_more_actions(self) -> bool:
        """Whether masks may yet forbid actions that the model has."""
        return self.obeys_masks and self.needs_watching

    @property
    def per_episode(self) -> bool:
        return self.objective == "per-episode"

    @property
    def has_time_outs(self) -> bool:
        return has_time_outs(self.per_episode, self.model is not None)

    @property
    def limit_in_force(self) -> int | None:
        return self.time_limit if self.has_time_outs else None

    @cached_property
    def _solved(self) -> Optimum | str:
        if self.model is None:
            return self.why_no_model
        return _solve(self.model, self.per_episode, self.limit_in_force)

    @property
    def optimum(self) -> Optimum | None:
        return None if isinstance(self._solved, str) else self._solved

    @property
    def notes(self) -> list[str]:
        notes = [f"There is no regret. {self._solved}"] if isinstance(self._solved, str) else []
        if self.model is None:
            return notes
        if self.time_limit and not self.has_time_outs:
            notes.append(
                f"The time limit of {self.time_limit:,} steps was lifted, since per-step regret "
                "is measured against a model that has none."
            )
        if not self.per_episode and self.model.has_episodes and self.optimum:
            R = self.model.R[self.model.available]
            is_usual_best = R.max() == np.median(R) and math.isclose(self.optimum.gain, R.max())
            if np.ptp(R) == 0 or is_usual_best:
                notes.append(FLAT_REWARD_NOTE)
        return [*notes, *self.model.notes]


def describe_task(env: Any, objective: str | None = None, action_mask: bool = True) -> Task:
    """The task of an environment, a vector of them, or a list of them that are played at once."""
    if objective is not None and objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    given: Sequence[Any] = env if isinstance(env, list) else [env]
    if not all(hasattr(given[0], name) for name in ("step", "reset", "action_space")):
        raise InputError(f"Expected an environment, as from olq.make_env, not {brief(given[0])}.")
    base = layers.innermost(given[0])
    stated = objective or own_objective(base)
    objective = stated or "per-episode"
    action_mask = action_mask and can_be_masked(layers.single_spaces(given[0])[1])
    facts: dict[str, Any] = {
        "objective": objective,
        "obeys_masks": action_mask or _lacks_actions(given[0], base),
        "spaces": layers.single_spaces(given[0]),
        "num_envs": sum(getattr(each, "num_envs", 1) for each in given),
        "origin": _origin(base),
        "is_stated": bool(stated),
    }
    envs = [member for each in given for member in _single_forms(each, base)]
    if not envs:
        reason = "This vector environment does not show a model for its members."
        return Task(model=None, time_limit=None, why_no_model=reason, **facts)

    limit = layers.time_limit(envs[0])
    per_episode = objective == "per-episode"
    trust = find_model(envs, has_time_outs(per_episode, has_model=True), action_mask)
    if per_episode and trust.model and not trust.model.has_episodes and not limit:
        if not stated:
            return describe_task(env, "per-step", action_mask)
        if not trust.needs_watching:
            raise InputError('This MDP has no episodes, so it needs objective = "per-step".')
        trust = Trust(None, 'Its model has no episodes, so it needs objective = "per-step".')
    if trust.model and _is_remote(given[0]):
        trust = trust._replace(can_simulate=False, needs_watching=True)
        if limit and not per_episode:
            trust = Trust(None, "The time limit cannot be lifted in an AsyncVectorEnv's workers.")
    return Task(time_limit=limit, **facts, **trust._asdict())


def own_objective(base: Any) -> str | None:
    """An environment's attribute `objective` counts only if it is one of ours."""
    own = getattr(base, "objective", None)
    return own if isinstance(own, str) and own in OBJECTIVES else None


def _origin(base: Any) -> str:
    if isinstance(base, SimulatedEnv | SimulatedVectorEnv):
        return repr(base.recipe)
    if not (spec := getattr(base, "spec", None)):
        return ""
    given = plain_options(spec.kwargs).items()
    return f"{spec.id}({', '.join(f'{k}={x!r}' for k, x in sorted(given) if k not in _SHOWING)})"


def _single_forms(env: Any, base: Any) -> list[Any]:
    """Our native vector forms have no members, but play exactly as their single form does."""
    bare = layers.without_recorders(env)
    if _is_remote(env) and isinstance(base, HasModel | HasTable):
        return [layers.closed_sample(make) for make in bare.env_fns]
    return [bare.recipe.environment()] if type(bare) is SimulatedVectorEnv else layers.members(env)


def _is_remote(env: Any) -> bool:
    """Its members can only be made afresh, and may have been changed since: so they are watched."""
    return type(layers.without_recorders(env)) is AsyncVectorEnv


def _lacks_actions(env: Any, base: Any) -> bool:
    """Whether this is one of ours with missing actions, even behind wrappers that hide it."""
    actions = layers.single_spaces(env)[1]
    if isinstance(base, SimulatedEnv | SimulatedVectorEnv):
        return base.recipe.has_masks and actions == base.recipe.action_space()
    is_ours = isinstance(base, FiniteMDPEnv) and actions == base.action_space
    return is_ours and base.model.stand_in is not None


@functools.lru_cache(maxsize=2)  # the seeds of an experiment share one
def _solve(model: FiniteMDP, per_episode: bool, limit: int | None) -> Optimum | str:
    try:
        if per_episode:
            q = timed_values(model, limit) if limit else episode_values(model)[None]
            gain, values = 0.0, q.max(axis=2)
            with np.errstate(invalid="ignore"):  # states out of reach may have no finite value
                gaps = values[..., None] - q
        else:
            solution = solve(model)
            gain, values, gaps = solution.gain, solution.bias[None], solution.gaps[None]
    except InputError as error:
        return str(error)
    if model.stand_in is not None:
        gaps = np.take_along_axis(gaps, model.stand_in[None], axis=2)
    return Optimum(gain=gain, value_table=values, gap_table=np.ascontiguousarray(gaps))
