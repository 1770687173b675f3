"""Actions, masks and batches as tensors, with nothing read by the host."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.batches import Batch, Nested
from olq_torch.envs.masks import entry_flags, is_joint, joint_masks, multiply_out
from olq_torch.envs.spaces import Indexer, Space, entry_keys, is_float, leaves, parts


class TensorIndexer(nn.Module):
    """`Indexer` for tensors. A batch of Dict or Tuple elements is a dict or tuple of tensors.

    It checks no element, since that would be a read by the host.
    """

    starts: Tensor  # [K]
    sizes: Tensor
    strides: Tensor | None  # None if the elements are too many to number
    levels: Tensor  # as in `Indexer`

    def __init__(self, space: Space, levels: int | None = None) -> None:
        super().__init__()
        self.host = host = Indexer(space, levels)
        is_wide = any(leaf.dtype == np.float64 for leaf in leaves(space))
        self.register_buffer("starts", torch.tensor(host.starts))
        self.register_buffer("sizes", torch.tensor(host.sizes))
        self.register_buffer("strides", torch.tensor(host.strides) if host.size < 2**63 else None)
        self.register_buffer(
            "levels", torch.tensor(host.levels if is_wide else np.float32(host.levels))
        )
        # For each leaf: its shape, its type, its entries and, for floats, its rows of `levels`.
        self._leaves: list[tuple[Any, torch.dtype, slice, slice | None]] = []
        end = 0
        for leaf in leaves(space):
            start, end = end, end + math.prod(leaf.shape or ())
            rows = slice(*np.searchsorted(host.floats, [start, end]).tolist())
            dtype = getattr(torch, np.dtype(leaf.dtype).name)
            self._leaves.append(
                (leaf.shape, dtype, slice(start, end), rows if is_float(leaf) else None)
            )

    def numbers(self, elements: Any) -> Tensor:
        """[B, K]: the entries as they are."""
        return torch.cat(self._columns(elements), 1)

    def digits(self, elements: Any) -> Tensor:
        """[B, K]."""
        found = []
        for x, (_, _, entries, rows) in zip(self._columns(elements), self._leaves, strict=True):
            if rows is None:
                found.append(x.long() - self.starts[entries])
            else:
                found.append((x[:, :, None] - self.levels[rows]).abs().argmin(2))
        return torch.cat(found, 1)

    def from_digits(self, digits: Tensor) -> Any:
        found = []
        for shape, dtype, entries, rows in self._leaves:
            own = digits[:, entries]
            x = own + self.starts[entries] if rows is None else self.levels[rows].T.gather(0, own)
            found.append(x.reshape(-1, *shape).to(dtype))
        return _in_form(self.host.space, iter(found))

    def indices(self, elements: Any) -> Tensor:
        return (self.digits(elements) * self._strides()).sum(1)

    def elements(self, indices: Tensor) -> Any:
        return self.from_digits(self.digits_of(indices))

    def digits_of(self, indices: Tensor) -> Tensor:
        return indices[:, None] // self._strides() % self.sizes

    def allowed(self, mask: Tensor, is_chained: bool = False) -> Tensor:
        """`read_masks` for a tensor, which is joint or by entry.

        Where the two are equally long it is joint, unless `is_chained`.
        """
        host, widths = self.host, [width for width in self.host.mask_sizes if width]
        known = dict.fromkeys([host.size] * (not host.floats) + [sum(widths)])
        if mask.ndim != 2 or mask.shape[1] not in known:
            shapes = " or ".join(f"[B, {width}]" for width in known)
            raise InputError(f"The mask must have the shape {shapes}, not {list(mask.shape)}.")
        mask = mask != 0
        if is_joint(mask, host) and not (is_chained and len(known) == 1):
            return mask
        # As in Gymnasium, an entry that allows nothing takes its first value.
        pieces = [(x[:, :1] | ~x.any(1, keepdim=True), x[:, 1:]) for x in mask.split(widths, 1)]
        filled = torch.cat([x for piece in pieces for x in piece], 1) & mask.any(1, keepdim=True)
        return filled if host.keeps_entry_masks else multiply_out(filled, host)

    def joint(self, masks: Tensor) -> Tensor:
        """[B, A], from checked masks of either form."""
        return joint_masks(masks, self.host)

    def entry_masks(self, masks: Tensor) -> Tensor:
        """[B, sum of sizes], from checked masks of either form. Float entries have columns here.

        From a joint mask it is the values that some allowed action has, which may allow more.
        """
        sizes = self.host.sizes
        if not is_joint(masks, self.host):
            return torch.cat(list(entry_flags(masks, self.host)), 1)
        shapes = [(math.prod(sizes[:k]), n, math.prod(sizes[k + 1 :])) for k, n in enumerate(sizes)]
        return torch.cat([masks.reshape(-1, *shape).any(3).any(1) for shape in shapes], 1)

    def best(self, values: Tensor, masks: Tensor | None, by_entry: bool) -> Any:
        """The allowed elements of most value. `values` are [B, A], or [B, sum of sizes] to add."""
        sizes = list(self.host.sizes)
        if by_entry and (masks is None or not is_joint(masks, self.host)):
            values = _masked(values, None if masks is None else self.entry_masks(masks))
            return self.from_digits(torch.stack([x.argmax(1) for x in values.split(sizes, 1)], 1))
        if by_entry:  # a joint mask can tie entries together, so their sums must be compared
            values, *others = values.split(sizes, 1)
            for x in others:
                values = (values[:, :, None] + x[:, None]).flatten(1)
        return self.elements(
            _masked(values, None if masks is None else self.joint(masks)).argmax(1)
        )

    def _columns(self, elements: Any) -> list[Tensor]:
        pieces = map(torch.as_tensor, parts(self.host.space, elements))
        return [x.unsqueeze(-1).flatten(1).to(self.starts.device) for x in pieces]

    def _strides(self) -> Tensor:
        if self.strides is None:
            raise InputError(f"{brief(self.host.space)} has too many elements to number them.")
        return self.strides


def _masked(values: Tensor, masks: Tensor | None) -> Tensor:
    """An allowed action must win even if its value is −inf."""
    if masks is None:
        return values
    return values.clamp(min=torch.finfo(values.dtype).min).masked_fill(~masks, -math.inf)


def widest_float(device: torch.device) -> torch.dtype:
    """The type of raw rewards, whose differences may be small beside their size."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def map_leaves(change: Any, first: Any, *others: Any) -> Any:
    """`change` on each leaf of dicts, tuples and `Nested` batches, which keep their form."""
    if type(first) is Nested:
        return Nested(map_leaves(change, first.entries, *(x.entries for x in others)))
    if isinstance(first, dict):
        return {key: map_leaves(change, first[key], *(x[key] for x in others)) for key in first}
    if isinstance(first, tuple):
        return tuple([map_leaves(change, *leaf) for leaf in zip(first, *others, strict=True)])
    return change(first, *others)


def stacked(batch: Batch) -> Any:
    """As a vector environment takes it: with a dict or a tuple for each `Nested`."""
    if not isinstance(batch, Nested):
        return batch
    entries = batch.entries
    return (
        {k: stacked(x) for k, x in entries.items()}
        if isinstance(entries, dict)
        else tuple(map(stacked, entries))
    )


def flatten(data: Any) -> list[Any]:
    """The leaves of dicts, tuples and lists, in order."""
    if not isinstance(data, (dict, tuple, list)):
        return [data]
    found = []
    for part in data.values() if isinstance(data, dict) else data:
        found += flatten(part) if isinstance(part, (dict, tuple, list)) else [part]
    return found


def tensors_in(data: Any) -> list[Tensor]:
    return [x for x in flatten(data) if isinstance(x, Tensor)]


def _in_form(space: Any, entries: Iterator[Tensor]) -> Any:
    """A batch of elements, from a batch for each leaf."""
    if isinstance(space, spaces.Dict):
        return {key: _in_form(space[key], entries) for key in entry_keys(space)}
    if isinstance(space, spaces.Tuple):
        return tuple(_in_form(part, entries) for part in space)
    return next(entries)
