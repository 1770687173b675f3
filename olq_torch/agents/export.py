"""The greedy policy as a module from raw observations to actions, for `torch.export`."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.envs.spaces import Indexer, Space, digit_ranges, entry_keys, leaves, parts


class ExportedPolicy(nn.Module):
    """`policy(observations, mask)` gives an action for each of a batch, as a vector takes them.

    The mask is [B, A], or the masks of an action's entries end to end. Where those are equally
    long it is the first. A NaN or an infinity, or a mask that allows nothing, raises an error.
    """

    entries: Tensor  # [A, entries]: the numbers in each action
    columns: Tensor  # [A, entries]: where the entries' masks have each of them

    def __init__(self, values: nn.Module, action_space: Space, needs_mask: bool) -> None:
        """`values` maps raw observations [B, …] to action values [B, A]."""
        super().__init__()
        self.values, self.needs_mask, self._space = values, needs_mask, action_space
        digits = _digits(action_space)
        self._sizes = list(map(len, digits))
        places = torch.tensor(list(itertools.product(*map(range, self._sizes))))
        self.register_buffer("entries", places + torch.tensor([x.start for x in digits]))
        self.register_buffer("columns", places + torch.tensor([0, *self._sizes[:-1]]).cumsum(0))
        self.training = False

    def forward(self, observations: Any, mask: Tensor | None = None) -> Any:
        for numbers in _tensors_in(observations):
            _require(numbers.isfinite(), "An observation holds a NaN or an infinity.")
        values = self.values(observations)
        _require(~values.isnan(), "The action values hold a NaN.")
        if mask is not None:
            allowed = self._allowed(torch.as_tensor(mask) != 0)
            _require(allowed.any(1), "A mask allows no action.")
            # An allowed action must win even if its value is −inf.
            values = values.clamp(min=torch.finfo(values.dtype).min).masked_fill(
                ~allowed, -math.inf
            )
        elif self.needs_mask:
            raise InputError("This agent learned with masks, so call policy(observations, mask).")
        return _in_form(self._space, iter(self.entries[values.argmax(1)].unbind(1)))

    def _allowed(self, mask: Tensor) -> Tensor:
        """[B, A]."""
        widths = len(self.entries), sum(self._sizes)
        if mask.ndim != 2 or mask.shape[1] not in widths:
            shapes = " or ".join(f"[B, {width}]" for width in dict.fromkeys(widths))
            raise InputError(f"The mask must have the shape {shapes}, not {list(mask.shape)}.")
        if mask.shape[1] == widths[0]:
            return mask
        # As in Gymnasium, an entry that allows nothing takes its first value.
        filled = [
            torch.cat([x[:, :1] | ~x.any(1, keepdim=True), x[:, 1:]], 1)
            for x in mask.split(self._sizes, 1)
        ]
        return torch.cat(filled, 1)[:, self.columns].all(2) & mask.any(1, keepdim=True)


class TableValues(nn.Module):
    """From raw observations to the rows of a table, which ranks each state's actions."""

    ranks: Tensor  # [S, A]
    starts: Tensor  # [digits]: of the numbers in an observation
    sizes: Tensor
    strides: Tensor

    def __init__(self, observation_space: Space, order: np.ndarray) -> None:
        """`order` is [S, A]: each state's actions, the best first."""
        super().__init__()
        self._space, sizes = observation_space, Indexer(observation_space).sizes
        self.register_buffer("ranks", -torch.tensor(order.argsort(axis=1), dtype=torch.float32))
        self.register_buffer("starts", torch.tensor([x.start for x in _digits(observation_space)]))
        self.register_buffer("sizes", torch.tensor(sizes))
        strides = [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]
        self.register_buffer("strides", torch.tensor(strides))
        self.training = False

    def forward(self, observations: Any) -> Tensor:
        pieces = map(torch.as_tensor, parts(self._space, observations))
        numbers = torch.cat([x.unsqueeze(-1).flatten(1) for x in pieces], 1)
        digits = numbers.long() - self.starts
        is_state = (numbers == numbers.long()) & (digits >= 0) & (digits < self.sizes)
        _require(is_state, "An observation is not in the observation space.")
        return self.ranks[(digits * self.strides).sum(1)]


def _require(holds: Tensor, message: str) -> None:
    """A check that `torch.export` keeps in the program."""
    torch._assert_async(holds.all(), message)


def _digits(space: Space) -> list[range]:
    return [digit for leaf in leaves(space) for digit in digit_ranges(leaf)]


def _tensors_in(observations: Any) -> Iterator[Tensor]:
    if isinstance(observations, Tensor):
        yield observations
    elif isinstance(observations, dict | tuple | list):
        for part in observations.values() if isinstance(observations, dict) else observations:
            yield from _tensors_in(part)


def _in_form(space: Any, entries: Iterator[Tensor]) -> Any:
    """A batch of actions, from a column [B] for each of their numbers."""
    if isinstance(space, spaces.Dict):
        return {key: _in_form(space[key], entries) for key in entry_keys(space)}
    if isinstance(space, spaces.Tuple):
        return tuple(_in_form(part, entries) for part in space)
    columns = torch.stack([next(entries) for _ in range(math.prod(space.shape))], 1)
    return columns.reshape(-1, *space.shape).to(getattr(torch, np.dtype(space.dtype).name))
