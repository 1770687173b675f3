"""A policy's exact long-run cost, from the Markov chain that it makes of a simulated task.

Queues and backlogs have no bound, so the chain has a wall, far out, and a step into the wall goes
nowhere. A policy that is unstable anywhere inside ends up against it, and then has no finite cost.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from olq_torch.envs.built_in.simulated import Dynamics

Policy = Callable[[np.ndarray], np.ndarray]  # from states [B, entries] to numbers of actions [B]
LONG_RUN = 1e12  # steps: even a way out that is taken once in 10¹⁶ steps fills the wall
MOST_AT_WALL = 1e-5  # of the steps
BLOCK = 5  # the side of the cubes of states that are lumped together
SWEEPS = 60  # steps between two solutions of the lumped chain


class Region(NamedTuple):
    """The states inside the wall."""

    low: list[int]
    high: list[int]
    most_in_all: float = math.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(high - low + 1 for low, high in zip(self.low, self.high, strict=True))

    def number(self, state: list) -> np.ndarray:
        """−1 outside."""
        number, inside = 0, sum(state) <= self.most_in_all
        for entry, low, high in zip(state, self.low, self.high, strict=True):
            number = number * (high - low + 1) + entry - low
            inside = inside & (low <= entry) & (entry <= high)
        return np.where(inside, number, -1)

    def states(self, numbers: np.ndarray) -> np.ndarray:
        return np.array(np.unravel_index(numbers, self.shape)).T + self.low


class Steps(NamedTuple):
    """From each of B states, under each of the D draws."""

    targets: np.ndarray  # [B, D]
    cost: np.ndarray  # [B]: its mean
    at_wall: np.ndarray  # [B]: the chance of it


class Chain(NamedTuple):
    """The first state is the start."""

    states: np.ndarray
    inflow: sparse.csr_array  # [to, from]
    cost: np.ndarray
    at_wall: np.ndarray

    def mean_cost(self, shares: np.ndarray) -> float:
        return float(shares @ self.cost) if shares @ self.at_wall < MOST_AT_WALL else math.inf


def take_steps(
    recipe: Dynamics, chances: np.ndarray, region: Region, numbers: np.ndarray, actions: np.ndarray
) -> Steps:
    """`chances` are those of the draws 0, 1, …"""
    state = list(region.states(numbers).T[:, :, None])
    action = [entry[:, None] for entry in np.unravel_index(actions, recipe.action_sizes())]
    following, cost = recipe.advance(state, action, np.arange(len(chances)))
    targets = region.number(following)
    return Steps(
        targets=np.where(targets < 0, numbers[:, None], targets),
        cost=(cost * chances).sum(axis=1),
        at_wall=(targets < 0) @ chances,
    )


def transitions(listed: np.ndarray, targets: np.ndarray, chances: np.ndarray) -> sparse.csr_array:
    """[from, to], with the states in the order of `listed`."""
    place = np.zeros(listed.max() + 1, np.int32)
    place[listed] = np.arange(len(listed))
    starts = np.arange(len(targets) + 1, dtype=np.int32) * len(chances)
    entries = np.tile(chances, len(targets)), place[targets].ravel(), starts
    matrix = sparse.csr_array(entries, (len(targets), len(listed)))
    matrix.sum_duplicates()
    return matrix


def follow(recipe: Dynamics, chances: np.ndarray, region: Region, policy: Policy) -> Chain:
    """Only the states that `policy` reaches from the start are listed."""
    new = region.number([np.array([entry]) for entry in recipe.start()])
    is_listed, layers, steps = np.zeros(math.prod(region.shape), bool), [], []
    while len(new):
        is_listed[new] = True
        layers.append(new)
        steps.append(take_steps(recipe, chances, region, new, policy(region.states(new))))
        new = np.unique(steps[-1].targets[~is_listed[steps[-1].targets]])
    listed = np.concatenate(layers)
    targets, cost, at_wall = map(np.concatenate, zip(*steps, strict=True))
    inflow = transitions(listed, targets, chances).T.tocsr()
    return Chain(region.states(listed), inflow, cost, at_wall)


def shares_by_elimination(inflow: sparse.csr_array, steps: float = LONG_RUN) -> np.ndarray:
    """The share of time in each state, in a run of about so many steps from the start."""
    size = inflow.shape[0]
    system = sparse.eye_array(size) - (1 - 1 / steps) * inflow
    # The diagonal dominates, so no rows need be swapped.
    factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    visits = factors.solve(np.eye(1, size)[0])
    return visits / visits.sum()


def shares_by_stepping(chain: Chain) -> np.ndarray:
    """For a chain that mixes quickly, and has no wall to find."""
    shares = np.eye(1, len(chain.cost))[0]
    for _ in range(100_000):
        shares, before = (shares + chain.inflow @ shares) / 2, shares
        if np.abs(shares - before).sum() < 1e-10:
            return shares
    raise RuntimeError("The policy's states did not settle.")


def shares_by_lumping(chain: Chain) -> np.ndarray:
    """For a large chain that moves in small steps. Stepping settles the shares within each cube
    of states, and elimination those between cubes, which stepping would take very long to do."""
    corners = chain.states // BLOCK
    keys = np.ravel_multi_index(tuple(corners.T), corners.max(axis=0) + 1)
    cube = np.unique(keys, return_inverse=True)[1].astype(np.int32)
    size = len(cube)
    lump = sparse.csr_array((np.ones(size), (cube, np.arange(size, dtype=np.int32))))
    into_cubes, shares = lump @ chain.inflow, 0.9 ** chain.states.sum(axis=1)
    for _ in range(1000):
        before, shares = shares, np.maximum(shares, 1e-200)
        within = shares / (lump @ shares)[cube]
        spread = sparse.csr_array((within, cube, np.arange(size + 1, dtype=np.int32)))
        shares = within * shares_by_elimination(into_cubes @ spread)[cube]
        for _ in range(SWEEPS):
            shares = chain.inflow @ shares
        if np.abs(shares - before) @ chain.cost < 3e-5 * (shares @ chain.cost):
            return shares
    raise RuntimeError("The policy's states did not settle.")
