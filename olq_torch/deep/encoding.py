"""Observations as replay stores them, and as a torso takes them."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.spaces import Indexer, Space, leaves, parts

NO_BOUND = 1e6  # a Box bound this large stands for infinity
NATURAL_BOUND = 32


class Encoder:
    """Boxes are brought to a moderate size by their bounds, and categories become one-hot.

    `kind` is `index` for a Discrete space, `image` for a Box with three axes, else `vector`.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self._leaves = list(leaves(space))
        if not all(leaf.is_np_flattenable for leaf in self._leaves):
            raise InputError(f"olq-deep needs observations of a fixed size, not {brief(space)}.")
        self.kind = "vector"
        self.stored_dtype: np.dtype[Any] = np.dtype(np.float32)
        self.stored_shape: tuple[int, ...] = (spaces.flatdim(space),)
        self.input_shape: tuple[int, ...] = self.stored_shape
        if isinstance(space, spaces.Discrete):
            self.kind, self.stored_dtype, self.stored_shape = "index", np.dtype(np.int64), ()
            self._indexer = Indexer(space)
            return
        self._divisor = np.concatenate([_divisor(leaf) for leaf in self._leaves])
        if isinstance(space, spaces.Box):
            self.input_shape = self.stored_shape = space.shape or (1,)
            self._divisor = self._divisor.reshape(self.stored_shape)
            if np.dtype(space.dtype).itemsize == 1 and np.dtype(space.dtype).kind != "i":
                self.stored_dtype = np.dtype(np.uint8)
        if len(self.stored_shape) == 3:
            self.kind = "image"
            self._channels_last = self.stored_shape[2] <= self.stored_shape[0]
            if self._channels_last:
                self.input_shape = (self.stored_shape[2], *self.stored_shape[:2])

    def store(self, observation: Any) -> Any:
        """The compact form: an index, bytes or float32."""
        if self.kind == "index":
            return self._indexer.index(observation)
        try:
            if not isinstance(self.space, spaces.Box):
                pieces = zip(self._leaves, parts(self.space, observation), strict=True)
                observation = np.concatenate([spaces.flatten(*piece) for piece in pieces])
            return np.asarray(observation, self.stored_dtype).reshape(self.stored_shape)
        except (ValueError, TypeError, LookupError):
            raise InputError(f"{brief(observation)} is not in {brief(self.space)}.") from None

    def scaled(self, observation: Any) -> np.ndarray:
        """One observation as the flat vector that the network would see."""
        if self.kind == "index":
            return np.arange(self.input_shape[0]) == self.store(observation)
        return (self.store(observation) / self._divisor).ravel()

    def inputs(self, stored: np.ndarray) -> np.ndarray:
        """A batch for the network: indices, or float32 with images as [B, C, H, W]."""
        if self.kind == "index":
            return stored
        batch = stored / self._divisor
        return (
            batch.transpose(0, 3, 1, 2) if self.kind == "image" and self._channels_last else batch
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of each entry of `scaled`; infinite where the space gives none."""
        box: Any = spaces.flatten_space(spaces.Tuple(self._leaves))
        divisor = 1 if self.kind == "index" else self._divisor.ravel()
        low, high = box.low.astype(np.float64), box.high.astype(np.float64)
        low[low < -NO_BOUND], high[high > NO_BOUND] = -math.inf, math.inf
        return low / divisor, high / divisor


def _divisor(leaf: Space) -> np.ndarray:
    if not isinstance(leaf, spaces.Box):
        return np.ones(spaces.flatdim(leaf), np.float32)
    bound = np.maximum(np.abs(leaf.low.astype(np.float64)), np.abs(leaf.high.astype(np.float64)))
    # Such bounds on real numbers tend to be loose, and dividing by them blurs the small values.
    natural = (np.dtype(leaf.dtype).kind == "f") & (bound > 1) & (bound <= NATURAL_BOUND)
    return (
        np.where((bound > 0) & (bound <= NO_BOUND) & ~natural, bound, 1).astype(np.float32).ravel()
    )
