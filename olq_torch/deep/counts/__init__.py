"""Counts: n(s, a) for a batch of observations. Every bonus is a function of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief
from olq_torch.core.jit import jit
from olq_torch.deep.counts.counters import (
    BatchCounter,
    Counter,
    GridCounter,
    SimHashCounter,
    make_counter,
)
from olq_torch.deep.counts.fitted import FittedCounter
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.storage.attributes import load_attributes, save_attributes

__all__ = ["CellCounts", "Counter", "Counts", "GridCounter", "SimHashCounter", "make_counter"]
_NOT_A_USERS = {*vars(nn.Module()), "_remake", "_seed", "counter", "table", "_tried"}


class Counts(nn.Module):
    """The base of all counts. Define `forward`, and `learn` or `add` to make them grow.

    `inputs` are what the torso gets. Modules, optimisers, tensors and plain data that are kept
    as attributes are saved with the agent.
    """

    def __init__(self, encoder: Encoder, actions: int) -> None:
        super().__init__()

    def forward(self, inputs: Any, cells: Tensor) -> Tensor:
        """Counts of 0 or more, which need not be whole: [B, A], or [B] for whole states."""
        raise NotImplementedError

    def learn(self, inputs: Any, actions: Tensor) -> None:
        """Called at each update, with the replayed batch."""

    def add(self, inputs: Any, cells: Tensor, actions: Tensor) -> None:
        """Called with each step as it is taken, as a batch of one."""

    def cells(self, observations: Sequence[Any], records: np.ndarray) -> np.ndarray:
        """A whole number for each observation, which replay keeps and hands back as `cells`."""
        return np.zeros(len(records), np.int64)

    def reset(self) -> None:
        """Forget all visits. The hard reset calls this."""

    def can_load(self, state: dict[str, Any]) -> bool:
        """Whether `state` has the tensors of these counts."""
        mine = dict(self.named_parameters(remove_duplicate=False))
        has_mine = all(name in state and state[name].shape == p.shape for name, p in mine.items())
        has_table = "entries" in state.get("_extra_state", {})
        return has_mine and has_table == isinstance(self, CellCounts)

    def get_extra_state(self) -> dict[str, Any]:
        return save_attributes(self, skip=_NOT_A_USERS)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        load_attributes(self, state)


class CellCounts(Counts):
    """A table with a row for each cell of a counter. It stays in main memory."""

    def __init__(
        self, encoder: Encoder, actions: int, counter: Any = "auto", seed: int = 0
    ) -> None:
        super().__init__(encoder, actions)
        self._remake = counter, encoder  # a tuple, or the encoder would become a submodule
        self.counter: Any = (
            FittedCounter(encoder, actions)
            if counter == "fitted"
            else make_counter(counter, encoder, seed)
        )
        self._seed = seed
        limits.check_bytes("The counts", 4 * self.counter.size * actions, limits.TABLE_BYTES)
        self.table = np.zeros((self.counter.size, actions), np.int32)
        self._tried = [0]  # in a list, since a module's attributes are slow to set

    def forward(self, inputs: Any, cells: Tensor) -> Tensor:
        return torch.from_numpy(self.read(cells.cpu().numpy())).to(cells.device)

    def add(self, inputs: Any, cells: Tensor, actions: Tensor) -> None:
        self.visit(cells.cpu().numpy(), actions.cpu().numpy())

    def cells(self, observations: Sequence[Any], records: np.ndarray) -> np.ndarray:
        if isinstance(self.counter, BatchCounter):
            return self.counter.cells(records)
        cells = [self.counter.index(observation) for observation in observations]
        if not all(-len(self.table) <= cell < len(self.table) for cell in cells):
            raise InputError(f"The counter has {len(self.table)} cells, but gave {brief(cells)}.")
        return np.array(cells, np.int64)

    def reset(self) -> None:
        self.table[:], self._tried[0] = 0, 0

    def read(self, cells: np.ndarray) -> np.ndarray:
        """`forward` in NumPy."""
        return self.table.take(cells, axis=0).astype(np.float32)

    def visit(self, cells: Any, actions: Any) -> np.ndarray:
        """`add` without tensors. Returns whether each step was its pair's first."""
        is_first = np.empty(len(cells), np.bool_)
        self._tried[0] += _count(self.table, np.asarray(cells), np.asarray(actions), is_first)
        return is_first

    @property
    def is_fitted(self) -> bool:
        return isinstance(self.counter, FittedCounter)

    @property
    def tried(self) -> int:
        """Entries of the table that are not 0."""
        return self._tried[0]

    def can_load(self, state: dict[str, Any]) -> bool:
        entries = state.get("_extra_state", {}).get("entries")
        fits = entries is not None and bool((entries[0] < self.table.size).all())
        fits &= self.is_fitted == ("grid" in state.get("_extra_state", {}))
        return fits and super().can_load(state)

    def get_extra_state(self) -> dict[str, Any]:
        used = np.flatnonzero(self.table)
        entries = torch.from_numpy(np.stack([used, self.table.ravel()[used]]))
        state = {"own": super().get_extra_state(), "entries": entries, "seed": self._seed}
        return state | (self.counter.state_dict() if self.is_fitted else {})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state["own"])
        if self.is_fitted:
            self.counter.load_state_dict(state)
        elif state["seed"] != self._seed:  # another seed hashes to other cells
            self.counter, self._seed = make_counter(*self._remake, state["seed"]), state["seed"]
        used, counts = state["entries"].cpu().numpy()
        self.table[:], self._tried[0] = 0, len(used)
        self.table.ravel()[used] = counts


@jit
def _count(table: np.ndarray, cells: np.ndarray, actions: np.ndarray, is_first: np.ndarray) -> int:
    firsts = 0
    for i in range(len(cells)):
        is_first[i] = table[cells[i], actions[i]] == 0
        table[cells[i], actions[i]] += 1
        firsts += is_first[i]
    return firsts


def read_counts(counts: Counts, inputs: Any, cells: Tensor, actions: int) -> np.ndarray:
    """What `counts` says, checked, as [B, A]."""
    with torch.no_grad():
        found = counts(inputs, cells)
    size = len(cells)
    if not isinstance(found, Tensor) or found.shape not in ((size,), (size, 1), (size, actions)):
        seen = list(found.shape) if isinstance(found, Tensor) else brief(found)
        raise InputError(f"Counts must be a tensor [{size}] or [{size}, {actions}], not {seen}.")
    table = np.empty((size, actions), np.float32)
    table[:] = found.numpy(force=True).reshape(size, -1)
    if not (least := table.min()) >= 0:
        raise InputError(f"A count must be 0 or more, not {least:.3g}.")
    return table
