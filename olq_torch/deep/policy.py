"""The greedy policy: as scores, as a table, and as a module that needs nothing but torch."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from olq_torch.core import limits
from olq_torch.deep.actions import Blocks
from olq_torch.deep.bounds import ObservationBounds, within
from olq_torch.deep.encoder import Encoder, Records
from olq_torch.deep.masks import KnownMasks
from olq_torch.deep.overrides import Overrides, find_overrides
from olq_torch.deep.replay import Replay

CHUNK = 4096  # states whose values are worked out at once
OVERRIDES_LAST = 32  # steps, or a loop that asks for a greedy action at each one would crawl
MARGIN = 1e-5  # by which an export puts the other values below an override's
NO_LEVEL = 1e38


class GreedyPolicy:
    """The best action by the heads' mean, within the observation bounds, or else an override.

    Bounds and overrides are worked out from replay. That is slow, so they are kept.
    """

    def __init__(self) -> None:
        self._seen, self._overrides_end = ObservationBounds(), 0
        self._bounds: list[Tensor] = []
        self._overrides: Overrides | None = None

    def follow(
        self,
        network: nn.Module,
        replay: Replay,
        masks: KnownMasks,
        blocks: Blocks,
        has_bounds: bool,
        is_trained: bool,
    ) -> None:
        """Call before each use."""
        self._network, self._encoder, self._masks = network, replay.encoder, masks
        self._blocks = blocks
        self._bounds = self._seen.of(replay) if has_bounds else []
        # Overrides are for states that are names, where a network cannot judge one by another.
        has_names = self._encoder.is_index and type(self._encoder) is Encoder and masks.states
        if has_names and blocks.count == 1 and is_trained and replay.added >= self._overrides_end:
            records, allowed = masks.all_states()
            steps = replay.read(replay.newest_rows(len(replay)))
            self._overrides = find_overrides(steps, self._mean_q(records), allowed)
            self._overrides_end = replay.added + OVERRIDES_LAST

    def places(self, records: Records, masks: Tensor | None) -> Tensor:
        """[K, B]: that of the greedy action in each block."""
        scores = self._mean_q(records)
        if self._overrides:
            preferred = self._overrides.preferred[self._encoder.inputs(records)]
            scores = scores.masked_fill(preferred, torch.inf)
        scores = scores if masks is None else scores.masked_fill(~masks, -torch.inf)
        return self._blocks.best(scores.T)

    def table(self) -> Tensor:
        """[S, A]. In a state never seen the choice is a guess, so each action keeps a chance."""
        (records, allowed), sizes = self._masks.all_states(), self._blocks.sizes
        chosen = np.ravel_multi_index(tuple(self.places(records, allowed).cpu().numpy()), sizes)
        limits.check_bytes("The policy", 8 * len(chosen) * math.prod(sizes), limits.TABLE_BYTES)
        policy = nn.functional.one_hot(torch.from_numpy(chosen), math.prod(sizes)).double()
        if self._overrides:
            evenly = torch.ones_like(policy) if allowed is None else allowed.cpu().double()
            mixed = (policy + evenly / evenly.sum(1, keepdim=True)) / 2
            policy = torch.where(self._overrides.is_unseen.cpu()[:, None], mixed, policy)
        return policy

    def export(self, unit: float, gap_share: float) -> nn.Module:
        """A frozen copy on the CPU, that gives values."""
        available = self._masks.table if self._encoder.is_index else None
        return self._frozen(GreedyValues, available, unit, gap_share)

    def export_scores(self) -> nn.Module:
        """The same for scores, whose best among any allowed actions is the greedy one."""
        return self._frozen(GreedyScores)

    def _frozen(self, kind: Any, *settings: Any) -> nn.Module:
        preferred = self._overrides.preferred if self._overrides else None
        parts = copy.deepcopy((self._encoder, self._network, self._bounds, preferred, *settings))
        module = kind(*parts).cpu().eval().requires_grad_(False)
        try:  # a traced module refers to none of our classes, even when it is pickled
            return fx.symbolic_trace(module)
        except (fx.proxy.TraceError, RuntimeError, TypeError, ValueError):
            return module  # a torso that branches on its inputs: `torch.export` may still take it

    def _mean_q(self, records: Records) -> Tensor:
        chunks = zip(*(x.split(CHUNK) for x in records), strict=True)
        inputs = (within(self._bounds, self._encoder.inputs(list(chunk))) for chunk in chunks)
        return torch.cat([self._network(x).mean(0).T for x in inputs])


class GreedyScores(nn.Module):
    """From raw observations [B, …] to the heads' mean of Q, [B, A], with ∞ for an override."""

    preferred: Tensor | None  # [S, A], for a Discrete observation space

    def __init__(
        self, encoder: Encoder, network: nn.Module, bounds: list[Tensor], preferred: Tensor | None
    ) -> None:
        super().__init__()
        self.encoder, self.network = encoder, network
        self._bounds = [f"bounds_{i}" for i in range(len(bounds))]
        for name, pair in zip(self._bounds, bounds, strict=True):
            self.register_buffer(name, pair)
        self.register_buffer("preferred", preferred)

    def forward(self, observations: Any) -> Tensor:
        scores = self._mean_q(observations)
        if self.preferred is None:
            return scores
        return scores.masked_fill(self._rows(self.preferred, observations), torch.inf)

    def _mean_q(self, observations: Any) -> Tensor:
        bounds = [getattr(self, name) for name in self._bounds]
        return self.network(within(bounds, self.encoder(observations))).mean(0).t()

    def _rows(self, table: Tensor, observations: Any) -> Tensor:
        return nn.functional.embedding(self.encoder.fields[0](observations), table)


class GreedyValues(GreedyScores):
    """In the user's reward unit. Values above an override's are put just below it."""

    available: Tensor | None  # [S, A]

    def __init__(self, *arguments: Any) -> None:
        """Those of `GreedyScores`, and then `available`, the unit and the share of `widen_gaps`."""
        *parts, available, unit, gap_share = arguments
        super().__init__(*parts)
        self.register_buffer("available", available)
        self.unit, self.gap_share = unit, gap_share

    def forward(self, observations: Any) -> Tensor:
        values = self._mean_q(observations) * self.unit
        if self.gap_share:  # undo the widening
            values = values + self.gap_share * (values.amax(1, keepdim=True) - values)
        if self.preferred is not None:
            is_preferred = self._rows(self.preferred, observations)
            level = values.masked_fill(~is_preferred, NO_LEVEL).amin(1, keepdim=True)
            below = level - MARGIN * (level.abs() + self.unit)
            values = torch.where(is_preferred, values, torch.minimum(values, below))
        if self.available is not None:
            values = values.masked_fill(~self._rows(self.available, observations), -torch.inf)
        return values
