"""One entry of an observation: how it is checked and stored, and what a torso gets of it."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.deep.execution import to_device

NO_BOUND = 1e6  # a Box bound this large stands for infinity
NATURAL_BOUND = 32
LARGEST = float(np.finfo(np.float32).max)
ROUNDING = 1e-5  # the share by which a real number may overstep its bound


class Field(nn.Module):
    """`forward` turns a batch of raw values into inputs of shape [B, *shape]."""

    shape: tuple[int, ...]
    is_image = False
    is_strict = True  # whether a value out of bounds is refused
    outlier: float | None = None  # the first that was not

    def __init__(self, space: Any, dtype: Any, low: Any, high: Any) -> None:
        super().__init__()
        self.space, self.stored_dtype, self.stored_shape = space, np.dtype(dtype), np.shape(low)
        self.is_whole = self.stored_dtype.kind != "f"
        self.low, self.high = low, high
        self.dtype = torch.from_numpy(np.zeros(0, dtype)).dtype
        self._type_is_proof = self.is_whole and bool(
            np.all(low == _range_of(dtype)[0]) and np.all(high == _range_of(dtype)[1])
        )

    def store(self, column: Any, device: torch.device) -> Tensor:
        """A batch of values as replay keeps them. A tensor's are not read, so not checked."""
        if isinstance(column, Tensor):
            values = column.detach().reshape(len(column), *self.stored_shape)
            return to_device(values, device, self.dtype)
        return to_device(self.checked(column).astype(self.stored_dtype), device)

    def checked(self, column: Any) -> np.ndarray:
        """A list of values as one array. Raises ValueError if any is outside the space."""
        values = np.asarray(column)
        if values.shape[1:] != self.stored_shape:
            if _long_axes(values.shape[1:]) != _long_axes(self.stored_shape):
                raise ValueError(f"its shape is {list(values.shape[1:])}")
            values = values.reshape(len(values), *self.stored_shape)
        if self._type_is_proof and values.dtype == self.stored_dtype:
            return values
        if values.dtype.kind in "US":
            raise TypeError("it is not a number")
        if np.count_nonzero((self.low <= values) & (values <= self.high)) < values.size:
            if not np.isfinite(values).all():
                raise FloatingPointError
            least, most = _range_of(self.stored_dtype)
            if self.is_strict or values.min() < least or values.max() > most:
                raise ValueError("it is out of bounds")
            if self.outlier is None:
                self.outlier = values[(values < self.low) | (values > self.high)][0].item()
        if self.is_whole and values.dtype.kind == "f" and (values % 1).any():
            raise ValueError("it is not whole")
        return values

    def vectors(self, values: Tensor) -> Tensor:
        """[B, size]: the numbers of `forward`, in the order of the space."""
        return self(values)


class Index(Field):
    """A Discrete space on its own. It stays a number, from 0, so that a layer can look it up."""

    def __init__(self, space: Any) -> None:
        self.start = int(space.start)
        super().__init__(space, np.int64, self.start, self.start + int(space.n) - 1)
        self.shape = (int(space.n),)

    def forward(self, values: Tensor) -> Tensor:
        return values.long() - self.start

    def vectors(self, values: Tensor) -> Tensor:
        return nn.functional.one_hot(self(values), self.shape[0]).float()


class Categories(Field):
    """Discrete and MultiDiscrete values, each made one-hot."""

    offsets: Tensor
    places: Tensor

    def __init__(self, space: Any) -> None:
        self.sizes = np.asarray(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        start = np.asarray(space.start, np.int64)
        super().__init__(space, np.int64, start, start + self.sizes - 1)
        self.shape = (int(self.sizes.sum()),)
        limits.check_bytes("64 observations, one-hot,", 256 * self.shape[0], limits.TABLE_BYTES)
        self._entries = int(self.sizes.size)
        offsets = np.cumsum(self.sizes, dtype=np.int64) - self.sizes.ravel() - start.ravel()
        self.register_buffer("offsets", torch.tensor(offsets), persistent=False)
        self.register_buffer("places", torch.zeros(self.shape), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        hot = values.long().reshape(-1, self._entries) + self.offsets
        return (self.places + torch.zeros_like(hot[:, :1])).scatter(1, hot, 1.0)


class Numbers(Field):
    """A Box, brought to a moderate size by its bounds. An image becomes [B, C, H, W].

    `channels` says where an image has them. With None, the axes stay as they are.
    """

    divisor: Tensor

    def __init__(self, box: spaces.Box, channels: str | None, check_bounds: bool) -> None:
        kind = np.dtype(box.dtype).kind
        dtype = np.float32 if kind == "f" or not check_bounds else box.dtype
        if kind in "bu" and np.dtype(box.dtype).itemsize == 1:
            dtype = box.dtype
        low, high = box.low, box.high
        if kind == "f":
            low, high = low.astype(np.float64), high.astype(np.float64)
            low = (low - ROUNDING * (1 + np.abs(low))).clip(-LARGEST, LARGEST)
            high = (high + ROUNDING * (1 + np.abs(high))).clip(-LARGEST, LARGEST)
            low, high = low.astype(dtype), high.astype(dtype)  # quicker to compare with
        super().__init__(box, dtype, low, high)
        self.is_strict = check_bounds
        self.register_buffer("divisor", torch.tensor(divisor_of(box)), persistent=False)
        self.is_image, self.shape = channels is not None, box.shape or (1,)
        self._axes = list(range(len(box.shape) + 1))
        if channels == "last" and len(box.shape) > 2:
            self._axes.insert(-2, self._axes.pop())
        if self.is_image:  # frames that are stacked count as more channels
            *layers, height, width = (box.shape[axis - 1] for axis in self._axes[1:])
            self.shape = (math.prod(layers), height, width)

    def forward(self, values: Tensor) -> Tensor:
        scaled = values.float() / self.divisor
        return (scaled.permute(self._axes) if self.is_image else scaled).reshape(-1, *self.shape)

    def vectors(self, values: Tensor) -> Tensor:
        return (values / self.divisor).reshape(len(values), -1)


class Flattened(Numbers):
    """Any other space of fixed size, as Gymnasium flattens it."""

    def __init__(self, space: Any) -> None:
        super().__init__(spaces.Box(-np.inf, np.inf, (spaces.flatdim(space),)), None, False)
        self.space = space

    def checked(self, column: Any) -> np.ndarray:
        return super().checked([spaces.flatten(self.space, value) for value in column])


def guess_channels(box: spaces.Box) -> str | None:
    """Where a Box has its channels, or None if it is no image."""
    shape = box.shape
    if len(shape) == 2 and box.dtype == np.uint8 and min(shape) > 16:
        return "first"  # a grey picture
    if len(shape) not in (3, 4):
        return None
    first, middle, last = shape[-3:]
    if first != last and middle in (first, last) and middle > 1:  # the equal axes are the sides
        return "last" if middle == first else "first"
    return "last" if last <= first else "first"


def divisor_of(box: spaces.Box) -> np.ndarray:
    bound = np.maximum(np.abs(box.low.astype(np.float64)), np.abs(box.high.astype(np.float64)))
    # Such bounds on real numbers tend to be loose, and dividing by them blurs the small values.
    natural = (np.dtype(box.dtype).kind == "f") & (bound > 1) & (bound <= NATURAL_BOUND)
    return np.where((bound > 0) & (bound <= NO_BOUND) & ~natural, bound, 1).astype(np.float32)


def _range_of(dtype: Any) -> tuple[float, float]:
    kind = np.dtype(dtype).kind
    if kind == "f":
        return -LARGEST, LARGEST
    return (0, 1) if kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
