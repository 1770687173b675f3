"""Which actions each state has, remembered where the states are few enough to list."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.core.errors import InputError
from olq_torch.deep.counts.counters import MOST_CELLS, ExactCounter, count_states
from olq_torch.deep.encoding import Encoder


class KnownMasks:
    """The last mask seen in each state. It serves wherever no mask is given, as in `policy()`."""

    def __init__(self, encoder: Encoder, actions: int) -> None:
        self.states = ExactCounter(encoder) if count_states(encoder) <= MOST_CELLS else None
        self.table: Array | None = None  # [S, A], once any mask is known
        self.any_missing = False
        self._actions = actions

    def take_model(self, available: Array) -> None:
        self.any_missing |= not available.all()
        if self.states and not available.all():
            if available.shape != (self.states.size, self._actions):
                raise InputError("The agent was made for other spaces than this environment's.")
            self.table = available.copy()

    def complete(self, records: Array, masks: Any, remember: bool) -> Any:
        """For each record its given mask, or else the known one, or else None."""
        is_given = [mask is not None for mask in masks]
        if remember and not self.any_missing:
            self.any_missing = any(mask is not None and not mask.all() for mask in masks)
        if self.states is None or (self.table is None and not (remember and any(is_given))):
            return masks
        if self.table is None:
            self.table = np.ones((self.states.size, self._actions), np.bool_)
        completed = []
        for state, mask in zip(self.states.cells(records).tolist(), masks, strict=True):
            if remember and mask is not None:
                self.table[state] = mask
            completed.append(self.table[state].copy() if mask is None else mask)
        return completed

    def state_dict(self) -> dict[str, Any]:
        table = None if self.table is None else torch.tensor(self.table)
        return {"table": table, "any_missing": self.any_missing}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.any_missing |= state["any_missing"]
        if state["table"] is not None:
            self.table = state["table"].cpu().numpy().copy()
