"""Counts: n(s, a) for a batch of observations. Every bonus is a function of them."""

from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief
from olq_torch.deep.actions import as_rows
from olq_torch.deep.attributes import OWN_BY_MODULE, load_attributes, save_attributes
from olq_torch.deep.counters import SimHashCounter, TensorCounter, make_counter
from olq_torch.deep.encoder import Encoder, Inputs, Records
from olq_torch.envs import batches


class Counts(nn.Module):
    """The base of all counts. Define `forward`, and `learn` or `add` to make them grow.

    `inputs` are what the torso gets. Modules, optimisers, tensors and plain data that are kept
    as attributes are saved with the agent.
    """

    def __init__(self, encoder: Encoder, actions: int) -> None:
        super().__init__()

    def forward(self, inputs: Inputs, cells: Tensor) -> Tensor:
        """Counts of 0 or more, which need not be whole: [B, A], or [B] for whole states."""
        raise NotImplementedError

    def learn(self, inputs: Inputs, actions: Tensor) -> None:
        """Called after each update, with the replayed batch. It is never compiled."""

    def add(self, inputs: Inputs, cells: Tensor, actions: Tensor) -> None:
        """Called with each vector step, as a batch."""

    def cells(self, records: Records) -> Tensor:
        """A whole number for each observation, which replay keeps and hands back as `cells`."""
        return torch.zeros(len(records[0]), dtype=torch.long, device=records[0].device)

    def host_cells(self, observations: batches.Batch) -> Tensor | None:
        """`cells` from raw observations, where they have to be found in Python."""
        return None

    def reset(self) -> None:
        """Forget all visits. The hard reset calls this."""

    def get_extra_state(self) -> dict[str, Any]:
        return save_attributes(self, skip={*OWN_BY_MODULE, "counter"})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        load_attributes(self, state)


class CellCounts(Counts):
    """A table with a row for each cell of a counter."""

    table: Tensor

    def __init__(
        self, encoder: Encoder, actions: int, counter: Any = "auto", seed: int = 0
    ) -> None:
        super().__init__(encoder, actions)
        self.counter: Any = make_counter(counter, encoder, actions, seed)
        limits.check_bytes("The counts", 4 * self.counter.size * actions, limits.TABLE_BYTES)
        table = torch.zeros(self.counter.size, actions, dtype=torch.int32)
        self.register_buffer("table", table, persistent=False)

    def forward(self, inputs: Inputs, cells: Tensor) -> Tensor:
        return self.table.index_select(0, cells).float()

    def add(self, inputs: Inputs, cells: Tensor, actions: Tensor) -> None:
        self.count(cells, actions, torch.ones_like(cells, dtype=torch.int32))

    def count(self, cells: Tensor, actions: Tensor, visits: Tensor) -> None:
        pairs = cells[:, None], as_rows(actions)
        self.table.index_put_(pairs, visits[:, None], accumulate=True)

    def visits(self, cells: Tensor, actions: Tensor) -> Tensor:
        """n(s, a), [B]. By entry it is that of the rarest entry."""
        return self.table[cells[:, None], as_rows(actions)].amin(1)

    def cells(self, records: Records) -> Tensor:
        return self.counter(records)

    def host_cells(self, observations: batches.Batch) -> Tensor | None:
        if isinstance(self.counter, TensorCounter):
            return None
        cells, size = [self.counter.index(x) for x in observations], len(self.table)
        if not all(-size <= cell < size for cell in cells):
            raise InputError(f"The counter has {size} cells, but gave {brief(cells)}.")
        return torch.tensor([int(cell) % size for cell in cells], device=self.table.device)

    def reset(self) -> None:
        self.table.zero_()

    def reseed(self, seed: int) -> None:
        """Hash observations as counts that were made with this seed do."""
        if isinstance(self.counter, SimHashCounter):
            self.counter.draw_planes(seed)

    def get_extra_state(self) -> dict[str, Any]:
        """Most of the table is 0, so only the other entries are saved."""
        table = self.table.cpu().view(-1)
        used = table.nonzero()[:, 0]
        return {"own": super().get_extra_state(), "entries": torch.stack([used, table[used]])}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state["own"])
        used, counts = state["entries"].to(self.table.device)
        self.table.zero_().view(-1)[used] = counts.int()


def read_counts(counts: Counts, inputs: Inputs, cells: Tensor, actions: int) -> Tensor:
    """n(s, ·), [B, A], whichever of its two shapes `counts` gives."""
    found, size = counts(inputs, cells), len(cells)
    if isinstance(found, Tensor) and found.shape == (size, actions):
        return found.float()
    if isinstance(found, Tensor) and found.shape in ((size,), (size, 1)):
        return found.float().reshape(size, 1).expand(size, actions)
    seen = list(found.shape) if isinstance(found, Tensor) else brief(found)
    raise InputError(f"Counts must be a tensor [{size}] or [{size}, {actions}], not {seen}.")
