"""Scaling inputs and rewards by the data, so that their type, bounds and unit do not matter."""

import math
from typing import NamedTuple

import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from olq_torch.envs.tensors import widest_float

LARGEST = 64.0  # of an output
FINEST = 16  # the logarithm tells apart numbers this many times smaller than the spread
TAILS = 0.02  # the share at each end of the data that the spread disregards
NAME_SIZE = 0.5
SEARCH_COSTS = 30  # episodes' worth, which a reward that is not yet found is taken to repay


class Standardise(nn.Module):
    """Gives each number twice, as itself and as its logarithm, each centred and scaled.

    A queue's value grows with its length, but the best action turns on the last few jobs.
    """

    entry = 0  # which of the inputs' tensors it scales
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
        _, scale, step = spread(numbers)
        varies = scale > 0
        shares = torch.where(self.is_known, share * varies, 1.0)
        unit = torch.where(varies, torch.maximum(step, scale / FINEST), self.unit)
        self.unit.mul_((unit / self.unit) ** shares)
        both = self._with_logarithms(numbers)
        median, scale, _ = spread(both)
        # The median itself would jump between two whole numbers.
        self.centre.lerp_(both.clamp(median - 2 * scale, median + 2 * scale).mean(0), shares)
        self.scale.mul_(torch.where(scale > 0, scale / self.scale, 1.0) ** shares)
        self.is_known |= varies

    def _numbers(self, inputs: Tensor) -> Tensor:
        return inputs.flatten(1) if self.reading is None else inputs @ self.reading

    def _with_logarithms(self, numbers: Tensor) -> Tensor:
        return torch.stack([numbers, (numbers.abs() / self.unit).log1p().copysign(numbers)], 1)


class Rewards(NamedTuple):
    """Replayed steps, by which the scale of the rewards is judged."""

    reward: Tensor
    duration: Tensor
    terminated: Tensor
    is_step: Tensor  # false for those to leave out


class RewardScaler(nn.Module):
    """The network learns from (reward − shift × duration) / unit.

    The unit is the rewards' spread, but at least a typical gain, so that sparse rewards are not
    blown up. A reward far beyond all earlier ones is clipped until the next `fit`.
    """

    shift: Tensor
    unit: Tensor
    extremes: Tensor  # the least and the largest reward seen
    limit: Tensor  # of a scaled reward
    time_unit: Tensor  # the mean duration of a step

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        starts = {"shift": 0.0, "unit": 1.0, "extremes": [math.inf, -math.inf]}
        for name, start in starts.items():
            self.register_buffer(name, torch.tensor(start, dtype=widest_float(device)))
        self.register_buffer("limit", torch.tensor(math.inf))
        self.register_buffer("time_unit", torch.tensor(1.0))
        self.to(device)

    def forward(self, rewards: Tensor, durations: Tensor, gain: Tensor | None = None) -> Tensor:
        """With a `gain`, that is taken off for each unit of time, in place of `shift`."""
        rate = self.shift if gain is None else gain
        scaled = (torch.addcmul(rewards, durations, rate, value=-1) / self.unit).float()
        limits = self.limit * durations.clamp(min=1)
        return scaled.clamp(-limits, limits)

    @property
    def bounds(self) -> Tensor:
        """The scaled extremes. They take in 0, for an end, and 1, for a reward not yet found."""
        least, most = (self.extremes - self.shift) / self.unit
        return torch.stack([least.clamp(max=0), most.clamp(min=1)])

    def start(self, bounds: tuple[float, float] | None) -> None:
        """Take the range of the rewards, before any is seen."""
        self.unit.fill_((bounds and bounds[1] - bounds[0]) or 1.0)

    def extremes_with(self, rewards: Tensor, counts: Tensor) -> Tensor:
        """`extremes`, widened by those `rewards` where `counts` is true."""
        both = torch.cat(
            [torch.where(counts[:, None], rewards[:, None], self.extremes), self.extremes[None]]
        )
        return torch.stack([both[:, 0].min(), both[:, 1].max()])

    def fit(self, steps: Rewards, centre: bool, top: float | None, is_timed: bool) -> None:
        """`top` is the largest reward, if that is known."""
        rewards, durations, terminated, counts = steps
        size, time = counts.sum().clamp(min=1), (durations * counts).sum(dtype=rewards.dtype)
        self.shift.copy_(torch.where(time > 0, (rewards * counts).sum() / time * centre, 0))
        if is_timed:
            self.time_unit.copy_(torch.where(time > 0, time / size, 1))
        lengths, high = (durations / self.time_unit).clamp(min=1), self.extremes[1]
        excess = (rewards - self.shift * durations) / lengths * counts
        gains, usual = (excess > 0).sum(), self.shift * self.time_unit
        # While waiting is free and nothing has paid, small costs must not end the search.
        is_free = 4 * ((excess == 0) & counts & ~terminated).sum() >= size
        search = (-SEARCH_COSTS * excess.sum() / terminated.sum().clamp(min=1)).clamp(max=1)
        floor = torch.where(high > usual, self.unit, search * is_free)  # gains left replay
        floor = torch.where(gains > 0, excess.relu().sum() / gains, floor)
        if top is not None:
            floor = floor.maximum(top - high)
        # Rewards that are all the same have a spread of rounding errors.
        rounding = torch.finfo(rewards.dtype).eps ** 0.5 * usual.abs()
        unit = (excess.norm() / size.sqrt()).maximum(floor).maximum(rounding)
        self.unit.copy_(torch.where(unit > 0, unit, self.unit))
        furthest = 2 * (self.extremes - self.shift).abs().max() / self.unit
        self.limit.copy_(furthest.clamp(min=math.inf if is_timed else 1))


def spread(data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along the first axis: the median, a `deviation` that is not too small, and the least step.

    The last two are 0 for a number that is always the same.
    """
    ordered = data.sort(0).values
    width, steps = ordered[-1] - ordered[0], ordered.diff(dim=0, prepend=ordered[:1])
    step = torch.where(steps > 0, steps, width).amin(0)
    floor = torch.maximum(step / 2, width / LARGEST)  # for a number that seldom varies
    return ordered[len(data) // 2], deviation(ordered).maximum(floor), step


def deviation(ordered: Tensor) -> Tensor:
    """Along the first axis, which is sorted: about the standard one, but robust to outliers."""
    cut = int(TAILS * len(ordered))
    distances = ordered.clamp(ordered[cut], ordered[-1 - cut]) - ordered[len(ordered) // 2]
    return math.sqrt(math.pi / 2) * distances.abs().mean(0)
