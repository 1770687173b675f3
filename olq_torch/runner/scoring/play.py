"""Playing a policy in environments as they are: for a budget of steps, or a number of episodes.

Each copy is seeded once, and is then one stream of play.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from olq_torch.envs import layers
from olq_torch.envs.task import Task
from olq_torch.runner.global_streams import own_global_streams
from olq_torch.runner.scoring.long_run import keeps_falling
from olq_torch.runner.scoring.policies import Contestant
from olq_torch.runner.scoring.score import Score
from olq_torch.runner.scoring.streams import in_streams
from olq_torch.runner.scoring.tally import Tally
from olq_torch.runner.sources import Policy, Source, env_seed
from olq_torch.runner.vector_steps import VectorStep

# Copies let a network act in batches. But each needs a warm-up of its own.
USUAL_COPIES, SHORTEST_STREAM = 8, 2500
MOST_COPIES, LONG_STREAM = 64, 100_000

LIFTED_NOTE = (
    "The time limit of {:,} steps was lifted for the evaluation, since the environment's model "
    "has none."
)
CUT_NOTE = (
    "The environment cut play short and began again, as at a time limit. The mean reward is "
    "that of the system with those restarts."
)
RISING_NOTE = (
    "The cost was still rising, or the reward falling, when play was cut short. So the restarts "
    "flatter this policy, and the system may be unstable without them."
)
STAND_IN_NOTE = (
    "The policy chose actions that a mask forbade, and the first allowed action was played "
    "instead. A function can avoid that by taking a second argument, `mask`."
)
OWN_REWARDS_NOTE = "The score is in the environment's own rewards, before NormalizeReward."

Watch = Callable[[VectorStep], None]


class Played(NamedTuple):
    tally: Tally
    notes: tuple[str, ...]
    duration_fault: str  # which per episode is no error

    def qualify(self, score: Score) -> Score:
        """`score`, with what only the play itself shows."""
        has_settled = score.has_settled and RISING_NOTE not in self.notes
        notes = (*score.notes, *self.notes)
        return dataclasses.replace(score, has_settled=has_settled, notes=notes)


class PlayedEpisodes(NamedTuple):
    returns: list[float]
    lengths: list[int]
    unfinished: int
    notes: tuple[str, ...]


def copies_for(steps: int) -> int:
    few = min(steps // SHORTEST_STREAM, USUAL_COPIES)
    return max(1, few, min(steps // LONG_STREAM, MOST_COPIES))


def play(
    envs: Sequence[Any],
    contestant: Contestant,
    task: Task,
    steps: int,
    seed: int,
    lifts_limit: bool = False,
    watch: Watch | None = None,
) -> Played:
    """`envs` are single environments, or one vector environment. They are reset, and used up."""

    def job(sources: Sequence[Source], policy: Policy) -> tuple[Tally, Sequence[Source]]:
        num_envs = sum(len(source.env_indices) for source in sources)
        tally, budget = Tally(num_envs, max(steps // num_envs, 1)), steps // len(sources)
        for place, source in enumerate(sources):
            source.start(env_seed(seed, 0) + place)
            while not source.steps or source.steps + len(source.env_indices) <= budget:
                moves = source.play(policy)
                tally.add(moves._replace(env_indices=moves.env_indices + place) if place else moves)
                if watch:
                    watch(moves)
        return tally, sources

    limit = layers.time_limit(envs[0]) if lifts_limit else None
    with (
        own_global_streams(seed),
        layers.without_time_limits(envs if limit else []),
        layers.own_rewards(envs) as is_normalised,
    ):
        tally, sources = in_streams(envs, contestant, task, job)
    stood_in = any(source.reader.stood_in for source in sources)
    notes = [STAND_IN_NOTE] * stood_in + [OWN_REWARDS_NOTE] * is_normalised
    if limit:
        notes.append(LIFTED_NOTE.format(limit))
    if tally.has_time_outs and not task.per_episode:
        notes += [CUT_NOTE, *[RISING_NOTE] * keeps_falling(tally.late_in_episodes())]
    return Played(tally, tuple(notes), max(source.clock.fault for source in sources))


def play_episodes(
    envs: Sequence[Any],
    contestant: Contestant,
    task: Task,
    wanted: int,
    cap: int,
    seed: int,
    watch: Watch,
) -> PlayedEpisodes:
    """At least `wanted` episodes, and as many in each copy. One is given up after `cap` steps."""

    def job(sources: Sequence[Source], policy: Policy) -> list[tuple[float, int, bool]]:
        each = math.ceil(wanted / sum(len(source.env_indices) for source in sources))
        found = []
        for place, source in enumerate(sources):
            by_copy: list[list[tuple[float, int, bool]]] = [[] for _ in source.env_indices]
            while (done := min(map(len, by_copy))) < each:  # again only after one was given up
                source.start(env_seed(seed, done) + place)
                _add_episodes(by_copy, source, policy, each, cap, watch)
            found += [episode for episodes in by_copy for episode in episodes]
        return found

    with own_global_streams(seed), layers.own_rewards(envs) as is_normalised:
        returns, lengths, ended = zip(*in_streams(envs, contestant, task, job), strict=True)
    notes = (OWN_REWARDS_NOTE,) * is_normalised
    return PlayedEpisodes(list(returns), list(lengths), ended.count(False), notes)


def _add_episodes(
    found: list[list[Any]], source: Source, policy: Policy, each: int, cap: int, watch: Watch
) -> None:
    """Until each copy has enough, or has reached the cap: (return, length, whether it ended)."""
    totals, lengths = np.zeros(len(found)), np.zeros(len(found), np.int64)
    counts = np.array([len(episodes) < each for episodes in found])
    while counts.any():
        moves = source.play(policy)
        watch(moves)
        env_indices, ends = moves.env_indices, moves.terminated | moves.truncated
        totals[env_indices] += moves.rewards
        lengths[env_indices] += 1
        for place in np.flatnonzero((ends | (lengths[env_indices] >= cap)) & counts[env_indices]):
            i = env_indices[place]
            found[i].append((float(totals[i]), int(lengths[i]), bool(ends[place])))
            totals[i], lengths[i], counts[i] = 0.0, 0, ends[place] and len(found[i]) < each
