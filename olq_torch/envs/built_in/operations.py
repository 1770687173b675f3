"""The paper's three motivating cases, and access control. Rewards are in [0, 1]."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.special import gammaln, xlogy

from olq_torch.core import limits
from olq_torch.core.options import Count, NonNegative, Positive, Probability, Risk, Seed
from olq_torch.envs.finite import Recipe
from olq_torch.mdp.model import FiniteMDP

Noise = Literal["none", "bernoulli"]


class Admission(Recipe):
    """Queue admission control: reject or admit each arrival, and pay for the jobs that wait."""

    size: Count = 10
    """Places in the queue."""
    arrival: Probability = 0.7
    """Chance that a job arrives in a step."""
    service: Risk = 0.45
    """Chance of finishing one more job in the same step."""
    payment: NonNegative = 0.2
    """Paid for an admitted job."""
    holding: NonNegative = 0.086
    """Cost of a waiting job for a step."""
    reward_noise: Noise = "none"
    """`bernoulli` pays 0 or 1, with the same mean."""

    def model(self) -> FiniteMDP:
        left = _geometric_depletion(self.size, self.service, actions=2)
        jobs = np.arange(self.size + 1)
        admitted = self.arrival * np.outer(jobs < self.size, [0, 1])
        joined = left[np.minimum(jobs + 1, self.size)]
        P = (1 - admitted[..., None]) * left[:, None] + admitted[..., None] * joined[:, None]
        R = self.payment * admitted - self.holding * jobs[:, None]
        return FiniteMDP.from_arrays(
            P, _unit_range(R), reward_noise=self.reward_noise, action_names=["reject", "admit"]
        )


class Inventory(Recipe):
    """Inventory control: order stock, which arrives at once, and sell to geometric demand."""

    size: Count = 10
    """Most stock that can be held. Any more is paid for and lost."""
    max_order: Count = 5
    """Largest order."""
    demand: Positive = 3.0
    """Mean demand in a step."""
    order_cost: NonNegative = 0.4
    """Cost of an item; it sells for 1."""
    holding: NonNegative = 0.1
    """Cost of an item left over."""
    reward_noise: Noise = "none"
    """`bernoulli` pays 0 or 1, with the same mean."""

    def model(self) -> FiniteMDP:
        left = _geometric_depletion(self.size, self.demand / (1 + self.demand), self.max_order + 1)
        levels, orders = np.arange(self.size + 1), np.arange(self.max_order + 1)
        stock = np.minimum(levels[:, None] + orders, self.size)
        unsold = (left @ levels)[stock]
        R = stock - unsold - self.order_cost * orders - self.holding * unsold
        return FiniteMDP.from_arrays(left[stock], _unit_range(R), reward_noise=self.reward_noise)


class Attempts(Recipe):
    """A repeated task of varying length: pass every stage for a reward, or fail and start over."""

    size: Count = 6
    """Stages."""
    actions: Count = 3
    """Ways to try a stage. One works with chance 0.9, the others with 0.3 to 0.7."""
    instance: Seed = 0
    """Seed of the MDP itself, apart from the seed of a run."""

    def model(self) -> FiniteMDP:
        limits.check_entries(2 * self.size * self.actions)
        rng = np.random.default_rng(self.instance)
        success = rng.uniform(0.3, 0.7, (self.size + 1, self.actions))
        success[np.arange(self.size + 1), rng.integers(self.actions, size=self.size + 1)] = 0.9
        success[-1] = 0
        s, a, passed = np.ogrid[: self.size + 1, : self.actions, :2]
        chance = np.stack([1 - success, success], axis=-1)
        return FiniteMDP.from_outcomes(
            self.size + 1, self.actions, s, a, passed * (s + 1), chance, s == self.size
        )


class AccessControl(Recipe):
    """Sutton and Barto's Example 10.2: give servers to customers of unequal priority."""

    size: Count = 10
    """Servers."""
    priorities: Annotated[int, Field(ge=1, le=50)] = 4
    """Kinds of customer. Each pays twice the last, and the best pays 1."""
    release: Risk = 0.06
    """Chance that a busy server comes free in a step."""
    reward_noise: Noise = "none"
    """`bernoulli` pays 0 or 1, with the same mean."""

    def model(self) -> FiniteMDP:
        kinds, states = self.priorities, (self.size + 1) * self.priorities
        limits.check_entries(2 * states**2)
        free, kind = np.divmod(np.arange(states), kinds)
        served = np.outer(free > 0, [0, 1])
        idle = (free[:, None] - served)[..., None]
        busy, freed = self.size - idle, np.maximum(free - idle, 0)
        ways = gammaln(busy + 1) - gammaln(freed + 1) - gammaln(busy - freed + 1)
        binomial = np.exp(ways + xlogy(freed, self.release) + xlogy(busy - freed, 1 - self.release))
        return FiniteMDP.from_arrays(
            binomial * (free >= idle) / kinds,
            served * 2.0 ** (kind[:, None] + 1 - kinds),
            reward_noise=self.reward_noise,
            action_names=["reject", "accept"],
        )


def _geometric_depletion(size: int, another: float, actions: int) -> np.ndarray:
    """[i, j]: the chance that j of i items are left, if each further one goes with `another`."""
    limits.check_entries((size + 1) ** 2 * actions)
    had, left = np.ogrid[: size + 1, : size + 1]
    return np.tril(another ** np.abs(had - left) * np.where(left > 0, 1 - another, 1))


def _unit_range(R: np.ndarray) -> np.ndarray:
    return (R - R.min()) / (np.ptp(R) or 1.0)
