"""The greedy policy as one module that needs nothing but torch."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from olq_torch.deep.bonuses import block
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.policy.edges import within

MARGIN = 1e-5  # by which the other values are put below a detour's
NO_LEVEL = 1e38


class GreedyValues(nn.Module):
    """From raw observations [B, …] to the heads' mean of Q, [B, A], in the user's reward unit."""

    blocked: Tensor | None
    preferred: Tensor | None

    def __init__(
        self,
        encoder: Encoder,
        network: nn.Module,
        *,
        unit: float,
        edges: list[np.ndarray],
        gap_share: float,
        available: np.ndarray | None,
        preferred: np.ndarray | None,
    ) -> None:
        """`available` and `preferred`, both [S, A], are for a Discrete observation space."""
        super().__init__()
        self.encoder, self.network, self.unit = encoder, network, unit
        self.gap_share, self._edges = gap_share, [f"edges_{i}" for i in range(len(edges))]
        for name, bounds in zip(self._edges, edges, strict=True):
            self.register_buffer(name, torch.tensor(bounds))
        blocked = None if available is None else block(torch.tensor(available))
        self.register_buffer("blocked", blocked)
        self.register_buffer("preferred", None if preferred is None else torch.tensor(preferred))

    def forward(self, observations: Any) -> Tensor:
        inputs = within([getattr(self, name) for name in self._edges], self.encoder(observations))
        values = self.network(inputs).mean(0).t() * self.unit
        if self.gap_share:  # undo `widen_gaps`
            values = values + self.gap_share * (values.amax(1, keepdim=True) - values)
        if self.preferred is not None:
            is_preferred = self._rows(self.preferred, observations)
            level = values.masked_fill(~is_preferred, NO_LEVEL).amin(1, keepdim=True)
            below = level - MARGIN * (level.abs() + self.unit)
            values = torch.where(is_preferred, values, torch.minimum(values, below))
        if self.blocked is not None:
            values = values + self._rows(self.blocked, observations)
        return values

    def _rows(self, table: Tensor, observations: Any) -> Tensor:
        return nn.functional.embedding(self.encoder.fields[0](observations), table)


def export_policy(encoder: Encoder, network: nn.Module, **settings: Any) -> nn.Module:
    """A frozen copy on the CPU. The settings are those of `GreedyValues`."""
    module = GreedyValues(*copy.deepcopy((encoder, network)), **settings)
    module.cpu().eval().requires_grad_(False)
    try:  # a traced module refers to none of our classes, even when it is pickled
        return fx.symbolic_trace(module)
    except (fx.proxy.TraceError, RuntimeError, TypeError, ValueError):
        return module  # a torso that branches on its inputs: `torch.export` may still take it
