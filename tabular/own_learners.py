"""Two learners of your own, one in plain Python and one compiled. From the checkout:

olq run --env inventory --steps 20000 --agent olq \
    --agent tabular.own_learners:PlainQ --agent tabular.own_learners:CompiledQ
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch

import olq_torch as olq
from olq_torch.agents import AgentOptions, argmax, below, uniform

DISCOUNT, STEP = 0.95, 0.05


class PlainQ:
    """ε-greedy discounted Q-learning. Any class with these four methods is an agent."""

    def __init__(
        self, observation_space: Any, action_space: Any, seed: int, epsilon: float = 0.1
    ) -> None:
        self.q = np.zeros((observation_space.n, action_space.n))
        self.rng, self.epsilon = np.random.default_rng(seed), epsilon

    def act(self, s: int, greedy: bool = False) -> int:
        explore = not greedy and self.rng.random() < self.epsilon
        return int(self.rng.integers(self.q.shape[1]) if explore else self.q[s].argmax())

    def update(self, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool) -> None:
        self.q[s, a] += STEP * (r + DISCOUNT * (not terminated) * self.q[s2].max() - self.q[s, a])

    def state_dict(self) -> dict[str, Any]:
        return {"q": torch.tensor(self.q), "rng": self.rng.bit_generator.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.q, self.rng.bit_generator.state = state["q"].numpy().copy(), state["rng"]


class Options(AgentOptions):
    epsilon: float = 0.1


class Tables(NamedTuple):
    q: Any
    epsilon: float


class CompiledQ(olq.CompiledAgent):
    """The same learner in the shared compiled loop, which also gives it spaces and saving."""

    Options = Options

    def make_tables(self) -> Tables:
        return Tables(self.table(self.states, self.actions), self.options.epsilon)

    @staticmethod
    @numba.njit
    def choose(m: Tables, s: int, rng: Any) -> int:
        return below(rng, m.q.shape[1]) if uniform(rng) < m.epsilon else argmax(rng, m.q[s])

    @staticmethod
    @numba.njit
    def learn(
        m: Tables, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Any
    ) -> None:
        m.q[s, a] += STEP * (r + DISCOUNT * (not terminated) * m.q[s2].max() - m.q[s, a])
