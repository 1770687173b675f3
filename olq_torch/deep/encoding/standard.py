"""Scaling numbers by the data, so that their type, their bounds and their unit do not matter."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

LARGEST = 64.0  # of an output
FINEST = 16  # the logarithm tells apart numbers this many times smaller than the spread
TAILS = 0.02  # the share at each end of the data that the spread disregards
NAME_SIZE = 0.5


class Standardise(nn.Module):
    """Gives each number twice, as itself and as its logarithm, each centred and scaled.

    A queue's value grows with its length, but the best action turns on the last few jobs.
    """

    unit: Tensor  # below which the logarithm is linear
    centre: Tensor
    scale: Tensor
    is_known: Tensor  # whether a number has been seen to vary
    reading: Tensor | None

    def __init__(self, size: int, reading: Tensor | None = None) -> None:
        """With `reading`, the inputs are one-hot: it takes them to amounts, and they pass too."""
        super().__init__()
        self.register_buffer("reading", reading, persistent=False)
        self.register_buffer("unit", torch.ones(size))
        self.register_buffer("centre", torch.zeros(2, size))
        self.register_buffer("scale", torch.ones(2, size))
        self.register_buffer("is_known", torch.zeros(size, dtype=torch.bool))

    @classmethod
    def of_categories(cls, sizes: Array) -> "Standardise":
        """Such an entry may be a name or an amount, so it is given as both."""
        reading = torch.block_diag(*(torch.arange(size)[:, None] for size in sizes.flat))
        return cls(sizes.size, reading.float())

    def forward(self, inputs: Tensor) -> Tensor:
        both = self._with_logarithms(self._numbers(inputs))
        scaled = ((both - self.centre) / self.scale).clamp(-LARGEST, LARGEST).flatten(1)
        return scaled if self.reading is None else torch.cat([scaled, NAME_SIZE * inputs], 1)

    @torch.no_grad()
    def follow(self, inputs: Tensor, share: float) -> None:
        """Move this share of the way to the scale of `inputs`. Slowly, so weights can keep up."""
        numbers = self._numbers(inputs)
        _, scale, step = (torch.from_numpy(x).to(numbers) for x in spread(numbers.cpu().numpy()))
        varies = scale > 0
        shares = torch.where(self.is_known, share * varies, 1.0)
        unit = torch.where(varies, torch.maximum(step, scale / FINEST), self.unit)
        self.unit.mul_((unit / self.unit) ** shares)
        both = self._with_logarithms(numbers)
        median, scale, _ = (torch.from_numpy(x).to(both) for x in spread(both.cpu().numpy()))
        # The median itself would jump between two whole numbers.
        self.centre.lerp_(both.clamp(median - 2 * scale, median + 2 * scale).mean(0), shares)
        self.scale.mul_(torch.where(scale > 0, scale / self.scale, 1.0) ** shares)
        self.is_known |= varies

    def within_reach(self, inputs: Array, reach: float, radii: Array) -> Array:
        """A number over `reach` deviations from the centre is cut off at `radii`, [B, 1]."""
        if self.reading is not None:  # a category cannot run away
            return inputs
        centre, scale = (x.numpy(force=True)[0] for x in (self.centre, self.scale))
        numbers = inputs.reshape(len(inputs), -1)
        is_far = np.abs(numbers - centre) > reach * scale
        nearer = numbers.clip(centre - radii * scale, centre + radii * scale)
        return np.where(is_far, nearer, numbers).reshape(inputs.shape)

    def _numbers(self, inputs: Tensor) -> Tensor:
        return inputs.flatten(1) if self.reading is None else inputs @ self.reading

    def _with_logarithms(self, numbers: Tensor) -> Tensor:
        return torch.stack([numbers, numbers.sign() * (numbers.abs() / self.unit).log1p()], 1)


def spread(data: Array) -> tuple[Any, Any, Any]:
    """Along the first axis: the median, a `deviation` that is not too small, and the least step.

    The last two are 0 for a number that is always the same.
    """
    ordered = np.sort(data.astype(np.float64), axis=0)
    width, steps = ordered[-1] - ordered[0], np.diff(ordered, axis=0)
    step = np.minimum(np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf), width)
    floor = np.maximum(step / 2, width / LARGEST)  # for a number that seldom varies
    return ordered[len(data) // 2], np.maximum(deviation(ordered), floor), step


def deviation(data: Array) -> Any:
    """Along the first axis: about the standard one, but outliers leave it alone."""
    ordered, cut = np.sort(data, axis=0), int(TAILS * len(data))
    distances = np.abs(ordered.clip(ordered[cut], ordered[-1 - cut]) - ordered[len(data) // 2])
    return math.sqrt(math.pi / 2) * distances.mean(axis=0)
