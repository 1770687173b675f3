"""How a deep agent chooses its actions, and the greedy policy that it hands over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import nn

from olq_torch.agents.learner import Learner
from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.deep.agents.blas import on_one_thread
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.policy.detours import Detours, find_detours
from olq_torch.deep.policy.export import export_policy
from olq_torch.deep.policy.masks import KnownMasks
from olq_torch.deep.replay import Replay
from olq_torch.deep.replay.scaling import RewardScaler
from olq_torch.envs.masks import read_mask
from olq_torch.envs.spaces import index_states

POLICY_CHUNK = 4096  # states whose values are worked out at once
DETOURS_LAST = 32  # steps, or a loop that asks for a greedy action at each one would crawl


class Actor(Learner):
    """A subclass builds these parts, and supplies `_scores`.

    Its `network` maps inputs to [H, A, B], and the mean over H is the greedy value.
    """

    network: Any
    encoder: Encoder
    replay: Replay
    scaler: RewardScaler
    _masks: KnownMasks
    _rng: np.random.Generator
    _found_detours: tuple[int, Detours] | None = None  # and the step at which they were found

    def act_batch(
        self, observations: Sequence[Any], greedy: bool = False, *, masks: Any = None
    ) -> list[Any]:
        if len(observations) == 0:
            return []
        given = [None] * len(observations) if masks is None else masks
        if len(given) != len(observations):
            raise InputError(f"There are {len(given)} masks for {len(observations)} observations.")
        masks = [read_mask(mask, self._actions.size) for mask in given]
        return [self._actions.element(a) for a in self._choose(observations, greedy, masks)]

    def _act(self, observation: Any, greedy: bool, mask: Array | None) -> int:
        return self._choose([observation], greedy, [mask])[0]

    @on_one_thread
    def _choose(self, observations: Sequence[Any], greedy: bool, masks: Any) -> list[int]:
        records = self._store(observations, self.steps + 1)
        if greedy:
            scores = self._greedy_scores(records)
        else:
            draws = self._rng.random((len(records), 1 + self._actions.size))
            scores = self._scores(observations, records, draws[:, 0])
        for row, mask in enumerate(self._masks.complete(records, masks, remember=not greedy)):
            if mask is not None:
                scores[row, ~mask] = -np.inf
        if greedy:
            return scores.argmax(1).tolist()
        return list(map(_best_at_random, scores.tolist(), draws[:, 1:].tolist()))

    def _scores(self, observations: Sequence[Any], records: Array, draws: Array) -> Array:
        """[B, A], whose best is played. `draws` has a uniform number for each observation."""
        raise NotImplementedError

    def _greedy_scores(self, records: Array) -> Array:
        scores = self._mean_q(records)
        if detours := self._detours():
            scores[detours.preferred[self.encoder.arrays(records)]] = np.inf
        return scores

    def _detours(self) -> Detours | None:
        """Only where the states are names, so that the network cannot judge one by another."""
        has_names = self.encoder.is_index and type(self.encoder) is Encoder
        if not (has_names and self._masks.states and self.steps >= self.options.learning_starts):
            return None
        if not (self._found_detours and self.steps < self._found_detours[0] + DETOURS_LAST):
            rows = np.roll(np.arange(len(self.replay)), -self.replay.added)
            steps, records = self.replay.gather(rows, self.encoder.arrays), self._all_records()
            found = find_detours(steps, lambda s: self._mean_q(records[s]), self._all_masks())
            self._found_detours = self.steps, found
        return self._found_detours[1]

    def _mean_q(self, records: Array) -> Array:
        starts = range(0, len(records), POLICY_CHUNK)
        return np.concatenate([self._q(records[i : i + POLICY_CHUNK]).mean(1) for i in starts])

    @torch.no_grad()
    def _q(self, records: Array) -> Array:
        """[B, H, A]."""
        return self.network(self.encoder.inputs(records)).permute(2, 0, 1).cpu().numpy()

    def _store(self, observations: Sequence[Any], step: int) -> Array:
        try:
            return self.encoder.store(observations)
        except DivergenceError:
            raise DivergenceError(
                f"The observation at step {step} holds a NaN or an infinity."
            ) from None

    def policy(self) -> Array:
        """In a state never seen the choice is a guess, so every action keeps some chance."""
        allowed, scores = self._all_masks(), self._greedy_scores(self._all_records())
        policy = np.eye(self._actions.size)[np.where(allowed, scores, -np.inf).argmax(1)]
        if detours := self._detours():
            evenly = allowed / allowed.sum(axis=1, keepdims=True)
            policy[detours.is_unseen] = (policy + evenly)[detours.is_unseen] / 2
        return policy

    @property
    def _gap_share(self) -> float:
        return 0.0

    def export(self) -> nn.Module:
        """A module from raw observations [B, …] to greedy action values [B, A]."""
        detours = self._detours()
        return export_policy(
            self.encoder,
            self.network,
            unit=self.scaler.unit,
            gap_share=self._gap_share,
            available=self._masks.table if self.encoder.is_index else None,
            preferred=detours.preferred if detours else None,
        )

    def _all_records(self) -> Array:
        if self._masks.states:
            return self._masks.states.all_records()
        states = index_states(self.observation_space)
        return self.encoder.store([states.element(s) for s in range(states.size)])

    def _all_masks(self) -> Array:
        shape = index_states(self.observation_space).size, self._actions.size
        return np.ones(shape, bool) if self._masks.table is None else self._masks.table


def _best_at_random(scores: list[float], draws: list[float]) -> int:
    """The draws break ties. On rows this short, lists are quicker than NumPy."""
    return max(zip(scores, draws, range(len(scores)), strict=True))[2]
