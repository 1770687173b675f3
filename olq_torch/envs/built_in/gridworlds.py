"""Slippery gridworlds. Acting in the goal pays 1, and puts the agent back at the start."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.core.options import Count, Seed
from olq_torch.envs.built_in.operations import Noise
from olq_torch.envs.finite import Recipe
from olq_torch.mdp.model import FiniteMDP

MOVES = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


class Grid(Recipe):
    """The start is the first free cell in reading order, and the goal is the last."""

    size: Annotated[Count, Field(ge=3)]
    slip: Annotated[float, Field(ge=0, lt=1)] = 0.3
    """Chance that a move fails: it then goes left of its aim, right of it, or nowhere."""
    reward_noise: Noise = "none"
    """Changes nothing here, since the rewards are already 0 or 1."""

    def free_cells(self) -> np.ndarray:
        """[size, size] booleans, false at walls."""
        raise NotImplementedError

    def model(self) -> FiniteMDP:
        limits.check_entries(16 * self.size**2)
        free = np.pad(self.free_cells(), 1)
        rows, columns = np.nonzero(free)
        here = np.arange(len(rows))
        number = np.full(free.shape, -1)
        number[rows, columns] = here
        neighbours = np.stack([number[rows + i, columns + j] for i, j in MOVES.values()], axis=1)
        ahead = np.where(neighbours < 0, here[:, None], neighbours)  # a wall stops the move
        s, a, _ = np.ogrid[: len(here), :4, :1]
        sideways = np.roll(ahead, 1, axis=1), np.roll(ahead, -1, axis=1)
        target = np.dstack([ahead, *sideways, np.broadcast_to(here[:, None], ahead.shape)])
        target[-1] = 0
        return FiniteMDP.from_outcomes(
            states=len(here),
            actions=4,
            state=s,
            action=a,
            next_state=target,
            probability=[1 - self.slip, *[self.slip / 3] * 3],
            reward=s == here[-1],
            reward_noise=self.reward_noise,
            state_names=[f"r{row}c{column}" for row, column in zip(rows, columns, strict=True)],
            action_names=list(MOVES),
        )


class TwoRoom(Grid):
    """A slippery gridworld of two rooms with one door, from one corner to the opposite one."""

    size: Annotated[Count, Field(ge=3)] = 8
    """Cells along a side, the dividing wall included."""

    def free_cells(self) -> np.ndarray:
        free, middle = np.ones((self.size, self.size), bool), self.size // 2
        free[middle] = False
        free[middle, middle] = True
        return free


class FourRoom(Grid):
    """A slippery gridworld of four rooms with four doors, from one corner to the opposite one."""

    size: Annotated[Count, Field(ge=3)] = 5
    """Cells along a side, the dividing wall included."""

    def free_cells(self) -> np.ndarray:
        free, middle = np.ones((self.size, self.size), bool), self.size // 2
        free[middle] = free[:, middle] = False
        doors = [middle // 2, (middle + self.size) // 2]
        free[middle, doors] = free[doors, middle] = True
        return free


class RandomGrid(Grid):
    """A slippery gridworld with walls placed at random."""

    size: Annotated[Count, Field(ge=3)] = 10
    """Cells along a side."""
    walls: Annotated[float, Field(ge=0, le=0.5)] = 0.2
    """Chance that a cell is a wall. Cells cut off from the largest open area become walls too."""
    instance: Seed = 0
    """Seed of the MDP itself, apart from the seed of a run."""

    def free_cells(self) -> np.ndarray:
        rng = np.random.default_rng(self.instance)
        areas, _ = ndimage.label(rng.random((self.size, self.size)) >= self.walls)
        sizes = np.bincount(areas.ravel(), minlength=2)[1:]
        if sizes.max() < 2:
            raise InputError("These walls leave no room to move. Try another instance.")
        return areas == 1 + sizes.argmax()
