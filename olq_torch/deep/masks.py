"""Which actions each state has, remembered where the states are few enough to list."""

from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.deep.counters import MOST_CELLS, ExactCounter, count_states
from olq_torch.deep.encoder import Encoder, Records
from olq_torch.envs.spaces import index_states


class KnownMasks(nn.Module):
    """The last mask seen in each state. It serves wherever no mask is given, as in `policy()`."""

    table: Tensor | None  # [S, A], once any action has been missing
    acted_on: Tensor  # [N, A]: each environment's mask, from its action until its step is stored

    def __init__(self, encoder: Encoder, actions: int) -> None:
        super().__init__()
        self.states = ExactCounter(encoder) if count_states(encoder) <= MOST_CELLS else None
        self.in_use, self._space, self._store = False, encoder.space, encoder.store
        self.register_buffer("table", None, persistent=False)
        self.register_buffer("acted_on", torch.ones(0, actions, dtype=torch.bool), persistent=False)

    def start(self) -> None:
        self.in_use = True
        if self.states and self.table is None:
            self.table = self.acted_on.new_ones(self.states.size, self.acted_on.shape[1])

    def reserve(self, envs: int) -> None:
        if (more := envs - len(self.acted_on)) > 0:
            self.acted_on = nn.functional.pad(self.acted_on, (0, 0, 0, more), value=True)

    def take_model(self, available: Tensor) -> bool:
        """Returns whether the table has changed."""
        if self.table is None:
            return False
        if available.shape != self.table.shape:
            raise InputError("The agent was made for other spaces than this environment's.")
        before = self.table.clone()
        return not self.table.copy_(available).equal(before)

    def complete(self, records: Records, masks: Tensor | None, remember: bool = False) -> Any:
        """For each record its given mask, or else the known one. A row of zeros is no mask."""
        if self.table is None or self.states is None:
            if masks is None and self.in_use:
                return self.acted_on.new_ones(len(records[0]), self.acted_on.shape[1])
            return None if masks is None else masks | ~masks.any(1, keepdim=True)
        states = self.states(records)
        if masks is None:
            return self.table[states]
        masks = torch.where(masks.any(1, keepdim=True), masks, self.table[states])
        if remember:
            self.table.index_put_((states,), masks)
        return masks

    def all_states(self) -> tuple[Records, Tensor | None]:
        """Every observation of a finite space, and its mask."""
        if self.states:
            return self.states.records(), self.table
        states = index_states(self._space)
        return self._store([states.element(s) for s in range(states.size)]), None

    def get_extra_state(self) -> dict[str, Any]:
        return {"in_use": self.in_use, "table": self.table, "acted_on": self.acted_on}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.acted_on = state["acted_on"].to(self.acted_on.device, copy=True)
        if state["in_use"]:
            self.start()
        if state["table"] is not None and self.table is not None:
            self.table.copy_(state["table"])
