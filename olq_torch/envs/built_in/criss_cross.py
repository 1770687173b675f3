"""The criss-cross queueing network: two servers, and three classes of jobs."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from olq_torch.core.options import Positive
from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule
from olq_torch.envs.built_in.tuning import takes_batches

SHARED_RATE = 2.0  # at which server 1 serves either of its classes
ARRIVAL_1, ARRIVAL_3, SERVER_1, SERVER_2 = range(4)  # the events
CLASS_1_FIRST, CLASS_3_FIRST = range(2)  # the actions


class CrissCross(Dynamics):
    """The criss-cross queueing network. A step is one event, and costs the number of jobs.

    Classes 1 and 3 share server 1, and the action gives one of them priority. A served job of
    class 1 becomes class 2, for server 2. The observation counts the jobs of each class.
    """

    arrival_rate: Positive = 0.6
    """Of class 1, and of class 3. Server 1 serves either at rate 2. Heavy traffic is 0.9."""
    service_rate: Positive = 1.0
    """Of server 2. At 1 the servers' loads are balanced; the usual imbalanced case is 1.5."""

    def observation_space(self) -> Box:
        return Box(0, np.inf, (3,), np.int64)

    def action_sizes(self) -> list[int]:
        return [2]

    def event_rates(self) -> list[float]:
        return [self.arrival_rate, self.arrival_rate, SHARED_RATE, self.service_rate]

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        rates = self.event_rates()
        left, event = rng.random(size) * sum(rates), 0
        for rate in rates[:-1]:
            left = left - rate
            event = event + (left >= 0)
        return event

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        (x1, x2, x3), (priority,) = state, action
        served_1 = (draw == SERVER_1) & (x1 > 0) & ((priority == CLASS_1_FIRST) | (x3 == 0))
        served_3 = (draw == SERVER_1) & (x3 > 0) & ((priority == CLASS_3_FIRST) | (x1 == 0))
        served_2 = (draw == SERVER_2) & (x2 > 0)
        following = [
            x1 + (draw == ARRIVAL_1) - 1 * served_1,
            x2 + served_1 - 1 * served_2,
            x3 + (draw == ARRIVAL_3) - 1 * served_3,
        ]
        return following, x1 + x2 + x3

    def usual_rule(self) -> Rule:
        return usual_rule


@takes_batches
def usual_rule(observation: Any) -> Any:
    """Class 1 first. Server 1's queue is as long either way, but this feeds server 2 evenly."""
    return np.full(len(observation), CLASS_1_FIRST) if np.ndim(observation) > 1 else CLASS_1_FIRST
