"""The greedy policy as one module that needs nothing but torch."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from olq_torch.deep.bonuses import block
from olq_torch.deep.encoding import Encoder


class GreedyValues(nn.Module):
    """From raw observations [B, …] to the heads' mean of Q, [B, A], in the user's reward unit."""

    blocked: Tensor | None

    def __init__(
        self,
        encoder: Encoder,
        network: nn.Module,
        unit: float,
        gap_share: float,
        available: np.ndarray | None,
    ) -> None:
        super().__init__()
        self.encoder, self.network, self.unit = encoder, network, unit
        self.gap_share = gap_share
        blocked = None if available is None else block(torch.tensor(available))
        self.register_buffer("blocked", blocked)

    def forward(self, observations: Any) -> Tensor:
        values = self.network(self.encoder(observations)).mean(0).t() * self.unit
        if self.gap_share:  # undo `widen_gaps`
            values = values + self.gap_share * (values.amax(1, keepdim=True) - values)
        if self.blocked is None:
            return values
        states = self.encoder.fields[0](observations)
        return values + nn.functional.embedding(states, self.blocked)


def export_policy(
    encoder: Encoder,
    network: nn.Module,
    unit: float,
    gap_share: float,
    available: np.ndarray | None,
) -> nn.Module:
    """A frozen copy on the CPU. `available`, [S, A], is for a Discrete observation space."""
    module = GreedyValues(*copy.deepcopy((encoder, network)), unit, gap_share, available)
    module.cpu().eval().requires_grad_(False)
    try:  # a traced module refers to none of our classes, even when it is pickled
        return fx.symbolic_trace(module)
    except (fx.proxy.TraceError, RuntimeError, TypeError, ValueError):
        return module  # a torso that branches on its inputs: `torch.export` may still take it
