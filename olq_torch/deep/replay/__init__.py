"""Replay. It holds each observation once, with its cell: counts are read when a batch is drawn."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from olq_torch.core import limits
from olq_torch.core.jit import jit
from olq_torch.deep.counts import CellCounts
from olq_torch.deep.encoding import Encoder, as_tensors, each
from olq_torch.deep.replay.pool import NONE, Pool
from olq_torch.deep.replay.rarity import Rarity
from olq_torch.deep.storage.attributes import load_attributes, save_attributes
from olq_torch.envs.masks import Mask, allowed_by, split_masks, stack_masks

COLUMNS = {
    "slot": np.int64,
    "cell": np.int64,
    "action": np.int64,
    "reward": np.float64,
    "next_slot": np.int64,
    "next_cell": np.int64,
    "terminated": np.bool_,
    "length": np.int16,
}
RECORDS = ("record", "next_record")
CHUNK = 2**16
LONGEST = 1000  # steps in one transition
_NOT_NUMBERS: Any = dict.fromkeys((*RECORDS, "next_mask"), 0)


class Experience(NamedTuple):
    """One step or several, as replay takes them. Observations are records from `Encoder.store`."""

    record: Any
    cell: Any
    action: Any
    reward: Any
    next_record: Any
    next_cell: Any
    terminated: Any
    next_mask: Any = None
    lane: Any = 0
    length: Any = 1  # steps that it spans; `reward` is then their discounted sum


class Transitions(NamedTuple):
    """B replayed steps: tensors on the encoder's device from `read`, or arrays from `gather`."""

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
    discounts: Any = None  # each one's own weight of what follows it: 0 after termination
    durations: Any = None  # the discounted number of steps that each reward is the sum of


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
        size = capacity * (encoder.record.itemsize + 55 + actions)
        limits.check_bytes("Replay", size, limits.TABLE_BYTES, "Lower agent.replay_size.")
        self.encoder, self.capacity, self.added = encoder, capacity, 0
        self.discount = 1.0  # of one step. A transition's own follows from this and its length.
        self._rare_share = rare_share
        self._rarity = Rarity(counts, capacity) if rare_share and counts is not None else None
        self.columns: dict[str, Array] = {k: np.zeros(capacity, t) for k, t in COLUMNS.items()}
        self.columns["next_missing"] = np.zeros((capacity, actions), np.bool_)
        self._pool = Pool(encoder.record, capacity)
        self._inherited = {*vars(self), "_inherited"}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def count_lanes(self) -> int:
        """How many copies of the environment its steps came from."""
        return int(np.count_nonzero(self._pool.latest != NONE))

    def add(self, step: Experience) -> int:
        """Keep a step, in place of the oldest if need be. Returns its row."""
        records = {name: getattr(step, name) for name in RECORDS}
        self._keep(Experience(*([x] for x in step))._replace(**records))
        return (self.added - 1) % self.capacity

    def add_batch(self, steps: Experience) -> None:
        """Keep several steps: each field has an entry for each. An `add` of your own is obeyed."""
        if type(self).add is Replay.add and "add" not in vars(self):
            self._keep(steps)
            return
        size, masks = len(steps.record), _masks_of(steps)
        columns = (np.broadcast_to(x, size).tolist() for x in steps._replace(**_NOT_NUMBERS))
        for i, (*fields, mask) in enumerate(zip(*columns, split_masks(masks, size), strict=True)):
            records = {name: getattr(steps, name)[i : i + 1] for name in RECORDS}
            self.add(Experience(*fields)._replace(next_mask=mask, **records))

    def _keep(self, steps: Experience) -> None:
        columns, masks = self.columns, _masks_of(steps)
        slots = columns["slot"], columns["next_slot"]
        self._pool.keep(steps.record, steps.next_record, steps.lane, *slots, self.added)
        size, first = len(steps.record), self.added % self.capacity
        rows: Any = slice(first, first + size)
        if first + size > self.capacity:
            rows = np.arange(first, first + size) % self.capacity
        for name in ("cell", "action", "reward", "next_cell", "terminated", "length"):
            columns[name][rows] = getattr(steps, name)
        columns["next_missing"][rows] = False if masks is None else ~allowed_by(masks)
        self.added += size

    def sample(self, size: int, rng: np.random.Generator) -> Transitions:
        return self.read(*self.draw(size, rng))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
        """The rows of a batch, and a weight from 0 to 1 for each, or else None."""
        rows = self.uniform_rows(size, rng)
        if self._rarity:
            rare = int(size * self._rare_share)
            rows[:rare] = self._rarity.rows(rare, rng, self.columns, self.added)
        return rows, None

    def feedback(self, rows: Tensor, errors: Tensor) -> None:
        """Called after an update with its errors, [H, B]."""

    def uniform_rows(self, size: int, rng: np.random.Generator) -> Array:
        return (rng.random(size) * len(self)).astype(np.int64)

    def read(self, rows: Any, weights: Any = None) -> Transitions:
        """The steps in these rows, as tensors."""
        found = self.gather(torch.as_tensor(rows).cpu().numpy(), self.encoder.inputs)
        if weights is not None:
            weights = torch.as_tensor(weights, dtype=torch.float32, device=self.encoder.device)
        return as_tensors(found, self.encoder.device)._replace(weights=weights)

    def gather(self, rows: Array, encode: Any) -> Transitions:
        """`read` in NumPy. `encode` turns records into inputs."""
        size, rows = len(rows), np.asarray(rows, np.int64)
        slots, whole, real, discounts, flags, masks = _gather(
            rows, float(self.discount), *map(self.columns.get, (*COLUMNS, "next_missing"))
        )
        both = encode(self._pool.records(slots))
        return Transitions(
            inputs=each(lambda x: x[:size], both),
            cells=whole[0],
            actions=whole[1],
            rewards=real[0],
            next_inputs=each(lambda x: x[size:], both),
            next_cells=whole[2],
            next_masks=masks,
            terminated=flags[0],
            stayed=flags[1],
            rows=rows,
            discounts=discounts,
            durations=real[1],
        )

    def records(self, rows: Any, of: str = "slot") -> Array:
        """The observations in these rows. With `next_slot`, those that followed them."""
        return self._pool.records(self.column(of)[rows])

    def masks(self, rows: Array) -> Array:
        """[B, A]: as the steps that led to these rows gave them. All false if none did."""
        slots = self.columns["slot"][rows]
        earlier = self._pool.arrivals[slots]
        is_known = self.columns["next_slot"][earlier] == slots
        return ~self.columns["next_missing"][earlier] & is_known[:, None]

    def recount(self, counts: CellCounts, latest: int) -> None:
        """Sort the stored steps into the counter's present cells, and count so many anew."""
        for start in range(0, len(self), CHUNK):
            rows = slice(start, start + CHUNK)
            for cell, slot in (("cell", "slot"), ("next_cell", "next_slot")):
                self.column(cell)[rows] = counts.cells((), self.records(rows, slot))
        counted = np.arange(self.added - min(latest, len(self)), self.added) % self.capacity
        counts.reset()
        counts.visit(self.columns["cell"][counted], self.columns["action"][counted])
        if self._rarity:
            self._rarity.forget()

    def column(self, name: str) -> Array:
        """A view of what is stored under a name of `COLUMNS`, for all rows in use."""
        return self.columns[name][: len(self)]

    def state_dict(self) -> dict[str, Any]:
        columns = {name: self.column(name) for name in self.columns}
        lanes = np.flatnonzero(self._pool.latest != NONE)
        slots, numbers = _renumber(columns["slot"], columns["next_slot"], self._pool.latest[lanes])
        columns["slot"], columns["next_slot"], latest = numbers
        return {
            "added": self.added,
            "observation": torch.from_numpy(self._pool.bytes.take(slots, axis=0)),
            "latest": dict(zip(lanes.tolist(), latest.tolist(), strict=True)),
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
        self.added = added
        for name, column in self.columns.items():
            column[: len(rows)] = state[name].cpu().numpy()[rows]
        uses = np.concatenate([self.column("slot"), self.column("next_slot")])
        self._pool.load(state["observation"].cpu().numpy(), state["latest"], uses)
        by_age = np.roll(np.arange(len(self)), -self.added)
        self._pool.arrivals[self.columns["next_slot"][by_age]] = by_age
        if self._rarity and state["rarity"] and state["capacity"] == self.capacity:
            self._rarity.load_state_dict(state["rarity"])
        elif self._rarity:
            self._rarity.forget()
        load_attributes(self, state["own"])


def _masks_of(steps: Experience) -> Mask:
    masks = steps.next_mask
    return masks if masks is None or isinstance(masks, Array) else stack_masks(masks)


@jit
def _gather(rows: Array, discount: float, *columns: Any) -> tuple[Array, ...]:
    """One pass, since a NumPy call for each column would take as long as the update."""
    slot, cell, action, reward, next_slot, next_cell, terminated, length, missing = columns
    size = len(rows)
    slots, whole = np.empty(2 * size, np.int64), np.empty((3, size), np.int64)
    real, discounts = np.empty((2, size)), np.empty(size, np.float32)
    flags, masks = np.empty((2, size), np.bool_), np.empty((size, missing.shape[1]), np.bool_)
    for i, row in enumerate(rows):
        if not -len(slot) <= row < len(slot):
            raise IndexError("Replay has no such row.")
        slots[i], slots[size + i] = slot[row], next_slot[row]
        whole[0, i], whole[1, i], whole[2, i] = cell[row], action[row], next_cell[row]
        duration, weight = 0.0, 1.0
        for _ in range(length[row]):
            duration, weight = duration + weight, weight * discount
        real[0, i], real[1, i] = reward[row], duration
        discounts[i] = 0.0 if terminated[row] else weight
        flags[0, i], flags[1, i] = terminated[row], slot[row] == next_slot[row]
        for a in range(missing.shape[1]):
            masks[i, a] = not missing[row, a]
    return slots, whole, real, discounts, flags, masks


def _renumber(*lists: Array) -> tuple[Array, Sequence[Array]]:
    """The slots in use, by first mention, and the lists in those numbers.

    So a saved replay does not depend on which slots happened to be free.
    """
    slots, first, inverse = np.unique(np.concatenate(lists), return_index=True, return_inverse=True)
    order = np.argsort(first)
    numbers = np.argsort(order)[inverse]
    return slots[order], np.split(numbers, np.cumsum([len(x) for x in lists[:-1]]))
