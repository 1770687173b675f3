"""H Q-heads on a shared torso. All else reads Q through `heads`, so you may override it."""

import torch
from torch import Tensor, nn

from olq_torch.deep.encoding import Inputs


class QNetwork(nn.Module):
    """Q^h(s, a) = weight[h, a] · torso(s) + bias[h, a]; index 0 is h = 1."""

    def __init__(self, torso: nn.Module, features: int, horizon: int, actions: int) -> None:
        super().__init__()
        self.torso = torso
        self.weight = nn.Parameter(torch.zeros(horizon, actions, features))
        self.bias = nn.Parameter(torch.zeros(horizon, actions, 1))

    def forward(self, inputs: Inputs) -> Tensor:
        """[H, A, B]."""
        return self.heads(self.torso(inputs))

    def heads(self, features: Tensor) -> Tensor:
        """[H, A, B] from features [B, d]."""
        return self.weight @ features.t() + self.bias


def taken(q: Tensor, actions: Tensor) -> Tensor:
    """[H, B]: from values [H, A, B], those of the actions [B]."""
    return q.gather(1, actions.expand(len(q), 1, -1))[:, 0]


def has_plain_heads(network: QNetwork) -> bool:
    """Whether `weight` and `bias` say all about the heads, so that they can be solved for."""
    is_inherited = type(network).heads is QNetwork.heads and "heads" not in vars(network)
    return is_inherited and isinstance(network.weight, nn.Parameter)


def head_parameters(network: QNetwork) -> list[nn.Parameter]:
    """Those that are trained, outside the torso."""
    named = network.named_parameters()
    return [p for name, p in named if p.requires_grad and not name.startswith("torso.")]
