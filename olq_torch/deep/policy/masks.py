"""Which actions each state has, remembered where the states are few enough to list."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.core.errors import InputError
from olq_torch.deep.counts.counters import MOST_CELLS, ExactCounter, count_states
from olq_torch.deep.encoding import Encoder
from olq_torch.envs.masks import Mask, allowed_by
from olq_torch.envs.spaces import index_states


class KnownMasks:
    """The last mask seen in each state. It serves wherever no mask is given, as in `policy()`."""

    def __init__(self, encoder: Encoder, actions: int) -> None:
        self.states = ExactCounter(encoder) if count_states(encoder) <= MOST_CELLS else None
        self.table: Array | None = None  # [S, A], once any mask is known
        self.any_missing = False
        self._encoder, self._actions = encoder, actions

    def take_model(self, available: Array) -> bool:
        """Returns whether the table has changed."""
        self.any_missing = not available.all()
        if not self.states:
            return False
        if available.shape != (self.states.size, self._actions):
            raise InputError("The agent was made for other spaces than this environment's.")
        before, self.table = self.table, available.copy()
        return before is None or bool((before != available).any())

    def complete(self, records: Array, masks: Mask, remember: bool) -> Mask:
        """For each record its given mask, or else the known one."""
        if masks is None:
            return None if self.table is None else self.table[self._numbers(records)]
        is_given = masks.any(axis=1)
        if remember and not self.any_missing:
            self.any_missing = not masks[is_given].all()
        if remember and self.states and self.table is None:
            self.table = np.ones((self.states.size, self._actions), np.bool_)
        if self.table is None:
            return allowed_by(masks)
        states = self._numbers(records)
        if remember:
            self.table[states[is_given]] = masks[is_given]
        return np.where(np.expand_dims(is_given, 1), masks, self.table[states])

    def in_all_states(self) -> Array:
        """[S, A]."""
        shape = index_states(self._encoder.space).size, self._actions
        return np.ones(shape, bool) if self.table is None else self.table

    def all_records(self) -> Array:
        if self.states:
            return self.states.all_records()
        states = index_states(self._encoder.space)
        return self._encoder.store([states.element(s) for s in range(states.size)])

    def _numbers(self, records: Array) -> Array:
        assert self.states
        return self.states.cells(records)

    def state_dict(self) -> dict[str, Any]:
        table = None if self.table is None else torch.tensor(self.table)
        return {"table": table, "any_missing": self.any_missing}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.any_missing |= state["any_missing"]
        if state["table"] is not None:
            self.table = state["table"].cpu().numpy().copy()
