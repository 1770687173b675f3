"""Replay: a ring of steps, and a ring of their observations, each held once.

Counts are read, and several steps are joined, when a batch is drawn.
"""

import copy
import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.deep.actions import as_rows
from olq_torch.deep.attributes import load_attributes, save_attributes
from olq_torch.deep.counts import CellCounts
from olq_torch.deep.encoder import Encoder, Inputs, Records, side_by_side
from olq_torch.deep.rarity import Rarity
from olq_torch.envs.tensors import map_leaves, widest_float

STEP_BYTES = 64  # of a step's columns, with its observations' cells
LARGE_RECORD = 256  # bytes. Smaller observations get room for two in every step.
NEVER = -(2**60)  # the number of a step or a frame that does not exist


class Experience(NamedTuple):
    """One vector step, as replay takes it. Each field has an entry for each of N environments."""

    record: Records
    cell: Any
    mask: Tensor | None  # [N, A]
    action: Tensor  # [N], or by entry [N, K]
    reward: Tensor
    next_record: Records
    next_cell: Any
    next_mask: Tensor | None
    terminated: Tensor
    truncated: Tensor
    env: Tensor  # which environment. None is in it twice.
    is_step: Tensor | None = None  # false where an environment only restarted
    duration: Tensor | None = None


class Transitions(NamedTuple):
    """B replayed transitions, each of one step or several."""

    inputs: Inputs
    cells: Tensor
    masks: Tensor | None  # [B, A]
    actions: Tensor
    rewards: Tensor  # in the environment's unit; of several steps, their discounted sum
    durations: Tensor  # the discounted time that each reward is the sum over
    next_inputs: Inputs
    next_cells: Tensor
    next_masks: Tensor | None
    terminated: Tensor
    discounts: Tensor  # each one's weight of what follows it: 0 after termination
    rows: Tensor  # where replay keeps them
    weights: Tensor | None = None


class Replay(nn.Module):
    """The last `capacity` steps. To draw them in another way, override `draw` and `feedback`.

    Tensors and plain data that a subclass keeps as attributes are saved with the agent.
    """

    # For each step, by its number modulo `capacity`
    action: Tensor
    reward: Tensor
    duration: Tensor
    terminated: Tensor
    is_step: Tensor
    frame: Tensor  # the number of its observation
    next_frame: Tensor
    following: Tensor  # the row of its episode's next step, or else its own
    # For each observation, by its number modulo `frames`
    cell: Tensor
    mask: Tensor
    # For each environment
    latest_step: Tensor  # NEVER once its episode has ended
    latest_frame: Tensor
    totals: Tensor  # steps and observations ever added

    def __init__(self, encoder: Encoder, actions: int, capacity: int) -> None:
        super().__init__()
        size = capacity * (encoder.record_bytes + STEP_BYTES + actions)
        advice = "Lower agent.replay_size."
        if actions > encoder.record_bytes + STEP_BYTES:
            advice = (
                f"The cause is {actions:,} values of actions. Narrow them, or make them floats."
            )
        limits.check_bytes("Replay", size, limits.TABLE_BYTES, advice)
        self.encoder, self.capacity, self.added = encoder, capacity, 0
        self.has_masks = self.has_blanks = self.is_timed = False
        # An episode's first step needs two frames. If large ones run out, the oldest steps expire.
        self._reach = capacity // 16 + 64  # how far back a step may share a frame
        self._may_expire = encoder.record_bytes > LARGE_RECORD
        self.frames = capacity + (capacity // 16 if self._may_expire else capacity) + self._reach
        self._rare_share = 0.0
        self._rarity: Rarity | None = None

        def empty(name: str, dtype: torch.dtype, *shape: int) -> str:
            table = torch.empty(shape, dtype=dtype, device=encoder.device)  # untouched, it is free
            self.register_buffer(name, table, persistent=False)
            return name

        kinds = dict.fromkeys(("action", "frame", "next_frame", "following"), torch.long)
        kinds |= {"reward": widest_float(encoder.device), "duration": torch.float32}
        kinds |= dict.fromkeys(("terminated", "is_step"), torch.bool)
        self._by_step = [empty(name, dtype, capacity) for name, dtype in kinds.items()]
        self._records = [
            empty(f"record_{i}", field.dtype, self.frames, *field.stored_shape)
            for i, field in enumerate(encoder.fields)
        ]
        empty("cell", torch.long, self.frames)
        empty("mask", torch.bool, self.frames, actions)
        for name, size in (("latest_step", 0), ("latest_frame", 0), ("totals", 2)):
            getattr(self, empty(name, torch.long, size)).zero_()
        self._inherited = {*vars(self), "_inherited"}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def column(self, name: str) -> Tensor:
        """A view of `action`, `reward`, `duration` or `terminated`, for all rows in use."""
        return getattr(self, name)[: len(self)]

    # Adding

    def count(self, steps: int) -> None:
        """Call before each `add`. It is the host's part, so that `add` can be compiled."""
        vars(self)["added"] += steps  # a module is slow to set an attribute

    def reserve(self, envs: int) -> None:
        if (more := envs - len(self.latest_step)) > 0:
            self.latest_step = nn.functional.pad(self.latest_step, (0, more), value=NEVER)
            self.latest_frame = nn.functional.pad(self.latest_frame, (0, more), value=NEVER)

    def keep_entries(self, entries: int) -> None:
        """Before any step is added: have a column for each entry of an action."""
        self.action = self.action.new_empty(self.capacity, entries)

    def keep_newest(self, steps: int) -> None:
        Replay.load_state_dict(self, copy.deepcopy(Replay.state_dict(self)), most=steps)

    def keep_masks(self) -> None:
        """From now on. The steps so far had all actions."""
        self.mask[: 2 * self.added] = True
        self.has_masks = True

    def add(self, steps: Experience) -> Tensor:
        """Keep a vector step, in place of the oldest if need be. Returns its rows, [N]."""
        size, (added, frames_added) = len(steps.action), self.totals.unbind()
        numbers = added + torch.arange(size, device=added.device)
        rows = numbers % self.capacity
        before, latest = self.latest_step[steps.env], self.latest_frame[steps.env]

        # A step that begins where its environment's last one ended shares that frame.
        shares = (frames_added - latest <= self._reach - 2 * size) & same(
            self._records_at(latest % self.frames), steps.record
        )
        ends = frames_added + torch.where(shares, 1, 2).cumsum(0)
        frame, next_frame = torch.where(shares, latest, ends - 2), ends - 1
        places = torch.cat([frame, next_frame]) % self.frames
        for name, *pair in zip(self._records, steps.record, steps.next_record, strict=True):
            getattr(self, name).index_put_((places,), torch.cat(pair))
        self.cell.index_put_((places,), torch.cat([steps.cell, steps.next_cell]))
        if steps.mask is not None and steps.next_mask is not None:
            own = steps.mask & (self.mask[places[:size]] | ~shares[:, None])
            self.mask.index_put_((places,), torch.cat([own, steps.next_mask]))

        is_step = torch.ones_like(shares) if steps.is_step is None else steps.is_step
        duration = (
            torch.ones(size, device=rows.device) if steps.duration is None else steps.duration
        )
        columns = steps.action, frame, next_frame, rows, steps.reward, duration, steps.terminated
        for name, values in zip(self._by_step, (*columns, is_step), strict=True):
            getattr(self, name).index_put_((rows,), values)
        goes_on = shares & is_step & (added - before <= self.capacity - size)
        self.following.index_put_((torch.where(goes_on, before % self.capacity, rows),), rows)
        is_over = steps.terminated | steps.truncated | ~is_step
        self.latest_step.index_put_((steps.env,), numbers.masked_fill(is_over, NEVER))
        self.latest_frame.index_put_((steps.env,), next_frame)
        self.totals.copy_(torch.stack([added + size, ends[-1]]))
        return rows

    # Drawing

    def favour_rare_pairs(self, share: float, counts: CellCounts) -> None:
        """Have the built-in `draw` take this share of a batch with chances of about 1/n(s, a)."""
        self._rare_share, self._rarity = share, Rarity(counts, self.capacity)

    def sample(self, size: int, rng: torch.Generator) -> Transitions:
        return self.read(*self.draw(size, rng))

    def draw(self, size: int, rng: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """The rows of a batch, and a weight from 0 to 1 for each, or else None."""
        if self._rarity is None:
            return self.uniform_rows(size, rng), None
        rare = int(size * self._rare_share)
        found = self._rarity.draw(rare, rng, self.added, self.pairs)
        return torch.cat([found, self.uniform_rows(size - rare, rng)]), None

    def feedback(self, rows: Tensor, errors: Tensor) -> None:
        """Called after an update with its TD errors, [H, B]."""

    def uniform_rows(self, size: int, rng: torch.Generator) -> Tensor:
        return torch.randint(len(self), (size,), generator=rng, device=self.encoder.device)

    def newest_rows(self, steps: int) -> Tensor:
        """Those of the last so many steps, or of as many as there are, oldest first."""
        first = self.added - min(steps, len(self))
        return torch.arange(first, self.added, device=self.totals.device) % self.capacity

    # Reading

    def read(
        self,
        rows: Any,
        weights: Tensor | None = None,
        steps: int = 1,
        discount: Any = 1.0,
        time_unit: Tensor | None = None,
    ) -> Transitions:
        """The transitions that begin in these rows, each of up to `steps` steps of its episode.

        `discount` is for a duration of `time_unit`, or else of 1.
        """

        def after(time: Tensor) -> Tensor:
            return discount ** (time if time_unit is None else time / time_unit)

        rows = last = self._unexpired(torch.as_tensor(rows, device=self.totals.device))
        rewards, durations = self.reward.take(rows), self.duration.take(rows)
        discounts = after(durations)
        for _ in range(steps - 1):
            following = self.following.take(last)
            has_more, duration = following != last, self.duration.take(following)
            weight, last = discounts * has_more, following
            rewards = rewards + weight * self.reward.take(last)
            durations = torch.addcmul(durations, weight, duration)
            discounts = discounts * after(duration * has_more)
        if self.has_blanks:
            weights = self.is_step.take(rows) * (1.0 if weights is None else weights)
        size, actions = len(rows), self.action.index_select(0, rows)
        terminated = self.terminated.take(last)
        places = torch.cat([self.frame.take(rows), self.next_frame.take(last)]) % self.frames
        inputs, cells = self.encoder.inputs(self._records_at(places)), self.cell.take(places)
        masks = self.mask.index_select(0, places) if self.has_masks else None
        return Transitions(
            inputs=map_leaves(lambda x: x[:size], inputs),
            cells=cells[:size],
            masks=None if masks is None else masks[:size].scatter(1, as_rows(actions), True),
            actions=actions,
            rewards=rewards,
            durations=durations,
            next_inputs=map_leaves(lambda x: x[size:], inputs),
            next_cells=cells[size:],
            next_masks=None if masks is None else masks[size:],
            terminated=terminated,
            discounts=discounts.masked_fill(terminated, 0),
            rows=rows,
            weights=weights,
        )

    def places(self, rows: Tensor, of: str = "frame") -> Tensor:
        """Where these rows' observations are. With `next_frame`, those that followed them."""
        return getattr(self, of).take(self._unexpired(rows)) % self.frames

    def records(self, rows: Tensor, of: str = "frame") -> Records:
        return self._records_at(self.places(rows, of))

    def pairs(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The cells and the actions of these rows."""
        return self.cell.take(self.places(rows)), self.action[self._unexpired(rows)]

    def relabel(self, table: Tensor, label: Any) -> None:
        """Set `cell` or `mask` anew for all observations, by a function of their records."""
        for rows in self.newest_rows(len(self)).split(2**16) if len(self) else ():
            for of in ("frame", "next_frame"):
                table[self.places(rows, of)] = label(self.records(rows, of))
        if self._rarity is not None:
            self._rarity.forget()

    def _records_at(self, places: Tensor) -> Records:
        return [getattr(self, name).index_select(0, places) for name in self._records]

    def _unexpired(self, rows: Tensor) -> Tensor:
        """`rows`, with a recent step in place of each whose observation has been overwritten."""
        if not self._may_expire:
            return rows
        added, frames_added = self.totals.unbind()
        recent = (added - 1 - rows % max(self.capacity // 2, 1)) % self.capacity
        return torch.where(self.frame.take(rows) < frames_added - self.frames, recent, rows)

    # Saving

    def state_dict(self) -> dict[str, Any]:  # type: ignore[override]
        """The part in use. On the CPU it shares replay's memory."""
        frames = min(int(self.totals[1]), self.frames)
        sizes = dict.fromkeys(self._by_step, len(self))
        sizes |= dict.fromkeys((*self._records, "cell", *["mask"] * self.has_masks), frames)
        sizes |= dict.fromkeys(("latest_step", "latest_frame", "totals"), sys.maxsize)
        # By way of NumPy, a slice gets a storage of its own size. Else all of it would be saved.
        tables = {k: torch.from_numpy(getattr(self, k)[:n].cpu().numpy()) for k, n in sizes.items()}
        return tables | {
            "has_blanks": self.has_blanks,
            "is_timed": self.is_timed,
            "rarity": None if self._rarity is None else self._rarity.state_dict(),
            "own": save_attributes(self, skip=self._inherited),
            "registered": super().state_dict(),  # a subclass's buffers and modules
        }

    def load_state_dict(self, state: dict[str, Any], most: int = sys.maxsize) -> None:  # type: ignore[override]
        """It keeps the newest steps that fit, and at `most` so many."""
        device, (added, frames_added) = self.totals.device, state["totals"].tolist()
        rows, frames = len(state["action"]), len(state["cell"])
        kept, kept_frames = min(rows, self.capacity, most), min(frames, self.frames)
        first = 0 if kept == rows == min(added, self.capacity) else added - kept  # the new step 0
        old = torch.arange(added - kept, added)
        self.has_masks, self.added = "mask" in state, added - first
        self.has_blanks, self.is_timed = state["has_blanks"], state["is_timed"]
        new_rows = torch.zeros(rows, dtype=torch.long)
        new_rows[old % rows] = (old - first) % self.capacity
        moved = state | {"following": new_rows[state["following"]]}
        for name in self._by_step:
            _place(getattr(self, name), old - first, moved[name], old)
        old = torch.arange(frames_added - kept_frames, frames_added)
        for name in (*self._records, "cell", *["mask"] * self.has_masks):
            _place(getattr(self, name), old, state[name], old)
        self.latest_step = torch.where(
            state["latest_step"] >= first, state["latest_step"] - first, NEVER
        ).to(device)
        self.latest_frame = state["latest_frame"].to(device, copy=True)
        self.totals.copy_(torch.tensor([self.added, frames_added]))
        if self._rarity is not None:
            self._rarity.load_state_dict(None if first else state["rarity"])
        load_attributes(self, state["own"])
        super().load_state_dict(state["registered"], strict=False)


def same(first: Records, second: Records) -> Tensor:
    """[B]: whether two batches have the same observation."""
    equal = [(x == y).reshape(len(x), -1) for x, y in zip(first, second, strict=True)]
    return side_by_side(equal).all(1)


def _place(ring: Tensor, numbers: Tensor, saved: Tensor, saved_numbers: Tensor) -> None:
    """In pieces, so that a large replay is not held a third time."""
    for to, source in zip(numbers.split(2**14), saved_numbers.split(2**14), strict=True):
        if len(to):
            ring[(to % len(ring)).to(ring.device)] = saved[source % len(saved)].to(ring)
