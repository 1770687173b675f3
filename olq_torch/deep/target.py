"""What the heads are trained toward: the targets of Algorithm 1's line 13, and V̄.

The targets are pure functions. Values are [H, A, B], and index 0 is the head h = 1.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.encoding import Inputs
from olq_torch.mdp.operators import project


def backup(rewards: Tensor, carry: Tensor, next_values: Tensor) -> Tensor:
    """r + b_n + V(s′). The bonus is in `rewards`, and `carry` is the discount, or 0 at an end."""
    return torch.addcmul(rewards, carry, next_values)


def backward_targets(
    rewards: Tensor,
    carry: Tensor,
    next_q: Tensor,
    last_value: Tensor,
    optimism: Optimism,
    learned: Callable[[int, Tensor], Tensor],
) -> Tensor:
    """[H, B]. Head H looks to `last_value`, which is V̄, and each other to the one just updated.

    `learned(h, targets)` is what head h's step toward its targets adds to `next_q[h]`.
    """
    targets = [backup(rewards, carry, last_value)]
    for h in range(len(next_q) - 1, 0, -1):  # line 12
        next_value = optimism(next_q[h] + learned(h, targets[-1])).amax(0)  # line 14
        targets.append(backup(rewards, carry, next_value))  # line 13
    return torch.stack(targets[::-1])


def joint_targets(
    rewards: Tensor, carry: Tensor, next_q: Tensor, last_value: Tensor, optimism: Optimism
) -> Tensor:
    """[H, B], with every head as it is now."""
    next_values = torch.cat([optimism(next_q[1:]).amax(1), last_value[None]])
    return backup(rewards, carry, next_values)


class FrozenValue(nn.Module):
    """V̄(s): the mean over a frozen copy's heads of max Q, cut off at `ceiling`, less `level`."""

    ceiling: Tensor
    level: Tensor

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self.register_buffer("ceiling", torch.tensor(torch.inf))
        self.register_buffer("level", torch.tensor(0.0))

    def forward(self, inputs: Inputs, optimism: Optimism) -> Tensor:
        """[B]."""
        value = optimism(self.network(inputs)).amax(1).mean(0)  # line 17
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
        if span is not None:  # line 21
            self.ceiling.fill_(values.min() + 2 * span)
            values = project(values, span)
        if centre:  # with no terminal state to anchor them, values would climb for ever
            self.level.fill_(values.mean())
        return values - self.level

    def cap(self, reward: float, discount: float) -> None:
        """Until the next refresh, cut V̄ off at the return of earning `reward` for ever."""
        if discount < 1:
            self.ceiling.clamp_(max=reward / (1 - discount))
