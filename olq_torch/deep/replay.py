"""Uniform replay. It keeps each observation's cell, so counts are read when a batch is drawn."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from olq_torch.core import limits
from olq_torch.deep.encoding import Encoder


class Transitions(NamedTuple):
    observation: Any
    cell: Any
    action: Any
    reward: Any
    next_observation: Any
    next_cell: Any
    terminated: Any


class Replay:
    def __init__(self, capacity: int, encoder: Encoder) -> None:
        seen = (capacity, *encoder.stored_shape), encoder.stored_dtype
        size = 2 * math.prod(seen[0]) * seen[1].itemsize + 29 * capacity
        limits.check_bytes("Replay", size, limits.TABLE_BYTES, "Lower agent.replay_size.")
        self.capacity, self.added = capacity, 0
        self._columns = Transitions(
            observation=np.zeros(*seen),
            cell=np.zeros(capacity, np.int64),
            action=np.zeros(capacity, np.int64),
            reward=np.zeros(capacity, np.float32),
            next_observation=np.zeros(*seen),
            next_cell=np.zeros(capacity, np.int64),
            terminated=np.zeros(capacity, np.bool_),
        )

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def add(self, transition: Transitions) -> None:
        row = self.added % self.capacity
        for column, value in zip(self._columns, transition, strict=True):
            column[row] = value
        self.added += 1

    def sample(self, size: int, rng: np.random.Generator) -> Transitions:
        rows = (rng.random(size) * len(self)).astype(np.int64)
        return Transitions(*(column.take(rows, axis=0) for column in self._columns))

    def reward_moments(self) -> tuple[float, float]:
        rewards = self._columns.reward[: len(self)]
        return float(rewards.mean(dtype=np.float64)), float(rewards.std(dtype=np.float64))

    def state_dict(self) -> dict[str, Any]:
        used = {k: torch.tensor(c[: len(self)]) for k, c in self._columns._asdict().items()}
        return {"added": self.added, **used}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Replay of another capacity keeps as much as fits."""
        kept = min(len(state["action"]), self.capacity)
        self.added = state["added"] if kept == min(state["added"], self.capacity) else kept
        for name, column in self._columns._asdict().items():
            column[:kept] = state[name][:kept].numpy()
