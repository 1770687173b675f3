"""The one simulation loop that every compiled learner runs in."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from olq_torch.core.jit import Table, hot, jit
from olq_torch.mdp.simulator import Simulator, sample_start, sample_step

# Entries of `World.position` and of `World.totals`.
STATE, EPISODE_STEP = range(2)
REWARD, OPEN_RETURN, CLOSED_RETURNS, EPISODES = range(4)


class World(NamedTuple):
    """A simulated environment, and the counts from which regret is worked out."""

    simulator: Simulator
    per_episode: bool
    time_limit: int  # 0 for none
    rng: np.ndarray
    position: np.ndarray
    totals: np.ndarray
    visits: np.ndarray  # [S, A]
    restarts: np.ndarray  # [S]: episodes begun in a state, less those timed out in it


# Stand-ins, which `compile_loop` replaces with a learner's functions.
choose: Any = None
learn: Any = None


def _loop(m: Any, rng: Table, world: World, offset: float, factor: float, steps: int) -> None:
    sim, totals = world.simulator, world.totals
    s, episode_step = np.uint32(world.position[STATE]), world.position[EPISODE_STEP]
    total, episode_return = totals[REWARD], totals[OPEN_RETURN]
    for _ in range(steps):
        a = np.uint32(choose(m, s, rng))
        if a >= sim.actions:
            raise IndexError("choose() returned an action that does not exist")
        s2, r, terminated = sample_step(sim, s, a, world.rng)
        if terminated and not world.per_episode:  # the restart is an ordinary transition
            s2, terminated = sample_start(sim, world.rng), False
        episode_step += 1
        truncated = episode_step == world.time_limit
        learn(m, s, a, (r - offset) * factor, s2, terminated, truncated, rng)

        world.visits[s, a] += 1
        total += r
        episode_return += r
        if terminated or truncated:
            world.restarts[s2] -= not terminated
            s2 = sample_start(sim, world.rng)
            world.restarts[s2] += 1
            totals[CLOSED_RETURNS] += episode_return
            totals[EPISODES] += 1
            episode_step, episode_return = 0, 0.0
        s = s2
    world.position[STATE], world.position[EPISODE_STEP] = s, episode_step
    totals[REWARD], totals[OPEN_RETURN] = total, episode_return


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
