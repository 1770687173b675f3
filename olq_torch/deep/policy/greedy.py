"""The greedy policy, as scores, as a table and as a module."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import nn

from olq_torch.deep.encoding import Encoder, as_arrays
from olq_torch.deep.policy.detours import Detours, find_detours
from olq_torch.deep.policy.edges import Edges, within
from olq_torch.deep.policy.export import export_policy
from olq_torch.deep.policy.masks import KnownMasks
from olq_torch.deep.replay import Replay

CHUNK = 4096  # states whose values are worked out at once
DETOURS_LAST = 32  # steps, or a loop that asks for a greedy action at each one would crawl


@dataclass
class GreedyPolicy:
    """The best of the heads' mean, or else a detour."""

    encoder: Encoder
    masks: KnownMasks
    inputs: Callable[[Array], Any]  # from records
    q: Callable[[Any], Array]  # from inputs, [B, H, A]
    edges: list[Array] = field(default_factory=list)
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
        chunks = (self.inputs(records[i : i + CHUNK]) for i in range(0, len(records), CHUNK))
        return np.concatenate([self.q(within(self.edges, as_arrays(x))).mean(1) for x in chunks])


class Safeguards:
    """The edges and the detours that replay shows. Both are slow to find, so they are kept."""

    def __init__(self) -> None:
        self._edges = Edges()
        self._detours: Detours | None = None
        self._detours_end = 0  # the step from which they are out of date

    def add_edges(self, policy: GreedyPolicy, replay: Replay) -> None:
        self._edges.catch_up(replay, policy.inputs)
        policy.edges = self._edges.bounds(policy.encoder)

    def add_detours(self, policy: GreedyPolicy, replay: Replay, step: int) -> None:
        if step >= self._detours_end:
            self._detours, self._detours_end = policy.find_detours(replay), step + DETOURS_LAST
        policy.detours = self._detours
