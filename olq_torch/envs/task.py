"""What is known about an environment under an objective: its model, and what optimal play earns."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from olq_torch.core.errors import InputError, unknown
from olq_torch.envs.rules import OBJECTIVES
from olq_torch.mdp.episodic import episode_values
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solver import solve

_HARMLESS_WRAPPERS = (OrderEnforcing, PassiveEnvChecker, TimeLimit)


class Optimum(NamedTuple):
    """The yardstick of regret. Per episode, `gain` is 0 and `values` are best returns."""

    gain: float
    values: np.ndarray
    gaps: np.ndarray


@dataclass(frozen=True, eq=False)
class Task:
    """An environment's facts. Learners get from it only what their papers take as given."""

    objective: str
    model: FiniteMDP | None
    time_limit: int | None
    why_no_model: str = ""

    @property
    def per_episode(self) -> bool:
        return self.objective == "per-episode"

    @cached_property
    def _solved(self) -> Optimum | str:
        if self.model is None:
            return self.why_no_model
        try:
            if self.per_episode:
                q = episode_values(self.model)
                return Optimum(0.0, q.max(axis=1), q.max(axis=1, keepdims=True) - q)
            solution = solve(self.model)
        except InputError as error:
            return str(error)
        return Optimum(solution.gain, solution.bias, solution.gaps)

    @property
    def optimum(self) -> Optimum | None:
        return None if isinstance(self._solved, str) else self._solved

    @property
    def notes(self) -> list[str]:
        notes = [f"There is no regret. {self._solved}"] if isinstance(self._solved, str) else []
        if not self.per_episode and self.model and self.model.has_episodes and self.optimum:
            R = self.model.R
            if self.optimum.gain == R.max() == np.median(R) or np.ptp(R) == 0:
                notes.append(FLAT_REWARD_NOTE)
        return notes


FLAT_REWARD_NOTE = (
    "With restarts, finishing an episode sooner or later earns the same reward per step, "
    'so the per-step objective cannot teach it. Set objective = "per-episode".'
)


def describe_task(env: Any, objective: str | None = None) -> Task:
    """The task that `env`, or each member of a vector environment, poses."""
    if objective is not None and objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    if isinstance(env, gymnasium.vector.VectorEnv):
        if isinstance(env, gymnasium.vector.SyncVectorEnv) and _members_match(env.envs):
            return describe_task(env.envs[0], objective)
        reason = "This vector environment does not show one model for all its members."
        return Task(objective or "per-episode", None, None, reason)
    objective = objective or getattr(env.unwrapped, "objective", "per-episode")
    time_limits, model = [], None
    reason = "The environment has no model: no table of transitions, or one too large to hold."
    while type(env) in _HARMLESS_WRAPPERS:
        time_limits += [env._max_episode_steps] if isinstance(env, TimeLimit) else []
        env = env.env
    if env is not env.unwrapped:
        reason = f"The wrapper {type(env).__name__} may change the environment's model."
    elif isinstance(found := getattr(env, "model", None), FiniteMDP):
        model = found
    elif getattr(env, "fickle_passenger", False):
        reason = "Taxi's table leaves out the fickle passenger."
    elif isinstance(getattr(env, "P", None), dict):
        model = _toy_text_model(env)
    if objective == "per-episode" and model and not model.has_episodes and not time_limits:
        raise InputError('This MDP has no episodes, so it needs objective = "per-step".')
    return _shared_task(objective, model, min(time_limits, default=None), reason)


_shared_task = functools.lru_cache(maxsize=2)(Task)  # so that a model is solved once


def _members_match(members: Any) -> bool:
    specs = [member.spec for member in members]
    models = [getattr(member.unwrapped, "model", None) for member in members]
    same_spec = specs[0] is not None and all(spec == specs[0] for spec in specs)
    return same_spec or (models[0] is not None and all(m is models[0] for m in models))


def _toy_text_model(env: Any) -> FiniteMDP | None:
    """From `P[s][a] = [(probability, next_state, reward, terminated), …]`."""
    spaces = env.observation_space, env.action_space
    start = getattr(env, "initial_state_distrib", None)
    if start is None or not all(isinstance(x, Discrete) and x.start == 0 for x in spaces):
        return None
    rows = [(s, a, *outcome) for s in env.P for a in env.P[s] for outcome in env.P[s][a]]
    s, a, chance, target, reward, ends = map(np.array, zip(*rows, strict=True))
    sizes = int(spaces[0].n), int(spaces[1].n)
    return FiniteMDP.from_outcomes(*sizes, s, a, target, chance, reward, ends, start=start)
