"""Sampling a finite MDP in constant time a step, from alias tables."""

import functools
from typing import Any, NamedTuple

import numpy as np

from olq_torch.core.jit import Table, hot, jit, larger
from olq_torch.core.random import bits, uniform
from olq_torch.mdp.model import FiniteMDP


class Simulator(NamedTuple):
    """An MDP's outcome lists, with the start distribution as one more list at the end.

    Indices are unsigned, which spares Numba a test for negative ones.
    """

    actions: int
    bernoulli: bool
    offsets: np.ndarray
    threshold: np.ndarray
    alias: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminal: np.ndarray


@functools.lru_cache(maxsize=2)  # the seeds of an experiment share one
def simulator_for(mdp: FiniteMDP) -> Simulator:
    mdp = mdp.with_stand_ins()  # so that the compiled loop needs no mask
    starts = np.flatnonzero(mdp.start)
    offsets = np.append(mdp.offsets, mdp.offsets[-1] + len(starts))
    threshold, alias = _alias_tables(offsets, np.append(mdp.probability, mdp.start[starts]))
    return Simulator(
        actions=mdp.actions,
        bernoulli=mdp.reward_noise == "bernoulli",
        offsets=offsets.astype(np.uint32),
        threshold=threshold,
        alias=alias,
        next_state=np.append(mdp.next_state, starts).astype(np.uint32),
        reward=mdp.reward,
        terminal=mdp.terminal,
    )


@hot
def sample_step(sim: Simulator, s: Any, a: Any, rng: Table) -> tuple[Any, float, bool]:
    """The next state, the reward, and whether the episode ends."""
    outcome = _sample_outcome(sim, np.int64(s * sim.actions + a), rng)
    reward = sim.reward[outcome]
    if sim.bernoulli:
        reward = np.ceil(reward - uniform(rng)) + 0.0  # 1 or 0, with no branch to mispredict
    return sim.next_state[outcome], reward, sim.terminal[outcome]


@hot
def sample_start(sim: Simulator, rng: Table) -> int:
    return sim.next_state[_sample_outcome(sim, len(sim.offsets) - 2, rng)]


@hot
def _sample_outcome(sim: Simulator, row: Any, rng: Table) -> np.uint32:
    first, end = sim.offsets[np.uint64(row)], sim.offsets[np.uint64(row + 1)]
    draw, half = bits(rng), np.uint64(32)
    slot = np.uint32(first + ((draw >> half) * np.uint64(end - first) >> half))
    alias = sim.alias[slot]  # loaded up front, so that the choice compiles to no branch
    return slot if np.uint32(draw) < sim.threshold[slot] else alias


def _alias_tables(offsets: np.ndarray, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vose's method. Probabilities are resolved to 2⁻³²."""
    lengths = np.diff(offsets)
    mass = probability * np.repeat(lengths, lengths)
    threshold, alias = np.zeros(len(mass), np.uint32), np.arange(len(mass), dtype=np.uint32)
    stacks = np.zeros((2, lengths.max()), np.int64)  # made here, as Numba is slow to compile that
    _share_mass(offsets, mass, threshold, alias, stacks[0], stacks[1])
    return threshold, alias


@jit
def _share_mass(
    offsets: Table, mass: Table, threshold: Table, alias: Table, short: Table, tall: Table
) -> None:
    """In each row, fill every slot of mass below 1 from one of mass above."""
    for row in range(len(offsets) - 1):
        shorts = talls = 0
        for i in range(offsets[row], offsets[row + 1]):
            if mass[i] < 1:
                short[shorts], shorts = i, shorts + 1
            else:
                tall[talls], talls = i, talls + 1
        while shorts and talls:
            shorts -= 1
            taker, giver = short[shorts], tall[talls - 1]
            threshold[taker], alias[taker] = larger(mass[taker], 0.0) * 2.0**32, giver
            mass[giver] -= 1 - mass[taker]
            if mass[giver] < 1:
                short[shorts], shorts, talls = giver, shorts + 1, talls - 1
