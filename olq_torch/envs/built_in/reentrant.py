"""A re-entrant queueing network: stations in a line, with three classes of jobs each."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from pydantic import Field

from olq_torch.core.options import Positive
from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule
from olq_torch.envs.built_in.tuning import as_rule, cheapest, takes_batches

RATES = ((1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1.0))  # at odd stations, and at even ones
# A priority rule is a rank for each class. Of those that wait, a station serves the highest.
USUAL_RANKS = (0, 2, 1, 0, 1, 2)
TUNING_STEPS = 20_000


class Reentrant(Dynamics):
    """A re-entrant queueing network. A step is one event, and costs the number of jobs.

    Station 1 serves classes 1 to 3, station 2 classes 4 to 6, and so on. Class k becomes k + 3,
    and at the last station the first class becomes class 2. The observation counts the jobs of
    each class, and the action picks one for each station.
    """

    has_masks: ClassVar[bool] = True

    arrival_rate: Positive = 9 / 140
    """Of class 1, and of class 3. Each station's load is 14 times this."""
    stations: Annotated[int, Field(ge=2, le=100)] = 2
    """The published family has 2 to 7."""

    def __repr_args__(self) -> Any:
        """Saved agents know their task by this text, and the usual size is not part of it."""
        return [pair for pair in super().__repr_args__() if pair != ("stations", 2)]

    def observation_space(self) -> Box:
        return Box(0, np.inf, (3 * self.stations,), np.int64)

    def action_sizes(self) -> list[int]:
        return [3] * self.stations

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        """A point on a line that has a stretch for each station, and then for each arrival."""
        return rng.random(size) * (_stretch_start(self.stations) + 2 * self.arrival_rate)

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        served = []
        for i, queues in enumerate(_by_station(state)):
            served += _served(queues, action[i], RATES[i % 2], draw - _stretch_start(i))
        beyond = draw - _stretch_start(self.stations)
        first, third = (beyond >= 0) & (beyond < self.arrival_rate), beyond >= self.arrival_rate
        joining = [first, served[-3], third, *served[:-3]]
        return [x + a - b for x, a, b in zip(state, joining, served, strict=True)], sum(state)

    def allowed(self, state: Entries) -> Entries:
        """For two stations a flag for each action, and for more a flag for each class."""
        choices = [_choices(*queues) for queues in _by_station(state)]
        if self.stations == 2:
            return [first & second for first, second in itertools.product(*choices)]
        return [flag for flags in choices for flag in flags]

    def usual_rule(self) -> Rule:
        """The best of the 36 priority rules of two stations. With more, `usual_rule`."""
        if self == Reentrant() or self.stations > 2:
            return usual_rule
        orders = list(itertools.permutations(range(3)))
        candidates = [first + second for first in orders for second in orders]
        return as_rule(by_priority, cheapest(self, by_priority, candidates, TUNING_STEPS))


@takes_batches
def usual_rule(observation: Any) -> np.ndarray:
    """Priority to classes 2, 3, 1 and 6, 5, 4, which is best for two stations, and so on."""
    ranks = [USUAL_RANKS[k % 6] for k in range(np.shape(observation)[-1])]
    return as_rule(by_priority, ranks)(observation)


@takes_batches
def last_buffer_first(observation: Any) -> np.ndarray:
    """Each station serves the waiting class that has the highest number."""
    return as_rule(by_priority, [0, 1, 2] * (np.shape(observation)[-1] // 3))(observation)


def by_priority(state: Entries, ranks: Sequence[Any]) -> Entries:
    claims = [(jobs > 0) * (rank + 1) for jobs, rank in zip(state, ranks, strict=True)]
    return [_place_of_highest(*station) for station in _by_station(claims)]


def _by_station(classes: Entries) -> list[Entries]:
    return [classes[k : k + 3] for k in range(0, len(classes), 3)]


def _stretch_start(station: int) -> float:
    """The sum of the fastest rates of the stations before this one."""
    return (station + 1) // 2 * max(RATES[0]) + station // 2 * max(RATES[1])


def _place_of_highest(a: Any, b: Any, c: Any) -> Any:
    return ((b > a) & (b > c)) + 2 * ((c > a) & (c > b))


def _served(queues: Entries, choice: Any, rates: Sequence[float], point: Any) -> Entries:
    """For each class of a station, the jobs that are finished. A slow class uses less stretch."""
    is_here = point >= 0
    return [1 * (is_here & (point < rates[k]) & (choice == k) & (queues[k] > 0)) for k in range(3)]


def _choices(a: Any, b: Any, c: Any) -> Entries:
    """The classes that wait at a station. With none it must still pick one: its first."""
    return [(a > 0) | (b + c == 0), b > 0, c > 0]
