"""How actions map to the columns of the heads.

Joint heads have a column for each action. Heads by entry have one for each value of each entry,
end to end, so their size is the sum of the entries' and not the product. An action is then a
column in each entry's block, and its gap to the best action is the sum of those columns' gaps.
Either way, the largest value of all columns is that of the best action.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.envs import batches
from olq_torch.envs.mask_sources import by_env
from olq_torch.envs.masks import is_joint, multiply_out
from olq_torch.envs.spaces import Space
from olq_torch.envs.tensors import TensorIndexer, stacked


class Blocks:
    """The sizes of the blocks of columns. Joint heads have one."""

    def __init__(self, sizes: Sequence[int], by_entry: bool) -> None:
        self.sizes = list(sizes) if by_entry else [math.prod(sizes)]
        self.count, self.width = len(self.sizes), sum(self.sizes)
        self._runs = [(len(list(run)), size) for size, run in itertools.groupby(self.sizes)]

    def map(self, function: Callable[..., Tensor], x: Tensor, *each: Tensor) -> Tensor:
        """`function` on each block of `x`, [A, B], and on its rows of the others, [K, B].

        It gets [..., L, B] and [..., 1, B], and must keep all the axes.
        """
        if self.count == 1:
            return function(x, *each)
        found, column, block = [], 0, 0
        for count, size in self._runs:
            run = x[column : column + count * size].unflatten(0, (count, size))
            rows = [y[block : block + count, None] for y in each]
            found.append(function(run, *rows).flatten(0, 1))
            column, block = column + count * size, block + count
        return torch.cat(found)

    def gaps(self, x: Tensor) -> Tensor:
        """[A, B]: how far each value is below the best of its block."""
        return self.map(lambda y: y.amax(-2, keepdim=True) - y, x)

    def best(self, x: Tensor) -> Tensor:
        """[K, B]: the place of the best value in each block."""
        return self.map(lambda y: y.argmax(-2, keepdim=True), x)


class Actions(nn.Module):
    """Between an environment's actions and columns: [N] for joint heads, or [N, K] by entry."""

    starts: Tensor  # [K]: each block's first column

    def __init__(self, space: Space, levels: int, by_entry: bool) -> None:
        super().__init__()
        self.on_device = TensorIndexer(space, levels)
        self.on_host = self.on_device.host
        self.blocks = Blocks(self.on_host.sizes, by_entry)
        limits.check_actions(self.blocks.width)
        self.is_joint, self.width = self.blocks.count == 1, self.blocks.width
        self._starts = np.cumsum([0, *self.blocks.sizes[:-1]])
        self.register_buffer("starts", torch.tensor(self._starts), persistent=False)

    def columns(self, actions: batches.Batch) -> Any:
        if batches.holds_tensors(actions):
            if self.is_joint:
                return self.on_device.indices(stacked(actions))
            return self.on_device.digits(stacked(actions)) + self.starts
        if self.is_joint:
            return self.on_host.indices(actions)
        return self.on_host.digits(actions) + self._starts

    def elements(self, places: Tensor, as_tensors: bool) -> batches.Batch:
        """The actions that take these places, [K, N], in the blocks."""
        indexer: Any = self.on_device if as_tensors else self.on_host
        found = places if as_tensors else places.cpu().numpy()
        actions = indexer.elements(found[0]) if self.is_joint else indexer.from_digits(found.T)
        return by_env(actions) if as_tensors else actions

    def masks(self, given: Any) -> Tensor:
        """[N, columns], from masks of whole actions or of entries."""
        masks = torch.as_tensor(given, dtype=torch.bool, device=self.starts.device)
        if self.is_joint:
            return self.on_device.joint(masks)
        by_entry = self.on_device.entry_masks(masks)
        if is_joint(masks, self.on_host) and not multiply_out(by_entry, self.on_host).equal(masks):
            raise InputError(
                "This agent chooses each entry of an action on its own, but the mask ties them "
                "together. Set agent.by_entry = false."
            )
        return by_entry


def pick(q: Tensor, actions: Tensor) -> Tensor:
    """[H, B]: from values [H, A, B], those of the actions, [B] or [B, K]."""
    if actions.ndim == 1:
        return q.gather(1, actions.expand(len(q), 1, -1)).squeeze(1)
    total = q.gather(1, actions.T.expand(len(q), -1, -1)).sum(1)
    return total - (actions.shape[1] - 1) * q.amax(1)


def as_rows(actions: Tensor) -> Tensor:
    """[B, K], where K is 1 for joint heads."""
    return actions if actions.ndim == 2 else actions[:, None]
