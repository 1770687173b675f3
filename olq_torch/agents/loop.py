"""The one simulation loop that every compiled learner runs in."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from olq_torch.agents.votes import CHOICES, NEXT_VOTE, RecentActions, vote
from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot, jit
from olq_torch.envs.regret_tracker import REWARD, Counts, count_episode, count_step
from olq_torch.envs.rules import GOES_ON, RESTARTS, TERMINATES, ending
from olq_torch.mdp.simulator import Simulator, sample_start, sample_step


class World(NamedTuple):
    """A simulated environment, and the counts from which regret is worked out."""

    simulator: Simulator
    per_episode: bool
    rng: np.ndarray
    counts: Counts  # of one copy

    @property
    def visits(self) -> np.ndarray:
        return self.counts.visits


# Stand-ins, which `compile_loop` replaces with a learner's functions.
choose: Any = None
learn: Any = None


def _loop(
    m: Any,
    rng: Table,
    recent: RecentActions | None,
    world: World,
    offset: float,
    factor: float,
    steps: int,
) -> None:
    sim, counts = world.simulator, world.counts
    # Kept in registers, and written back at the end.
    s, age, episode_return = np.uint32(counts.state[0]), counts.age[0], counts.open_return[0]
    total = counts.totals[REWARD]
    while steps:
        stretch = steps
        if recent is not None:
            stretch = min(max(recent.clock[NEXT_VOTE] - recent.clock[CHOICES], 1), steps)
        for _ in range(stretch):
            a = np.uint32(choose(m, s, rng))
            if a >= sim.actions:
                raise IndexError("choose() returned an action that does not exist")
            if recent is not None:
                recent.latest[s] = a
            s2, r, terminated = sample_step(sim, s, a, world.rng)
            truncated, end = age + 1 == counts.time_limit, GOES_ON
            if seldom(terminated | truncated):
                end = ending(world.per_episode, terminated, truncated)
                if end == RESTARTS:
                    s2 = sample_start(sim, world.rng)
            learn(m, s, a, (r - offset) * factor, s2, end == TERMINATES, truncated, rng)

            count_step(counts, s, a, age)
            age, total, episode_return = age + 1, total + r, episode_return + r
            if seldom(end >= TERMINATES):
                count_episode(counts, episode_return, age)
                s2, age, episode_return = sample_start(sim, world.rng), 0, 0.0
                counts.starts[s2] += 1
            s = s2
        steps -= stretch
        if recent is not None:
            recent.clock[CHOICES] += stretch
            if recent.clock[CHOICES] >= recent.clock[NEXT_VOTE]:
                vote(recent)
    counts.state[0], counts.age[0], counts.open_return[0] = s, age, episode_return
    counts.totals[REWARD] = total


@functools.cache
def compile_loop(choose: Any, learn: Any) -> Callable[..., None]:
    """`_loop` with a learner's compiled `choose` and `learn` built in.

    Numba cannot cache code that takes functions as arguments or closes over them, so each
    learner gets a copy of the loop in which they are globals.
    """
    loop = types.FunctionType(_loop.__code__, {**globals(), "choose": choose, "learn": learn})
    names = [f"{function.__module__}.{function.__name__}" for function in (choose, learn)]
    if not all(name.startswith("olq_torch.") for name in names):
        loop.__module__ = "user"  # so not cached, since we cannot tell when their code changes
        return jit(loop)  # and theirs may allocate
    loop.__qualname__ = "_".join(names).replace("olq_torch.", "").replace(".", "_")
    return hot(loop)
