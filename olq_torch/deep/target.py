"""V̄ for the deep agent: a copy of the network, frozen for an epoch."""

import copy

import torch
from torch import Tensor, nn

from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.encoding import Inputs
from olq_torch.mdp.operators import project


class FrozenValue(nn.Module):
    """V̄(s): the mean over heads of max Q, cut off at `ceiling`, less `level`."""

    ceiling: Tensor
    level: Tensor

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self.register_buffer("ceiling", torch.tensor(torch.inf))
        self.register_buffer("level", torch.tensor(0.0))

    def forward(self, inputs: Inputs, optimism: Optimism) -> Tensor:
        """[B]."""
        value = optimism(self.network(inputs)).amax(1).mean(0)
        return torch.minimum(value, self.ceiling) - self.level

    def refresh(
        self,
        network: nn.Module,
        inputs: Inputs,
        optimism: Optimism,
        span: float | None = None,
        centre: bool = False,
    ) -> Tensor:
        """Freeze `network`, judging V̄'s range on `inputs`. Returns the new V̄ there.

        With a `span`, V̄ is projected. With `centre`, its mean is taken off.
        """
        self.network.load_state_dict(network.state_dict())
        self.ceiling.fill_(torch.inf)
        self.level.zero_()
        values = self(inputs, optimism)
        if span is not None:
            self.ceiling.fill_(values.min() + 2 * span)
            values = project(values, span)
        if centre:  # with no terminal state to anchor them, values would climb for ever
            self.level.fill_(values.mean())
        return values - self.level

    def cap(self, reward: float, discount: float) -> None:
        """Until the next refresh, cut V̄ off at the return of earning `reward` for ever."""
        if discount < 1:
            self.ceiling.clamp_(max=reward / (1 - discount))
