"""Two small queues with no bound: a clinic with two lines, and a counter with two speeds."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule

# A draw has three independent parts. The first says whom the nurse would finish with: a patient
# of either line (chance 0.5), only one of line 1 (0.3), or nobody. The others are the arrivals.
CHANCES = np.einsum("i,j,k->ijk", [0.5, 0.3, 0.2], [0.7, 0.3], [0.8, 0.2]).ravel()
# A job comes; one leaves at either speed; one leaves at the fast speed only; nothing happens.
COUNTER_CHANCES = np.array([0.3, 0.25, 0.15, 0.3])


class Clinic(Dynamics):
    """One nurse. Serving line 2 whenever someone waits there is optimal."""

    def observation_space(self) -> Box:
        return Box(0, np.inf, (2,), np.int64)

    def action_sizes(self) -> list[int]:
        return [2]

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        return CHANCES[:-1].cumsum().searchsorted(rng.random(size))

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        (x1, x2), (line,) = state, action
        service, joins_1, joins_2 = draw // 4, draw // 2 % 2, draw % 2
        x1 = x1 + joins_1 - ((line == 0) & (x1 > 0) & (service < 2))
        x2 = x2 + joins_2 - ((line == 1) & (x2 > 0) & (service < 1))
        return [x1, x2], x1 + 3 * x2

    def usual_rule(self) -> Rule:
        return lambda observation: int(observation[1] > 0)


class Counter(Dynamics):
    """The slow speed is free and too slow to keep up. The fast one costs 3 a step."""

    def observation_space(self) -> Box:
        return Box(0, np.inf, (1,), np.int64)

    def action_sizes(self) -> list[int]:
        return [2]

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        return COUNTER_CHANCES[:-1].cumsum().searchsorted(rng.random(size))

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        (jobs,), (is_fast,) = state, action
        leaves = (jobs > 0) & ((draw == 1) | ((draw == 2) & (is_fast == 1)))
        return [jobs + (draw == 0) - leaves], jobs + 3 * is_fast

    def usual_rule(self) -> Rule:
        return lambda observation: 1
