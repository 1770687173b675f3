"""V̄ for the deep agent: a copy of the network, frozen for an epoch."""

import copy

import torch
from torch import Tensor, nn

from olq_torch.deep.network import QNetwork
from olq_torch.mdp.operators import project


class FrozenValue(nn.Module):
    """V̄(s): the mean over heads of max Q, cut off at `ceiling`, less `level`."""

    ceiling: Tensor
    level: Tensor

    def __init__(self, network: QNetwork) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self.register_buffer("ceiling", torch.tensor(torch.inf))
        self.register_buffer("level", torch.tensor(0.0))

    def forward(self, inputs: Tensor, novelty: Tensor) -> Tensor:
        value = (self.network(inputs) + novelty).amax(1).mean(0)
        return torch.minimum(value, self.ceiling) - self.level

    def refresh(
        self, network: QNetwork, inputs: Tensor, novelty: Tensor, span: float | None, centre: bool
    ) -> Tensor:
        """Freeze `network`, judging V̄'s range on `inputs`. Returns the new V̄ there."""
        self.network.load_state_dict(network.state_dict())
        self.ceiling.fill_(torch.inf)
        self.level.zero_()
        values = self(inputs, novelty)
        if span is not None:
            self.ceiling.fill_(values.min() + 2 * span)
            values = project(values, span)
        if centre:  # with no terminal state to anchor them, values would climb for ever
            self.level.fill_(values.mean())
        return values - self.level
