"""The built-in torsos, and the layers that they are made of."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from olq_torch.core.errors import InputError, brief, unknown
from olq_torch.deep.encoder import Encoder
from olq_torch.deep.fields import Categories, Field
from olq_torch.deep.normalization import Standardise
from olq_torch.envs.tensors import flatten

SMALL_SIDE = 16  # an image up to this size is a board of cells, more than a picture
CODES = 16
MANY_STATES = 1000
FEW_NAMES = 4  # so few values are soon learned one by one, even if they are amounts
LEAK = 0.1  # with none, a third of the units die while a queue runs away early in training
BEND = 0.5  # the width of the corner


class SmoothReLU(nn.Module):
    """A leaky ReLU with a rounded corner.

    Actions are told apart by the slope of V. Each sharp corner would put a jump in that slope.
    """

    def forward(self, x: Tensor) -> Tensor:
        return torch.lerp(x, (x * x + BEND**2).sqrt() - BEND, (1 - LEAK) / 2)


ACTIVATIONS = {"relu": nn.ReLU, "smooth": SmoothReLU}


class OneHot(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, indices: Tensor) -> Tensor:
        return nn.functional.one_hot(indices, self.size).float()


class Lookup(nn.Module):
    """A linear layer on one-hot inputs, without multiplying by all the zeros."""

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        # Each of many states gets few updates. From a small start, those can still set it apart.
        spread = min(max(MANY_STATES / size, 0.1), 1.0)
        self.weight = nn.Parameter(spread * torch.randn(size, width))
        self.bias = nn.Parameter(torch.zeros(width))

    def forward(self, indices: Tensor) -> Tensor:
        return nn.functional.embedding(indices, self.weight) + self.bias


class Codes(nn.Module):
    """Spreads each channel of a board over 16, since its small numbers tend to name things.

    The numbers 1 to 15 get a channel each. A larger one keeps its scaled size, in channel 0.
    `bound` is what the encoder has divided by.
    """

    names: Tensor

    def __init__(self, bound: float) -> None:
        super().__init__()
        self.bound = bound
        self.register_buffer("names", torch.arange(1.0, CODES)[:, None, None], persistent=False)

    def forward(self, boards: Tensor) -> Tensor:
        codes = (boards * self.bound).round()
        named = (codes[:, :, None] == self.names).float()
        return torch.cat([(boards * (codes >= CODES))[:, :, None], named], 2).flatten(1, 2)


class Branches(nn.Module):
    """One module for each entry of a Dict or Tuple, with their outputs side by side."""

    def __init__(self, branches: Sequence[nn.Module]) -> None:
        super().__init__()
        self.branches = nn.ModuleList(branches)

    def forward(self, inputs: Any) -> Tensor:
        pairs = zip(self.branches, flatten(inputs), strict=True)
        return torch.cat([branch(entry) for branch, entry in pairs], 1)


def make_torso(
    encoder: Encoder,
    hidden: Sequence[int],
    kind: str = "auto",
    standardise: bool = False,
    activation: str = "relu",
) -> nn.Module:
    """Convolutions for each image, unless `kind` is `mlp`, and then dense layers.

    With `standardise`, other numbers are scaled by the data that `update_normalizers` is given.
    """
    if kind not in ("auto", "mlp", "conv"):
        raise unknown("torso", kind, ["auto", "mlp", "conv"])
    if kind == "conv" and not any(field.is_image for field in encoder.fields):
        raise InputError(f"A conv torso needs images with three axes, not {brief(encoder.space)}.")
    if activation not in ACTIVATIONS:
        raise unknown("activation", activation, list(ACTIVATIONS))
    blank, bend = encoder.inputs(encoder.blank(1)), ACTIVATIONS[activation]
    if isinstance(blank, Tensor) and blank.ndim == 1:
        if not hidden:
            return OneHot(encoder.size)
        return nn.Sequential(Lookup(encoder.size, hidden[0]), bend(), *_dense(hidden, bend))
    shapes = [tuple(entry.shape[1:]) for entry in flatten(blank)]
    is_built_in = type(encoder) is Encoder and len(shapes) == len(encoder.fields)
    fronts: list[list[nn.Module]] = [[nn.Flatten()] for _ in shapes]
    for i, shape in enumerate(shapes):
        field = encoder.fields[i] if is_built_in else None
        if kind != "mlp" and len(shape) == 3:
            bound = bound_of_codes(field) if field and not encoder.flat else None
            fronts[i] = [*_convolutions(shape, bound), nn.Flatten()]
        elif standardise and hidden and (scaling := _scaling(shape, field)):
            fronts[i], scaling.entry = [scaling], i
        elif isinstance(blank, Tensor) and len(shape) == 1 and hidden:
            fronts[i] = []
    if not isinstance(blank, Tensor):
        fronts = [[Branches([nn.Sequential(*layers) for layers in fronts])]]
    width = nn.Sequential(*fronts[0]).to(encoder.device)(blank).shape[1]
    return nn.Sequential(*fronts[0], *_dense([width, *hidden], bend))


def update_normalizers(network: nn.Module, inputs: Any, share: float) -> None:
    """Move the scaling of each built-in torso this share of the way to that of `inputs`."""
    entries = flatten(inputs)
    for module in network.modules():
        if isinstance(module, Standardise):
            module.follow(entries[module.entry], share)


def _scaling(shape: tuple[int, ...], field: Field | None) -> Standardise | None:
    if isinstance(field, Categories):
        return Standardise.of_categories(field.sizes) if field.sizes.max() > FEW_NAMES else None
    return Standardise(math.prod(shape)) if len(shape) < 3 else None


def _dense(widths: Sequence[int], bend: type[nn.Module]) -> list[nn.Module]:
    return [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), bend())]


def _convolutions(shape: tuple[int, ...], codes_bound: float | None) -> list[nn.Module]:
    """Halve a large image until it is small, then apply one 3×3 layer."""
    layers: list[nn.Module] = []
    channels, side = shape[0], min(shape[1:])
    if codes_bound:
        layers, channels = [Codes(codes_bound)], CODES * channels
    while side > SMALL_SIDE:
        layers += [nn.Conv2d(channels, 32, kernel_size=4, stride=2), nn.ReLU()]
        channels, side = 32, side // 2 - 1
    return [*layers, nn.Conv2d(channels, 16, kernel_size=min(3, side)), nn.ReLU()]


def bound_of_codes(field: Field) -> float | None:
    box = field.space
    is_board = isinstance(box, Box) and np.dtype(box.dtype).kind in "iu"
    is_board &= max(field.shape[1:]) <= SMALL_SIDE
    if is_board and box.low.min() >= 0 and 1 < box.high.min() == box.high.max() <= 255:
        return float(box.high.max())
    return None
