"""Playing a policy for a budget of steps, in copies of an environment."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gymnasium.vector import AsyncVectorEnv, VectorEnv

from olq_torch.envs import layers
from olq_torch.envs.copies import faithful_copy
from olq_torch.envs.task import Task
from olq_torch.runner.rounds import Round
from olq_torch.runner.scoring.chance import InStep, Metronome, own_global_streams
from olq_torch.runner.scoring.tally import Tally
from olq_torch.runner.sources import EnvSource, Policy, Source, VectorSource

# Lanes let a network act in batches, and check one another. But each needs a warm-up of its own.
USUAL_LANES, SHORTEST_LANE = 8, 2500
MOST_LANES, LONG_LANE = 64, 100_000

LIFTED_NOTE = (
    "The time limit of {:,} steps was lifted for the evaluation, since a restart would hide the "
    "long run."
)
CUT_NOTE = (
    "The environment cut play short and began again. The reward per step is that of "
    "the system with those restarts, which can flatter a queue and hide that it is unstable."
)
STAND_IN_NOTE = (
    "The policy chose actions that a mask forbade, and the first allowed action was played "
    "instead. A function can avoid that by taking a second argument, `mask`."
)


class Played(NamedTuple):
    tally: Tally
    notes: tuple[str, ...]


def lanes_for(steps: int) -> int:
    few = min(steps // SHORTEST_LANE, USUAL_LANES)
    return max(1, few, min(steps // LONG_LANE, MOST_LANES))


def copies_of(envs: Sequence[Any]) -> list[Any] | None:
    """A faithful copy of each, or None if one has none."""
    if isinstance(layers.layers(envs[0])[-1], AsyncVectorEnv):
        return None  # a copy would close the pipes of the original when it is thrown away
    twins = []
    for env in envs:
        if (twin := faithful_copy(env)) is None:
            return None
        twins.append(twin)
    return twins


def spaces_of(env: Any) -> tuple[Any, Any]:
    """The observation space and the action space of one lane."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def singles_in(envs: Sequence[Any]) -> Sequence[Any]:
    """The single environments that can be reached, even behind a vector's wrappers."""
    is_vector = isinstance(envs[0], VectorEnv)
    return getattr(envs[0].unwrapped, "envs", []) if is_vector else envs


def play(
    envs: Sequence[Any],
    policy: Policy,
    task: Task,
    steps: int,
    seed: int,
    watch: Callable[[Round], None] | None = None,
) -> Played:
    """`envs` are single environments, or one vector environment. They are reset, and used up."""
    singles = singles_in(envs)
    limit = None if task.per_episode or not singles else layers.time_limit(singles[0])
    with own_global_streams(seed), layers.without_time_limits(singles if limit else []):
        source, metronome = _begin(envs, task, seed)
        lanes = len(source.lanes)
        tally = Tally(lanes, max(steps // lanes, 1))
        while not source.steps or source.steps + lanes <= steps:
            metronome.tick()
            moves = source.play(policy)
            tally.add(moves)
            if watch:
                watch(moves)
    notes = [STAND_IN_NOTE] if source.reader.stood_in else []
    if limit:
        notes.append(LIFTED_NOTE.format(limit))
    if tally.has_time_outs and not task.per_episode:
        notes.append(CUT_NOTE)
    return Played(tally, tuple(notes))


def _begin(envs: Sequence[Any], task: Task, seed: int) -> tuple[Source, Metronome]:
    if isinstance(envs[0], VectorEnv):
        return VectorSource(envs[0], task, seed), Metronome([envs[0], *singles_in(envs)], seed)
    source = EnvSource([InStep(env, task.per_episode) for env in envs], task, seed)
    source.reset()
    return source, Metronome([], seed)  # each keeps its own time
