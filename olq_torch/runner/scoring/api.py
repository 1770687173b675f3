"""`olq.evaluate`: how good any policy is, with an interval, and how it does against another."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gymnasium.vector import VectorEnv

from olq_torch.agents.learner import Learner
from olq_torch.core.errors import InputError, brief
from olq_torch.core.options import Count, Options, check_seed
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import layers
from olq_torch.envs.factory import make_env
from olq_torch.envs.rules import OBJECTIVES, Objective
from olq_torch.envs.spaces import is_finite
from olq_torch.envs.task import Task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.runner.player import Player
from olq_torch.runner.scoring.chance import own_global_streams
from olq_torch.runner.scoring.episodes import score_episode_gaps, score_episodes
from olq_torch.runner.scoring.long_run import score_pair, score_steps
from olq_torch.runner.scoring.play import Played, copies_of, lanes_for, play, singles_in, spaces_of
from olq_torch.runner.scoring.policies import as_policy, is_agent
from olq_torch.runner.scoring.score import Score

PER_STEP_NOTE = "No episode ended, so this is the reward per step."


class EvaluateOptions(Options):
    steps: Count
    objective: Objective | None
    action_mask: bool


def evaluate(
    env: Any,
    policy: Any,
    steps: int = 100_000,
    seed: int = 0,
    objective: str | None = None,
    against: Any = None,
    *,
    action_mask: bool = True,
) -> Score:
    """The reward per step or the return per episode of `policy`, with its 95% interval.

    `env` is an environment, a vector of them, a function that makes either, or a name. It is
    played in copies, where those can be made. A policy is an agent, whose greedy actions are used,
    an exported module, or a function of one observation. Each policy gets `steps` steps in all.

    `against` is a second policy, which meets the same random numbers: see `Score.difference`.
    `objective` is by default the agent's or the environment's own, and `per-step` if no episode
    ends. `action_mask=False` ignores the environment's masks.
    """
    given = {"steps": steps, "objective": objective, "action_mask": action_mask}
    options = EvaluateOptions.parse(given, "evaluate")
    seed = derive_seed(check_seed(seed), Purpose.EVALUATION)
    contestants = [policy] if against is None else [policy, against]
    with own_global_streams(seed), spare_lanes(env, lanes_for(options.steps)) as envs:
        spaces = spaces_of(envs[0])
        policies = [as_policy(contestant, *spaces) for contestant in contestants]
        _check_fit(contestants, envs[0])
        task = Task(
            objective=options.objective or _usual_objective(envs[0], policy),
            model=None,
            time_limit=None,
            obeys_masks=options.action_mask and is_finite(spaces[1]),
        )
        # The rival's copies are made first, so that both policies find the same environments.
        stages = [envs, *(copies_of(envs) or envs for _ in policies[1:])]
        plays = [
            play(*pair, task, options.steps, seed) for pair in zip(stages, policies, strict=True)
        ]
    if not task.per_episode:
        return _score(plays, per_episode=False)
    has_limit = any(map(layers.time_limit, singles_in(envs)))
    if options.objective or has_limit or any(played.tally.has_episodes for played in plays):
        return _score(plays, per_episode=True)
    return _score([x._replace(notes=(PER_STEP_NOTE, *x.notes)) for x in plays], per_episode=False)


def _score(plays: list[Played], per_episode: bool) -> Score:
    if per_episode:
        samples = [played.tally.episodes() for played in plays]
        scores = list(map(score_episodes, samples))
        scores += [score_episode_gaps(*samples)] if len(plays) > 1 else []
    else:
        blocks = [played.tally.blocks() for played in plays]
        scores = list(score_pair(*blocks)) if len(plays) > 1 else [score_steps(blocks[0])]
    for place, played in enumerate(plays):
        notes = (*scores[place].notes, *played.notes)
        scores[place] = dataclasses.replace(scores[place], notes=notes)
    if len(plays) == 1:
        return scores[0]
    return dataclasses.replace(scores[0], against=scores[1], difference=scores[2])


def _check_fit(contestants: list[Any], env: Any) -> None:
    """An agent may be scored on another model, but not on one that it would misread."""
    if learners := [x for x in contestants if isinstance(x, Learner)]:
        model = getattr(layers.innermost(env), "model", None)
        model = model if isinstance(model, FiniteMDP) else None
        for learner in learners:
            learner.check_fit(Task("per-step", model, None, spaces=layers.single_spaces(env)))


def _usual_objective(env: Any, policy: Any) -> str:
    own = getattr(layers.innermost(env), "objective", None)
    stated = Player(policy).objective(None) if is_agent(policy) else None
    return stated or (own if isinstance(own, str) and own in OBJECTIVES else "per-episode")


@contextmanager
def spare_lanes(env: Any, count: int) -> Iterator[list[Any]]:
    """Single environments, or one vector environment, that may be used up."""
    with ExitStack() as made_here:
        if isinstance(env, str | os.PathLike):
            env = made_here.enter_context(make_env(env))
        if _is_environment(env) or not callable(env):
            yield _copies_or_itself(_checked(env), count)
            return
        made = [_checked(env()), env()]
        if layers.layers(made[0])[-1] is layers.layers(made[1])[-1]:  # it only hands one over
            yield _copies_or_itself(made[0], count)
            return
        is_vector = isinstance(made[0], VectorEnv)
        made += [] if is_vector else [env() for _ in range(count - 2)]
        for each in made:
            made_here.callback(getattr(each, "close", lambda: None))
        yield (layers.members(made[0]) or made[:1]) if is_vector else made[:count]


def _copies_or_itself(env: Any, count: int) -> list[Any]:
    if not isinstance(env, VectorEnv):
        return copies_of([env] * count) or [env]
    return copies_of(layers.members(env) or [env]) or layers.members(env) or [env]


def _is_environment(env: Any) -> bool:
    return not isinstance(env, type) and hasattr(env, "step")


def _checked(env: Any) -> Any:
    if not (_is_environment(env) and hasattr(env, "reset") and hasattr(env, "action_space")):
        raise InputError(
            f"Expected an environment, or a function that makes one, not {brief(env)}."
        )
    return env
