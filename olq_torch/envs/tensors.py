"""Actions, masks and batches as tensors, with nothing read by the host."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.envs.batches import Batch, Nested
from olq_torch.envs.spaces import Space, digit_ranges, entry_keys, leaves, parts


class TensorIndexer(nn.Module):
    """`Indexer` for tensors. A batch of Dict or Tuple elements is a dict or tuple of tensors."""

    starts: Tensor  # [digits]: of the numbers in an element
    sizes: Tensor
    strides: Tensor

    def __init__(self, space: Space) -> None:
        super().__init__()
        digits = [digit for leaf in leaves(space) for digit in digit_ranges(leaf)]
        self._space, self._sizes = space, list(map(len, digits))
        strides = [math.prod(self._sizes[i + 1 :]) for i in range(len(digits))]
        self.register_buffer("starts", torch.tensor([digit.start for digit in digits]))
        self.register_buffer("sizes", torch.tensor(self._sizes))
        self.register_buffer("strides", torch.tensor(strides))

    def numbers(self, elements: Any) -> Tensor:
        """[B, digits]."""
        pieces = map(torch.as_tensor, parts(self._space, elements))
        return torch.cat([x.unsqueeze(-1).flatten(1) for x in pieces], 1).to(self.starts.device)

    def indices(self, elements: Any) -> Tensor:
        return ((self.numbers(elements).long() - self.starts) * self.strides).sum(1)

    def elements(self, indices: Tensor) -> Any:
        return _in_form(self._space, iter((self._digits(indices) + self.starts).unbind(1)))

    def allowed(self, mask: Tensor, is_chained: bool = False) -> Tensor:
        """[B, A], from a mask that is that already, or that has the entries' masks end to end.

        Where the two are equally long it is the first, unless `is_chained`.
        """
        widths = math.prod(self._sizes), sum(self._sizes)
        if mask.ndim != 2 or mask.shape[1] not in widths:
            shapes = " or ".join(f"[B, {width}]" for width in dict.fromkeys(widths))
            raise InputError(f"The mask must have the shape {shapes}, not {list(mask.shape)}.")
        mask = mask != 0
        if mask.shape[1] == widths[0] and not (is_chained and widths[0] == widths[1]):
            return mask
        # As in Gymnasium, an entry that allows nothing takes its first value.
        filled = [
            torch.cat([x[:, :1] | ~x.any(1, keepdim=True), x[:, 1:]], 1)
            for x in mask.split(self._sizes, 1)
        ]
        places = self._digits(torch.arange(widths[0], device=self.sizes.device))
        columns = places + self.sizes.cumsum(0) - self.sizes
        return torch.cat(filled, 1)[:, columns].all(2) & mask.any(1, keepdim=True)

    def _digits(self, indices: Tensor) -> Tensor:
        return indices[:, None] // self.strides % self.sizes


def widest_float(device: torch.device) -> torch.dtype:
    """The type of raw rewards, whose differences may be small beside their size."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def map_leaves(change: Any, first: Any, *others: Any) -> Any:
    """`change` on each leaf of dicts, tuples and `Nested` batches, which keep their form."""
    if isinstance(first, Nested):
        return Nested(map_leaves(change, first.entries, *(x.entries for x in others)))
    if isinstance(first, dict):
        return {key: map_leaves(change, first[key], *(x[key] for x in others)) for key in first}
    if isinstance(first, tuple):
        return tuple(map_leaves(change, *leaf) for leaf in zip(first, *others, strict=True))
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


def tensors_in(data: Any) -> Iterator[Tensor]:
    if isinstance(data, Tensor):
        yield data
    elif isinstance(data, dict | tuple | list):
        for part in data.values() if isinstance(data, dict) else data:
            yield from tensors_in(part)


def _in_form(space: Any, entries: Iterator[Tensor]) -> Any:
    """A batch of elements, from a column [B] for each of their numbers."""
    if isinstance(space, spaces.Dict):
        return {key: _in_form(space[key], entries) for key in entry_keys(space)}
    if isinstance(space, spaces.Tuple):
        return tuple(_in_form(part, entries) for part in space)
    columns = torch.stack([next(entries) for _ in range(math.prod(space.shape))], 1)
    return columns.reshape(-1, *space.shape).to(getattr(torch, np.dtype(space.dtype).name))
