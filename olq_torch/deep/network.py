"""H linear Q-heads on a shared torso."""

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
