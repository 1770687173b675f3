"""The greedy policy, as scores, as a table and as a module."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from torch import nn

from olq_torch.deep.encoding import Encoder
from olq_torch.deep.policy.detours import Detours, find_detours
from olq_torch.deep.policy.export import export_policy
from olq_torch.deep.policy.masks import KnownMasks
from olq_torch.deep.replay import Replay

CHUNK = 4096  # states whose values are worked out at once


@dataclass
class GreedyPolicy:
    """The best of the heads' mean, or else a detour. `q` maps records to [B, H, A]."""

    encoder: Encoder
    masks: KnownMasks
    q: Callable[[Array], Array]
    edges: list[Array]  # which `q` keeps to
    detours: Detours | None = None

    def find_detours(self, replay: Replay) -> Detours | None:
        """Only where the states are names, so that the network cannot judge one by another."""
        if not (self.encoder.is_index and type(self.encoder) is Encoder and self.masks.states):
            return None
        rows = np.roll(np.arange(len(replay)), -replay.added)
        steps, records = replay.gather(rows, self.encoder.arrays), self.masks.all_records()
        return find_detours(steps, lambda s: self._mean_q(records[s]), self.masks.in_all_states())

    def scores(self, records: Array) -> Array:
        """[B, A], whose best is played."""
        scores = self._mean_q(records)
        if self.detours:
            scores[self.detours.preferred[self.encoder.arrays(records)]] = np.inf
        return scores

    def table(self) -> Array:
        """In a state never seen the choice is a guess, so every action keeps some chance."""
        allowed, scores = self.masks.in_all_states(), self.scores(self.masks.all_records())
        policy = np.eye(allowed.shape[1])[np.where(allowed, scores, -np.inf).argmax(1)]
        if self.detours:
            evenly = allowed / allowed.sum(axis=1, keepdims=True)
            policy[self.detours.is_unseen] = (policy + evenly)[self.detours.is_unseen] / 2
        return policy

    def module(self, network: nn.Module, unit: float, gap_share: float) -> nn.Module:
        return export_policy(
            self.encoder,
            network,
            unit=unit,
            edges=self.edges,
            gap_share=gap_share,
            available=self.masks.table if self.encoder.is_index else None,
            preferred=self.detours.preferred if self.detours else None,
        )

    def _mean_q(self, records: Array) -> Array:
        starts = range(0, len(records), CHUNK)
        return np.concatenate([self.q(records[i : i + CHUNK]).mean(1) for i in starts])
