"""Observations as replay stores them, and as a torso takes them."""

import functools
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core.errors import DivergenceError, InputError, brief
from olq_torch.deep.fields import (
    Categories,
    Field,
    Flattened,
    Index,
    Numbers,
    guess_channels,
)
from olq_torch.envs import batches
from olq_torch.envs.spaces import Path, Space, entry_keys, leaves_by_path
from olq_torch.envs.tensors import map_leaves

Inputs = Any  # a tensor [B, …], or a dict or tuple of them
Records = list[Tensor]  # raw observations, as one tensor [B, …] for each field


class Encoder(nn.Module):
    """From a batch of raw observations to a torso's inputs, which keep their structure.

    Boxes are scaled by their bounds, categories become one-hot, and images [B, C, H, W]. Text is
    left out. With `flat`, a Dict or Tuple becomes one vector instead, and only a Box with three
    axes is an image.
    """

    anchor: Tensor

    def __init__(
        self, space: Space, channels: str = "auto", check_bounds: bool = True, flat: bool = False
    ) -> None:
        super().__init__()
        self.space, self.flat = space, flat
        entries = dict(leaves_by_path(space))
        made = {p: self._field(leaf, channels, check_bounds) for p, leaf in entries.items()}
        self.left_out = [path for path, field in made.items() if field is None]
        self.paths = [path for path, field in made.items() if field is not None]
        self.fields: list[Field] = [field for field in made.values() if field is not None]
        if not self.fields:
            raise InputError(f"A deep agent needs numbers to look at, and {brief(space)} has none.")
        self._registered = nn.ModuleList(self.fields)  # a plain list is quicker to walk
        self.register_buffer("anchor", torch.zeros(0), persistent=False)
        places = {path: i for i, path in enumerate(self.paths)}
        self._places, self._raw_places = (
            _nest(space, places),
            _nest(space, places, keep_places=True),
        )
        self._is_nested = isinstance(space, spaces.Dict | spaces.Tuple)
        self.is_index = isinstance(space, spaces.Discrete)
        self.size = sum(math.prod(field.shape) for field in self.fields)
        self.record_bytes = sum(math.prod(f.stored_shape) * f.dtype.itemsize for f in self.fields)

    def forward(self, observations: Any) -> Any:
        """`observations` is a tensor [B, …], or a dict or tuple of them, as the space is."""
        inputs = [f(_pick(observations, p)) for p, f in zip(self.paths, self.fields, strict=True)]
        if self._is_nested and self.flat:
            return torch.cat([x.flatten(1) for x in inputs], 1)
        return map_leaves(lambda place: inputs[place], self._places)

    @property
    def device(self) -> torch.device:
        return self._buffers["anchor"].device  # type: ignore[union-attr]

    @property
    def input_shape(self) -> Any:
        """The structure of the inputs, with the shape of one observation for each tensor."""
        blank = self.inputs(self.blank(1))
        if isinstance(blank, Tensor) and blank.ndim == 1:
            return (self.size,)  # an index, which a torso of one's own gets one-hot
        return map_leaves(lambda tensor: tuple(tensor.shape[1:]), blank)

    def store(self, observations: batches.Batch) -> Records:
        """A batch of observations, checked, on this module's device."""
        records, device = [], self.device
        for path, field in zip(self.paths, self.fields, strict=True):
            try:
                column = functools.reduce(batches.entry, path, observations)
                records.append(field.store(column, device))
            except FloatingPointError:
                raise DivergenceError("The observation holds a NaN or an infinity.") from None
            except (ValueError, TypeError, LookupError, RuntimeError) as error:
                for observation in observations if len(observations) > 1 else ():
                    self.store([observation])  # to name the culprit
                raise InputError(_refusal(observations[0], path, field, error)) from None
        return records

    def blank(self, size: int) -> Records:
        """Records to try a network on."""
        zeros = [np.clip(np.zeros((size, *f.stored_shape)), f.low, f.high) for f in self.fields]
        pairs = zip(zeros, self.fields, strict=True)
        return [torch.from_numpy(x.astype(f.stored_dtype)).to(self.device) for x, f in pairs]

    def inputs(self, records: Records) -> Inputs:
        """What the torso gets for these records."""
        return self(map_leaves(lambda i: None if i is None else records[i], self._raw_places))

    def vectors(self, records: Records) -> Tensor:
        """[B, size]: the scaled numbers of each record in a row, in the order of the space."""
        return side_by_side([f.vectors(x) for f, x in zip(self.fields, records, strict=True)])

    def _field(self, leaf: Any, channels: str, check_bounds: bool) -> Field | None:
        if isinstance(leaf, spaces.Discrete) and leaf is self.space:
            return Index(leaf)
        if isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete):
            return Categories(leaf)
        if isinstance(leaf, spaces.Box):
            return Numbers(leaf, self._channels(leaf, channels), check_bounds)
        if isinstance(leaf, spaces.MultiBinary):
            box = spaces.Box(0, 1, leaf.shape, np.int8)
            field = Numbers(box, None if self.flat else self._channels(box, channels), True)
            field.shape = field.shape if field.is_image else (math.prod(leaf.shape),)
            return field
        is_text = leaf.dtype is not None and np.dtype(leaf.dtype).kind in "US"
        if is_text and not (self.flat and isinstance(leaf, spaces.Text)):
            return None
        try:
            return Flattened(leaf)
        except (ValueError, NotImplementedError):
            raise InputError(
                f"A deep agent needs observations of a fixed size, not {brief(leaf)}."
            ) from None

    def _channels(self, box: spaces.Box, stated: str) -> str | None:
        if self.flat and (box is not self.space or len(box.shape) != 3):
            return None
        if stated != "auto" and guess_channels(box):
            return stated
        if self.flat:
            return "last" if box.shape[2] <= box.shape[0] else "first"
        return guess_channels(box)


def describe_path(path: Path) -> str:
    return "".join(f"[{key!r}]" for key in path)


def _nest(space: Any, entries: dict[Path, Any], path: Path = (), keep_places: bool = False) -> Any:
    """`entries` in the structure of `space`. What is left out vanishes, or else becomes None."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return entries.get(path)
    keys = entry_keys(space)
    inner = {key: _nest(space[key], entries, (*path, key), keep_places) for key in keys}
    kept = {key: value for key, value in inner.items() if keep_places or value is not None}
    return kept if isinstance(space, spaces.Dict) else tuple(kept.values())


def _pick(observation: Any, path: Path) -> Any:
    for key in path:
        observation = observation[key]
    return observation


def side_by_side(tensors: list[Tensor]) -> Tensor:
    """[B, …] each, as one [B, n]."""
    rows = [x.reshape(len(x), -1) for x in tensors]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1)


def _refusal(observation: Any, path: Path, field: Field, error: Exception) -> str:
    try:
        value = _pick(observation, path)
    except (TypeError, LookupError):
        return f"The observation {brief(observation)} has no entry {describe_path(path)}."
    place = f" at {describe_path(path)}" if path else ""
    message = f"The observation {brief(value)}{place} is not in {brief(field.space)}"
    if (
        str(error) == "it is out of bounds"
        and isinstance(field.space, spaces.Box)
        and field.is_strict
    ):
        return f"{message}. Correct the bounds, or set agent.check_bounds = false."
    return f"{message}: {error}." if str(error).startswith("it") else f"{message}."
