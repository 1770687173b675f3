"""H linear Q-heads on a shared torso."""

import copy
import threading
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import import_object
from olq_torch.deep.encoding import Encoder

_INITIALISING = threading.Lock()


class QNetwork(nn.Module):
    """Q^h(s, a) = weight[h, a] · torso(s) + bias[h, a]; index 0 is h = 1."""

    def __init__(self, torso: nn.Module, features: int, horizon: int, actions: int) -> None:
        super().__init__()
        self.torso = torso
        self.weight = nn.Parameter(torch.zeros(horizon, actions, features))
        self.bias = nn.Parameter(torch.zeros(horizon, actions, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.heads(self.torso(inputs))

    def heads(self, features: Tensor) -> Tensor:
        """[H, A, B] from features [B, d]."""
        flat = torch.addmm(self.bias.view(-1, 1), self.weight.flatten(0, 1), features.T)
        return flat.view(*self.weight.shape[:2], -1)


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
        self.weight = nn.Parameter(torch.randn(size, width))
        self.bias = nn.Parameter(torch.zeros(width))

    def forward(self, indices: Tensor) -> Tensor:
        return nn.functional.embedding(indices, self.weight) + self.bias


class DenseTorso(nn.Sequential):
    """Linear layers with ReLU after each: the torso that the compiled update knows."""


def make_network(
    choice: Any, encoder: Encoder, hidden: Sequence[int], horizon: int, actions: int, seed: int
) -> QNetwork:
    # Modules can only draw their first weights from torch's global stream: borrow and restore it.
    with _INITIALISING, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        torso = _make_torso(choice, encoder, hidden).eval()
        blank = np.zeros((2, *encoder.stored_shape), encoder.stored_dtype)
        try:
            features = torso(torch.from_numpy(encoder.inputs(blank)))
        except RuntimeError as error:
            shape = list(encoder.input_shape)
            raise InputError(f"The torso cannot take inputs of shape {shape}: {error}") from None
    if features.ndim != 2:
        raise InputError(f"A torso must return [batch, features], not {list(features.shape)}.")
    return QNetwork(torso, features.shape[1], horizon, actions)


def _make_torso(choice: Any, encoder: Encoder, hidden: Sequence[int]) -> nn.Module:
    shape = encoder.input_shape
    if not isinstance(choice, str) or ":" in choice:
        given = import_object(choice) if isinstance(choice, str) else choice
        torso = copy.deepcopy(given) if isinstance(given, nn.Module) else given(shape)
        return nn.Sequential(OneHot(shape[0]), torso) if encoder.kind == "index" else torso
    if choice not in ("auto", "mlp", "conv"):
        raise unknown("torso", choice, ["auto", "mlp", "conv"])
    if choice == "conv" and encoder.kind != "image":
        raise InputError(f"A conv torso needs images with three axes, not shape {list(shape)}.")
    if encoder.kind == "index":
        if not hidden:
            return OneHot(shape[0])
        return DenseTorso(Lookup(shape[0], hidden[0]), nn.ReLU(), *_dense(hidden))
    if len(shape) == 1 and hidden:
        return DenseTorso(*_dense([*shape, *hidden]))
    front = _convolutions(shape) if encoder.kind == "image" and choice != "mlp" else []
    front.append(nn.Flatten())
    width = nn.Sequential(*front)(torch.zeros(1, *shape)).shape[1]
    return nn.Sequential(*front, *_dense([width, *hidden]))


def _dense(widths: Sequence[int]) -> list[nn.Module]:
    return [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]


def _convolutions(shape: tuple[int, ...]) -> list[nn.Module]:
    """Halve a large image until it is small, then apply one 3×3 layer."""
    layers: list[nn.Module] = []
    channels, side = shape[0], min(shape[1:])
    while side > 16:
        layers += [nn.Conv2d(channels, 32, kernel_size=4, stride=2), nn.ReLU()]
        channels, side = 32, side // 2 - 1
    return [*layers, nn.Conv2d(channels, 16, kernel_size=min(3, side)), nn.ReLU()]
