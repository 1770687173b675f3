"""Test beds for exploration: rivers, random MDPs, fixed-length episodes and DeepSea."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from olq_torch.core import limits
from olq_torch.core.options import Count, Horizon, Probability, Seed
from olq_torch.envs.built_in.operations import Noise
from olq_torch.envs.finite import Recipe
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.episodic import reduce_episodic


class RiverSwim(Recipe):
    """RiverSwim: drift left for a small reward, or swim against the current for a large one."""

    size: Annotated[Count, Field(ge=2)] = 6
    """States."""
    small_reward: Probability = 0.005
    """Paid at the left bank; the right bank pays 1."""
    forward: Annotated[float, Field(gt=0, le=0.6)] = 0.35
    """Chance that a stroke to the right gains a state."""
    backward: Annotated[float, Field(ge=0, le=0.4)] = 0.05
    """Chance that it loses one."""
    jump: Probability = 0.0
    """Chance of landing in a state drawn uniformly, whatever the action."""
    reward_noise: Noise = "none"
    """`bernoulli` pays 0 or 1, with the same mean."""

    def model(self) -> FiniteMDP:
        n = self.size
        limits.check_entries(2 * n * (3 + (n if self.jump else 0)))
        chance = np.zeros((n, 2, 3))  # of moving left, staying, moving right
        chance[:, 0, 0] = 1
        chance[:, 1] = self.backward, 1 - self.backward - self.forward, self.forward
        chance[-1, 1] = 1 - self.forward, 0, self.forward
        s, a, move = np.ogrid[:n, :2, -1:2]
        target = np.broadcast_to(np.clip(s + move, 0, n - 1), chance.shape)
        if self.jump:
            target = np.dstack([target, np.broadcast_to(np.arange(n), (n, 2, n))])
            chance = np.dstack([chance * (1 - self.jump), np.full((n, 2, n), self.jump / n)])
        reward = self.small_reward * ((s == 0) & (a == 0)) + ((s == n - 1) & (a == 1))
        return FiniteMDP.from_outcomes(
            *(n, 2, s, a, target, chance, reward),
            reward_noise=self.reward_noise,
            action_names=["left", "right"],
        )


class JumpRiver(RiverSwim):
    """The JumpRiverSwim of Wei et al. 2020: RiverSwim made ergodic by rare jumps."""

    small_reward: Probability = 0.2
    """Paid at the left bank; the right bank pays 1."""
    forward: Annotated[float, Field(gt=0, le=0.6)] = 0.29 / 0.99
    """Chance that a stroke to the right gains a state, if there is no jump."""
    backward: Annotated[float, Field(ge=0, le=0.4)] = 0.1 / 0.99
    """Chance that it loses one."""
    jump: Probability = 0.01
    """Chance of landing in a state drawn uniformly, whatever the action."""


class RandomMDP(Recipe):
    """A random MDP: each pair has a few random successors and a mean reward uniform on [0, 1]."""

    size: Count = 20
    """States."""
    actions: Count = 4
    """Actions."""
    branching: Count = 3
    """Successors drawn for each pair. With `size` or more, every state is one."""
    restart: Probability = 0.1
    """Chance of going to state 0 instead, which makes that state frequent."""
    reward_noise: Noise = "bernoulli"
    """`bernoulli` pays 0 or 1, with the same mean."""
    instance: Seed = 0
    """Seed of the MDP itself, apart from the seed of a run."""

    def model(self) -> FiniteMDP:
        S, A, width = self.size, self.actions, min(self.branching, self.size)
        limits.check_entries(S * A * (width + 1))
        rng = np.random.default_rng(self.instance)
        target = np.zeros((S, A, width + 1), dtype=np.int64)
        target[..., 1:] = np.arange(S) if width == S else rng.integers(S, size=(S, A, width))
        chance = np.full(target.shape, self.restart)
        chance[..., 1:] = (1 - self.restart) * rng.dirichlet(np.ones(width), (S, A))
        s, a, _ = np.ogrid[:S, :A, :1]
        return FiniteMDP.from_outcomes(
            S, A, s, a, target, chance, rng.random((S, A, 1)), reward_noise=self.reward_noise
        )


class Episodic(Recipe):
    """A random episodic MDP of fixed length, with one layer of states for each step."""

    size: Count = 5
    """States in a layer."""
    actions: Count = 3
    """Actions."""
    length: Horizon = 5
    """Steps in an episode."""
    reward_noise: Noise = "bernoulli"
    """`bernoulli` pays 0 or 1, with the same mean."""
    instance: Seed = 0
    """Seed of the MDP itself, apart from the seed of a run."""

    def model(self) -> FiniteMDP:
        limits.check_entries(self.length * self.actions * self.size**2)
        rng = np.random.default_rng(self.instance)
        shape = (self.length, self.size, self.actions)
        P = rng.dirichlet(np.full(self.size, 0.5), shape)
        return reduce_episodic(P, rng.random(shape), reward_noise=self.reward_noise)


class DeepSea(Recipe):
    """DeepSea, as bsuite defines it: only going right at each of N steps finds the treasure."""

    objective: ClassVar[str] = "per-episode"

    size: Count = 10
    """N. The observation is the cell's number, row·N + column."""
    instance: Seed = 42
    """Seed of the coin flips that say which action means right in each cell."""

    def model(self) -> FiniteMDP:
        n = self.size
        limits.check_entries(2 * n * n)
        s, a = np.ogrid[: n * n, :2]
        row, column = np.divmod(s, n)
        right = a == np.random.default_rng(self.instance).integers(2, size=s.shape)
        target = np.minimum(row + 1, n - 1) * n + np.clip(column + 2 * right - 1, 0, n - 1)
        reward = right * ((column == n - 1) - 0.01 / n)
        return FiniteMDP.from_outcomes(n * n, 2, s, a, target, 1.0, reward, row == n - 1)
