"""One entry of an observation: how it is checked and stored, and what a torso gets of it."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from olq_torch.core import limits
from olq_torch.core.jit import jit

NO_BOUND = 1e6  # a Box bound this large stands for infinity
NATURAL_BOUND = 32
LARGEST = float(np.finfo(np.float32).max)
ROUNDING = 1e-5  # the share by which a real number may overstep its bound


class Field(nn.Module):
    """`forward` turns a batch of raw values into inputs of shape [B, *shape].

    `array` does the same in NumPy, which starts several times sooner.
    """

    shape: tuple[int, ...]
    is_image = False
    is_strict = True  # whether a value out of bounds is refused
    outlier: float | None = None  # the first that was not

    def __init__(self, space: Any, dtype: Any, low: Any, high: Any) -> None:
        super().__init__()
        self.space, self.stored_dtype, self.stored_shape = space, np.dtype(dtype), np.shape(low)
        self.is_whole = self.stored_dtype.kind != "f"
        self.low, self.high = low, high
        self._bounds = np.array([np.ravel(low), np.ravel(high)], np.float64)
        self._type_is_proof = self.is_whole and bool(
            np.all(low == _range_of(dtype)[0]) and np.all(high == _range_of(dtype)[1])
        )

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
        if not _are_within(values.astype(np.float64).ravel(), self._bounds):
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

    def array(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """The same numbers as `array`, with their axes in the order of the space."""
        return self.array(values)


class Index(Field):
    """A Discrete space on its own. It stays a number, from 0, so that a layer can look it up."""

    def __init__(self, space: Any) -> None:
        self.start = int(space.start)
        super().__init__(space, np.int64, self.start, self.start + int(space.n) - 1)
        self.shape = (int(space.n),)

    def forward(self, values: Tensor) -> Tensor:
        return values.long() - self.start

    def array(self, values: np.ndarray) -> np.ndarray:
        return values - self.start if self.start else values.copy()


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
        self._offsets = np.cumsum(self.sizes, dtype=np.int64) - self.sizes.ravel() - start.ravel()
        self.register_buffer("offsets", torch.tensor(self._offsets), persistent=False)
        self.register_buffer("places", torch.zeros(self.shape), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        hot = values.long().reshape(-1, self.sizes.size) + self.offsets
        return (self.places + torch.zeros_like(hot[:, :1])).scatter(1, hot, 1.0)

    def array(self, values: np.ndarray) -> np.ndarray:
        return _one_hot(values.flatten(), self._offsets, *self.shape)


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
        super().__init__(box, dtype, low, high)
        self.is_strict, self._divisor = check_bounds, _divisor(box)
        self._divides = bool((self._divisor != 1).any())
        self.register_buffer("divisor", torch.tensor(self._divisor), persistent=False)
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

    def array(self, values: np.ndarray) -> np.ndarray:
        scaled = self.vectors(values)
        return (scaled.transpose(self._axes) if self.is_image else scaled).reshape(-1, *self.shape)

    def vectors(self, values: np.ndarray) -> np.ndarray:
        numbers = values.astype(np.float32, order="C")
        if self._divides:
            _divide(numbers.ravel(), self._divisor.ravel())
        return numbers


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


# NumPy is slow to start, and slow again on each of many short rows.


@jit
def _are_within(numbers: np.ndarray, bounds: np.ndarray) -> bool:
    holds, width = True, bounds.shape[1]
    for start in range(0, len(numbers), max(width, 1)):
        for j in range(width):
            holds &= bounds[0, j] <= numbers[start + j] <= bounds[1, j]
    return holds


@jit
def _divide(numbers: np.ndarray, divisor: np.ndarray) -> None:
    for start in range(0, len(numbers), len(divisor)):
        for j in range(len(divisor)):
            numbers[start + j] /= divisor[j]


@jit
def _one_hot(values: np.ndarray, offsets: np.ndarray, width: int) -> np.ndarray:
    inputs = np.zeros((len(values) // len(offsets), width), np.float32)
    for i, value in enumerate(values):
        row, entry = divmod(i, len(offsets))
        if not 0 <= value + offsets[entry] < width:
            raise IndexError("A record holds a category that its space lacks.")
        inputs[row, value + offsets[entry]] = 1
    return inputs


def _divisor(box: spaces.Box) -> np.ndarray:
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
