"""Replay. It holds each observation once, with its cell: counts are read when a batch is drawn."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from olq_torch.core import limits
from olq_torch.deep.counts import CellCounts
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.rarity import Rarity
from olq_torch.deep.saving import load_attributes, save_attributes

COLUMNS = {
    "slot": np.int64,
    "cell": np.int64,
    "action": np.int64,
    "reward": np.float64,
    "next_slot": np.int64,
    "next_cell": np.int64,
    "terminated": np.bool_,
}


class Experience(NamedTuple):
    """One step, as replay takes it. Observations are records from `Encoder.store`."""

    record: Any
    cell: int
    action: int
    reward: float
    next_record: Any
    next_cell: int
    terminated: bool
    next_mask: Array | None = None
    lane: int = 0


class Transitions(NamedTuple):
    """B replayed steps: tensors on the encoder's device, or arrays for the compiled update."""

    inputs: Any
    cells: Any
    actions: Any
    rewards: Any  # as the environment gave them
    next_inputs: Any
    next_cells: Any
    next_masks: Any  # [B, A]
    terminated: Any
    stayed: Any  # whether the observation did not change
    rows: Any  # where replay keeps them
    weights: Any = None


class Replay:
    """The last `capacity` steps. To draw them in another way, override `draw` and `feedback`.

    A share `rare_share` of each batch is drawn with chances of about 1/n(s, a), by `counts`.
    Tensors and plain data that a subclass keeps as attributes are saved with the agent.
    """

    def __init__(
        self,
        encoder: Encoder,
        actions: int,
        capacity: int,
        rare_share: float = 0.0,
        counts: CellCounts | None = None,
    ) -> None:
        size = capacity * (encoder.record.itemsize + 53 + actions)
        limits.check_bytes("Replay", size, limits.TABLE_BYTES, "Lower agent.replay_size.")
        self.encoder, self.capacity, self.added = encoder, capacity, 0
        self._rare_share = rare_share
        self._rarity = Rarity(counts, capacity) if rare_share and counts is not None else None
        self.columns: dict[str, Array] = {k: np.zeros(capacity, t) for k, t in COLUMNS.items()}
        self.columns["next_missing"] = np.zeros((capacity, actions), np.bool_)
        self._pool = _Pool(encoder.record, capacity)
        self._latest: dict[int, int] = {}  # the slot of each lane's last observation
        self._inherited = {*vars(self), "_inherited"}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def add(self, step: Experience) -> int:
        """Keep a step, in place of the oldest if need be. Returns its row."""
        row, columns, pool = self.added % self.capacity, self.columns, self._pool
        latest = self._latest.get(step.lane)
        slot = pool.keep(step.record, unless_in=latest)
        next_slot = self._latest[step.lane] = pool.keep(step.next_record, unless_in=slot)
        pool.users[next_slot] += 1
        if latest is not None:
            pool.release(latest)
        if self.added >= self.capacity:
            pool.release(columns["slot"].item(row))
            pool.release(columns["next_slot"].item(row))
        columns["slot"][row], columns["next_slot"][row] = slot, next_slot
        columns["cell"][row], columns["next_cell"][row] = step.cell, step.next_cell
        columns["action"][row], columns["reward"][row] = step.action, step.reward
        columns["terminated"][row] = step.terminated
        columns["next_missing"][row] = False if step.next_mask is None else ~step.next_mask
        self.added += 1
        if self._rarity:
            self._rarity.add(step.cell, step.action, columns, self.added)
        return row

    def sample(self, size: int, rng: np.random.Generator) -> Transitions:
        return self.read(*self.draw(size, rng))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
        """The rows of a batch, and a weight from 0 to 1 for each, or else None."""
        rows = self.uniform_rows(size, rng)
        if self._rarity:
            rare = int(size * self._rare_share)
            rows[:rare] = self._rarity.rows(rare, rng)
        return rows, None

    def feedback(self, rows: Tensor, errors: Tensor) -> None:
        """Called after an update with its errors, [H, B]."""

    def uniform_rows(self, size: int, rng: np.random.Generator) -> Array:
        return (rng.random(size) * len(self)).astype(np.int64)

    def read(self, rows: Any, weights: Any = None) -> Transitions:
        """The steps in these rows, as tensors."""
        found = self.gather(torch.as_tensor(rows).cpu().numpy(), self.encoder.inputs)
        device = self.encoder.device
        moved = (torch.from_numpy(x).to(device) if isinstance(x, Array) else x for x in found)
        if weights is not None:
            weights = torch.as_tensor(weights, dtype=torch.float32, device=device)
        return Transitions(*moved)._replace(weights=weights)

    def gather(self, rows: Array, encode: Any) -> Transitions:
        """`read` in NumPy. `encode` turns records into inputs."""
        taken = {name: column.take(rows, 0) for name, column in self.columns.items()}
        return Transitions(
            inputs=encode(self._pool.records(taken["slot"])),
            cells=taken["cell"],
            actions=taken["action"],
            rewards=taken["reward"],
            next_inputs=encode(self._pool.records(taken["next_slot"])),
            next_cells=taken["next_cell"],
            next_masks=~taken["next_missing"],
            terminated=taken["terminated"],
            stayed=taken["slot"] == taken["next_slot"],
            rows=rows,
        )

    def column(self, name: str) -> Array:
        """A view of what is stored under a name of `COLUMNS`, for all rows in use."""
        return self.columns[name][: len(self)]

    def state_dict(self) -> dict[str, Any]:
        columns = {name: self.column(name) for name in self.columns}
        latest = np.array(list(self._latest.values()), np.int64)
        slots, numbers = _renumber(columns["slot"], columns["next_slot"], latest)
        columns["slot"], columns["next_slot"], latest = numbers
        return {
            "added": self.added,
            "observation": torch.from_numpy(self._pool.bytes.take(slots, axis=0)),
            "latest": dict(zip(self._latest, latest.tolist(), strict=True)),
            "rarity": self._rarity.state_dict() if self._rarity else None,
            "capacity": self.capacity,
            "own": save_attributes(self, skip=self._inherited),
            **{name: torch.tensor(column) for name, column in columns.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Replay of another capacity keeps the newest steps that fit."""
        stored, added = len(state["action"]), state["added"]
        rows = np.arange(stored)
        if stored != min(added, self.capacity):
            rows = np.roll(rows, -(added % stored))[-self.capacity :]
            added = len(rows)
        self.added, self._latest = added, dict(state["latest"])
        for name, column in self.columns.items():
            column[: len(rows)] = state[name].cpu().numpy()[rows]
        latest = np.array(list(self._latest.values()), np.int64)
        uses = np.concatenate([self.column("slot"), self.column("next_slot"), latest])
        self._pool.load(state["observation"].cpu().numpy(), uses)
        if self._rarity and state["rarity"] and state["capacity"] == self.capacity:
            self._rarity.load_state_dict(state["rarity"])
        elif self._rarity:
            self._rarity.weigh(self.columns, added)
        load_attributes(self, state["own"])


class _Pool:
    """Observations as rows of bytes. A slot is free again when no step refers to it."""

    def __init__(self, record: np.dtype[Any], capacity: int) -> None:
        self.record = record
        # The last observation of an episode begins no step, so it needs a slot to itself.
        self.bytes = np.zeros((capacity + capacity // 8 + 8, record.itemsize), np.uint8)
        self.users: list[int] = []
        self._free: list[int] = []

    def keep(self, record: Any, unless_in: int | None) -> int:
        data = record.tobytes()
        if unless_in is not None and self.bytes[unless_in].tobytes() == data:
            self.users[unless_in] += 1
            return unless_in
        if not self._free:
            self._free.append(len(self.users))
            self.users.append(0)
            self._make_room(len(self.users))
        slot = self._free.pop()
        self.bytes[slot], self.users[slot] = np.frombuffer(data, np.uint8), 1
        return slot

    def release(self, slot: int) -> None:
        self.users[slot] -= 1
        if self.users[slot] == 0:
            self._free.append(slot)

    def records(self, slots: Array) -> Array:
        return self.bytes.take(slots, axis=0).view(self.record)[:, 0]

    def load(self, rows: Array, uses: Array) -> None:
        self._make_room(len(rows))
        self.bytes[: len(rows)] = rows
        users = np.bincount(uses, minlength=len(rows))
        self.users, self._free = users.tolist(), np.flatnonzero(users == 0).tolist()

    def _make_room(self, slots: int) -> None:
        if slots > len(self.bytes):
            larger = np.zeros((slots + slots // 4, self.bytes.shape[1]), np.uint8)
            larger[: len(self.bytes)] = self.bytes
            self.bytes = larger


def _renumber(*lists: Array) -> tuple[Array, Sequence[Array]]:
    """The slots in use, by first mention, and the lists in those numbers.

    So a saved replay does not depend on which slots happened to be free.
    """
    slots, first, inverse = np.unique(np.concatenate(lists), return_index=True, return_inverse=True)
    order = np.argsort(first)
    numbers = np.argsort(order)[inverse]
    return slots[order], np.split(numbers, np.cumsum([len(x) for x in lists[:-1]]))
