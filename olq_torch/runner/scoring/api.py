"""`olq.evaluate`: how good any policy is, with an interval, and how it does against another."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gymnasium.vector import VectorEnv

from olq_torch.agents.learner import Learner
from olq_torch.core.errors import InputError, brief
from olq_torch.core.options import Count, Options, check_seed
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs import layers
from olq_torch.envs.factory import make_env
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.rules import Objective
from olq_torch.envs.spaces import can_be_masked
from olq_torch.envs.task import Task, describe_task, own_objective
from olq_torch.mdp.model import FiniteMDP
from olq_torch.runner.durations import IGNORED_NOTE, USUAL_KEY
from olq_torch.runner.global_streams import own_global_streams
from olq_torch.runner.options import Duration
from olq_torch.runner.player import Player
from olq_torch.runner.scoring.episodes import score_episode_gaps, score_episodes
from olq_torch.runner.scoring.long_run import as_rates, move_together, score_pair, score_steps
from olq_torch.runner.scoring.play import Played, copies_for, play
from olq_torch.runner.scoring.policies import Contestant, as_contestant, is_agent
from olq_torch.runner.scoring.score import Score
from olq_torch.runner.stage import copies_of, envs_in, refuse_if_training

NO_END_NOTE = "No episode ended, so this is the reward per {}."


class EvaluateOptions(Options):
    steps: Count
    objective: Objective | None
    action_mask: bool
    duration: Duration


def evaluate(
    env: Any,
    policy: Any,
    steps: int = 100_000,
    seed: int = 0,
    objective: str | None = None,
    against: Any = None,
    *,
    action_mask: bool = True,
    duration: Duration = USUAL_KEY,
) -> Score:
    """The reward per step or the return per episode of `policy`, with its 95% interval.

    `env` is an environment, a vector of them, a function that makes either, or a name. A single
    environment is one stream of play, and each policy gets a copy of it where one can be made.
    A policy is an agent, whose greedy actions are used, an exported module, or a function of one
    observation. Each policy gets `steps` steps in all.

    `against` is a second policy, which starts from the same seed: see `Score.difference`.
    `objective` is by default the agent's or the environment's own, and `per-step` if no episode
    ends. `action_mask=False` ignores the environment's masks. If steps have `info[duration]`,
    `per-step` is per unit of time; `duration=None` counts steps.
    """
    given = {
        "steps": steps,
        "objective": objective,
        "action_mask": action_mask,
        "duration": duration,
    }
    options = EvaluateOptions.parse(given, "evaluate")
    seed = derive_seed(check_seed(seed), Purpose.EVALUATION)
    policies = [policy] if against is None else [policy, against]
    with own_global_streams(seed), _opened(env) as (first, make):
        spaces = layers.single_spaces(first)
        contestants = [as_contestant(each, *spaces) for each in policies]
        _check_fit(policies, first)
        has_own_key = options.duration not in (None, False, USUAL_KEY)  # of use only per step
        agents = Player(policy).objective(None) if is_agent(policy) else None
        stated = options.objective or agents or own_objective(layers.innermost(first))
        task = Task(
            objective=stated or ("per-step" if has_own_key else "per-episode"),
            model=None,
            time_limit=layers.member_time_limit(first),
            obeys_masks=options.action_mask and can_be_masked(spaces[1]),
            duration=options.duration or None,
            is_timed=has_own_key,
        )
        lifts = bool(task.time_limit) and not task.per_episode and _has_model(first)
        last = contestants[-1] if make else None  # it may use up what was made here

        def play_all(envs: list[Any]) -> list[Played]:
            return [
                play(envs if each is last else _spare(envs), each, task, options.steps, seed, lifts)
                for each in contestants
            ]

        envs = envs_in(first)
        if make and not isinstance(first, VectorEnv) and _gain_from_batches(contestants):
            envs += [make() for _ in range(copies_for(options.steps) - 1)]
            plays = play_all(envs)
            # Copies that share a calendar or their draws tell less than one long stream does.
            if any(move_together(as_rates(x.tally.blocks(), x.tally.times())) for x in plays):
                plays = play_all([make()])
        else:
            plays = play_all(envs)
    is_timed = plays[0].tally.times() is not None
    fault, notes = max(played.duration_fault for played in plays), []
    has_episodes = options.objective or task.time_limit or any(x.tally.has_episodes for x in plays)
    per_episode = task.per_episode and bool(has_episodes)
    if per_episode:
        notes += [IGNORED_NOTE] * bool(is_timed and not fault and (task.time_limit or not stated))
    elif fault:
        raise InputError(fault)
    elif task.per_episode:
        notes.append(NO_END_NOTE.format("unit of time" if is_timed else "step"))
    return _score([x._replace(notes=(*notes, *x.notes)) for x in plays], per_episode)


def _score(plays: list[Played], per_episode: bool) -> Score:
    if per_episode:
        samples = [played.tally.episodes() for played in plays]
        scores = list(map(score_episodes, samples))
        scores += [score_episode_gaps(*samples)] if len(plays) > 1 else []
    else:
        blocks = [played.tally.blocks() for played in plays]
        times = [played.tally.times() for played in plays]
        scores = (
            [score_steps(blocks[0], times[0])]
            if len(plays) == 1
            else list(score_pair(blocks[0], blocks[1], *times))
        )
    scores[: len(plays)] = [played.qualify(x) for played, x in zip(plays, scores, strict=False)]
    if len(plays) == 1:
        return scores[0]
    has_settled = all(score.has_settled for score in scores)
    difference = dataclasses.replace(scores[2], has_settled=has_settled)
    return dataclasses.replace(scores[0], against=scores[1], difference=difference)


def _check_fit(contestants: list[Any], env: Any) -> None:
    """An agent may be scored on another model, but not on one that it would misread."""
    if learners := [x for x in contestants if isinstance(x, Learner)]:
        model = getattr(layers.innermost(env), "model", None)
        model = model if isinstance(model, FiniteMDP) else None
        for learner in learners:
            learner.check_fit(Task("per-step", model, None, spaces=layers.single_spaces(env)))


def _has_model(env: Any) -> bool:
    """A trusted one shows that the environment can be played on past its time limit."""
    return describe_task(env, "per-step").model is not None


def _gain_from_batches(contestants: list[Contestant]) -> bool:
    """A network does. A function does not, and may need to see one unbroken stream."""
    return any(x.is_network for x in contestants) and not any(x.may_remember for x in contestants)


@contextmanager
def spare_envs(env: Any) -> Iterator[list[Any]]:
    """Environments that may be used up: a single one, or a vector's members."""
    with _opened(env) as (first, make):
        yield envs_in(first) if make else _spare(envs_in(first))


@contextmanager
def _opened(env: Any) -> Iterator[tuple[Any, Callable[[], Any] | None]]:
    """An environment and, unless it is the caller's own, a function that makes more like it."""
    is_name = isinstance(env, str | os.PathLike)
    if not is_name and (_is_environment(env) or not callable(env)):
        yield _checked(env), None
        return
    with ExitStack() as made_here:

        def closing(made: Any) -> Any:
            made_here.callback(getattr(made, "close", lambda: None))
            return made

        if is_name:
            first = closing(make_env(env))
            if type(first) is FiniteMDPEnv:  # its model can be slow to build
                yield first, lambda: FiniteMDPEnv(first.model, first.objective)
            else:
                yield first, lambda: closing(make_env(env))
            return
        first, second = _checked(env()), env()
        if layers.layers(first)[-1] is layers.layers(second)[-1]:  # it only hands one over
            yield first, None
            return
        getattr(second, "close", lambda: None)()
        del second
        yield closing(first), lambda: closing(env())


def _spare(envs: list[Any]) -> list[Any]:
    """A copy of each, or else the environments themselves."""
    if twins := copies_of(envs):
        return twins
    refuse_if_training(envs)
    return envs


def _is_environment(env: Any) -> bool:
    return not isinstance(env, type) and hasattr(env, "step")


def _checked(env: Any) -> Any:
    if not (_is_environment(env) and hasattr(env, "reset") and hasattr(env, "action_space")):
        raise InputError(
            f"Expected an environment, or a function that makes one, not {brief(env)}."
        )
    return env
