"""What the heads are trained toward: the targets of Algorithm 1's line 13, and V̄."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from olq_torch.deep.encoder import Inputs
from olq_torch.deep.exploration import Optimism, block


class Estimates:
    """What one head's targets may use. Each is [A, B], with −inf for a missing action."""

    def __init__(
        self, next_q: Tensor, h: int, q: Callable[[], Tensor], all_next_q: Tensor, batch: "Batch"
    ) -> None:
        self.next_q = next_q
        """Q^{h+1}(s′, ·), with novelty. For head H it is the frozen copy's, whose best is V̄."""
        self._h, self._q, self._all_next_q, self._batch = h, q, all_next_q, batch

    @property
    def q(self) -> Tensor:
        """Q^h(s, ·)."""
        return Optimism(block(self._batch.masks))(self._q()[self._h])

    @property
    def mean_next_q(self) -> Tensor:
        """The mean over the heads in training of Q(s′, ·), with novelty."""
        return self._batch.optimism(self._all_next_q.mean(0))


def td_targets(batch: "Batch", estimates: Estimates) -> Tensor:
    """[B]: r + b_n + max Q^{h+1}(s′, ·), which are lines 13 and 14."""
    return torch.addcmul(batch.rewards, batch.discounts, estimates.next_q.amax(0))


class Batch(NamedTuple):
    """B transitions, ready to learn from."""

    inputs: Inputs
    next_inputs: Inputs
    actions: Tensor  # [B], or by entry [B, K]
    rewards: Tensor  # [B]: r + b_n, scaled
    discounts: Tensor  # [B]: the weight of what follows; 0 after termination
    optimism: Optimism  # applied inside each max over the next actions
    step_sizes: Tensor  # [B], or one for all
    weights: Tensor | None = None  # [B], if some transitions are to count for less
    gap_shares: Tensor | float | None = None  # [B], for `widen_gaps`
    masks: Tensor | None = None  # [B, A]: the actions that `inputs` has
    targets: Callable[["Batch", Estimates], Tensor] = td_targets
    frozen_gaps: Tensor | None = None  # [A, B]: how far each next action is below V̄


class FrozenValue(nn.Module):
    """V̄(s): the mean over a frozen copy's heads of max Q, within two bounds, less `level`."""

    floor: Tensor
    ceiling: Tensor
    level: Tensor

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self.register_buffer("floor", torch.tensor(-torch.inf))
        self.register_buffer("ceiling", torch.tensor(torch.inf))
        self.register_buffer("level", torch.tensor(0.0))

    def forward(self, inputs: Inputs, optimism: Optimism) -> Tensor:
        """[B]."""
        q, optimism = self.network.ahead(self.network.torso(inputs), optimism)
        value = optimism(q).amax(1).mean(0)  # line 17
        return value.clamp(self.floor, self.ceiling) - self.level

    def gaps(self, inputs: Inputs, optimism: Optimism) -> Tensor:
        """[A, B]: how far each action is behind the best, by the frozen heads' mean."""
        q = optimism(self.network(inputs)).mean(0)
        return q.amax(0) - q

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
        copy_weights(self.network, network)
        self.ceiling.fill_(torch.inf)
        self.level.zero_()
        values = self(inputs, optimism)
        if span is not None:  # line 21
            self.ceiling.copy_(values.min() + 2 * span)
            values = values.minimum(self.ceiling)
        if centre:  # with no terminal state to anchor them, values would climb for ever
            self.level.copy_(values.mean())
        return values - self.level


@torch.no_grad()
def copy_weights(to: nn.Module, source: nn.Module) -> None:
    """Like `load_state_dict`, which is slow and cannot be compiled."""
    own, new = ([*x.parameters(), *x.buffers()] for x in (to, source))
    torch._foreach_copy_(own, new)
