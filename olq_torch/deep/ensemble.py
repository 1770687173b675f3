"""Several Q-networks of one shape, with no shared weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.deep.encoder import Encoder, Inputs
from olq_torch.deep.parts import try_torso
from olq_torch.deep.torsos import Lookup


class Ensemble(nn.Module):
    """Maps inputs to [K, A, B]. Dense members are stacked, so that one product serves them all.

    Weights are drawn anew, truncated normal with deviation 1/√fan-in, and biases are 0. A prior's
    scale is relative to that, and members made from one given module must differ.
    """

    def __init__(
        self,
        make_torso: Callable[[], nn.Module],
        encoder: Encoder,
        members: int,
        actions: int,
    ) -> None:
        super().__init__()
        networks = []
        for _ in range(members):
            torso = make_torso()
            head = nn.Linear(try_torso(torso, encoder).shape[1], actions)
            networks.append(nn.Sequential(torso, head).apply(_initialise))
        layers: list[Any] = [_dense_layers(network) for network in networks]
        self.is_dense = layers[0] is not None
        self.members = nn.ModuleList([] if self.is_dense else networks)
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for same in zip(*layers, strict=True) if self.is_dense else ():
            weights = [x.weight if isinstance(x, Lookup) else x.weight.T for x in same]
            self.weights.append(torch.stack(weights).detach())
            self.biases.append(torch.stack([x.bias[None] for x in same]).detach())
        self.looks_up = self.is_dense and isinstance(layers[0][0], Lookup)

    def forward(self, inputs: Inputs) -> Tensor:
        if not self.is_dense:
            return torch.stack([member(inputs).t() for member in self.members])
        first = self.weights[0]
        x = (first.index_select(1, inputs) if self.looks_up else inputs @ first) + self.biases[0]
        for k in range(1, len(self.weights)):
            x = torch.baddbmm(self.biases[k], x.relu(), self.weights[k])
        return x.transpose(1, 2)


class WithPrior(nn.Module):
    """Q_k = f_k + β·p_k, where p_k is never trained."""

    def __init__(self, learned: Ensemble, prior: Ensemble, scale: float) -> None:
        super().__init__()
        self.learned, self.prior, self.scale = learned, prior.requires_grad_(False), scale

    def forward(self, inputs: Inputs) -> Tensor:
        return self.learned(inputs) + self.scale * self.prior(inputs)


def _initialise(layer: nn.Module) -> None:
    if isinstance(layer, nn.Linear | nn.Conv2d | Lookup):
        fan_in = len(layer.weight) if isinstance(layer, Lookup) else layer.weight[0].numel()
        deviation = fan_in**-0.5
        nn.init.trunc_normal_(layer.weight, 0, deviation, -2 * deviation, 2 * deviation)
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)


def _dense_layers(network: Any) -> list[Any] | None:
    """The linear layers of a torso and head, if there is only a ReLU between each two."""
    torso, head = network
    if type(torso) is not nn.Sequential or len(torso) % 2:
        return None
    layers, between = list(torso)[::2], list(torso)[1::2]
    are_linear = all(type(x) in (nn.Linear, Lookup) and x.bias is not None for x in layers)
    return [*layers, head] if are_linear and all(type(x) is nn.ReLU for x in between) else None
