"""Uniformly random play: the floor of every comparison."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from olq_torch.agents.compiled import CompiledAgent
from olq_torch.core.choices import uniform_among
from olq_torch.core.errors import InputError
from olq_torch.core.jit import Table, hot
from olq_torch.core.random import Purpose, below, derive_seed


class Tables(NamedTuple):
    actions: int
    missing: Table
    restricted: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    return uniform_among(rng, m.missing[s]) if m.restricted[0] else below(rng, m.actions)


@hot
def learn_nothing(
    m: Any, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    pass


class Uniform(CompiledAgent):
    """Uniformly random play, also when asked to be greedy."""

    choose, learn = staticmethod(choose), staticmethod(learn_nothing)

    def make_tables(self) -> Tables:
        return Tables(self.actions, missing=self.missing_actions, restricted=self._sets.restricted)

    def preferences(self, states: int | slice) -> torch.Tensor:
        return torch.from_numpy(self._spare_rng.random(self.actions))

    def policy(self) -> np.ndarray:
        allowed = ~self._sets.absent
        return allowed / allowed.sum(axis=1, keepdims=True)

    def _ranking(self) -> np.ndarray:
        raise InputError("The learner uniform plays at random, and has no greedy policy to export.")

    @cached_property
    def _spare_rng(self) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.seed, Purpose.EVALUATION))
