"""A re-entrant queueing network: two stations, and six classes of jobs."""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from olq_torch.core.options import Positive
from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule
from olq_torch.envs.built_in.tuning import as_rule, cheapest

RATES = ((1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1.0))  # of classes 1 to 3, and of 4 to 6
FASTEST = tuple(map(max, RATES))
# A priority rule is a rank for each class. Of those that wait, a station serves the highest.
USUAL_RANKS = (0, 2, 1, 0, 1, 2)
TUNING_STEPS = 20_000


class Reentrant(Dynamics):
    """A re-entrant queueing network. A step is one event, and costs the number of jobs.

    Station 1 serves classes 1 to 3, and station 2 classes 4 to 6. Jobs go 1 → 4 → 2 → 5, or
    3 → 6. The observation counts the jobs of each class, and the action picks one for each station.
    """

    has_masks: ClassVar[bool] = True

    arrival_rate: Positive = 9 / 140
    """Of class 1, and of class 3. Each station's load is 14 times this."""

    def observation_space(self) -> Box:
        return Box(0, np.inf, (6,), np.int64)

    def action_sizes(self) -> list[int]:
        return [3, 3]

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        """A point on a line that has a stretch for each station, and then for each arrival."""
        return rng.random(size) * (sum(FASTEST) + 2 * self.arrival_rate)

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        served_1, served_2, served_3 = _served(state[:3], action[0], RATES[0], draw)
        served_4, served_5, served_6 = _served(state[3:], action[1], RATES[1], draw - FASTEST[0])
        beyond = draw - sum(FASTEST)
        x1, x2, x3, x4, x5, x6 = state
        following = [
            x1 + ((beyond >= 0) & (beyond < self.arrival_rate)) - served_1,
            x2 + served_4 - served_2,
            x3 + (beyond >= self.arrival_rate) - served_3,
            x4 + served_1 - served_4,
            x5 + served_2 - served_5,
            x6 + served_3 - served_6,
        ]
        return following, x1 + x2 + x3 + x4 + x5 + x6

    def allowed(self, state: Entries) -> Entries:
        pairs = itertools.product(_choices(*state[:3]), _choices(*state[3:]))
        return [first & second for first, second in pairs]

    def usual_rule(self) -> Rule:
        """The best of the 36 priority rules."""
        if self == Reentrant():
            return usual_rule
        orders = list(itertools.permutations(range(3)))
        candidates = [first + second for first in orders for second in orders]
        return as_rule(by_priority, cheapest(self, by_priority, candidates, TUNING_STEPS))


def usual_rule(observation: Any) -> np.ndarray:
    """Priority to classes 2, 3, 1 and 6, 5, 4: the best order at the default options."""
    return as_rule(by_priority, USUAL_RANKS)(observation)


def by_priority(state: Entries, ranks: Sequence[Any]) -> Entries:
    claims = [(jobs > 0) * (rank + 1) for jobs, rank in zip(state, ranks, strict=True)]
    return [_place_of_highest(*claims[:3]), _place_of_highest(*claims[3:])]


def _place_of_highest(a: Any, b: Any, c: Any) -> Any:
    return ((b > a) & (b > c)) + 2 * ((c > a) & (c > b))


def _served(queues: Entries, choice: Any, rates: Sequence[float], point: Any) -> Entries:
    """For each class of a station, the jobs that are finished. A slow class uses less stretch."""
    is_here = point >= 0
    return [1 * (is_here & (point < rates[k]) & (choice == k) & (queues[k] > 0)) for k in range(3)]


def _choices(a: Any, b: Any, c: Any) -> Entries:
    """The classes that wait at a station. With none it must still pick one: its first."""
    return [(a > 0) | (b + c == 0), b > 0, c > 0]
