"""What the environments did in one vector step, with the restarts that followed."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, split_masks, stack_masks
from olq_torch.envs.rules import Steps


class Move(NamedTuple):
    """One copy of a vector step. Checkpoints hold these fields in this order."""

    env_index: int
    observation: Any
    action: Any  # as the agent asked for it
    reward: Any
    next_observation: Any
    terminated: bool
    truncated: bool
    restart: Any = None  # the first observation after an episode's end
    played: Any = None  # the action, or its stand-in
    next_mask: Mask = None
    restart_mask: Mask = None
    duration: float | None = None


class VectorStep(NamedTuple):
    """The fields of `Move` as batches. No copy is in it twice.

    `following` is where each copy goes on from: its next observation, or else its restart.
    """

    env_indices: np.ndarray
    observations: Batch
    actions: Batch
    rewards: np.ndarray
    next_observations: Batch
    terminated: np.ndarray
    truncated: np.ndarray
    following: Batch
    played: Batch
    next_masks: Mask
    following_masks: Mask
    durations: np.ndarray | None = None

    @classmethod
    def of(cls, moves: Sequence[Move]) -> Self:
        columns: Any = Move(*zip(*map(_with_following, moves), strict=True))
        is_timed = columns.duration.count(None) < len(moves)
        return cls(
            env_indices=np.array(columns.env_index, np.int64),
            observations=columns.observation,
            actions=columns.action,
            rewards=np.array(columns.reward, np.float64).reshape(len(moves)),
            next_observations=columns.next_observation,
            terminated=np.array(columns.terminated, np.bool_),
            truncated=np.array(columns.truncated, np.bool_),
            following=columns.restart,
            played=columns.played,
            next_masks=stack_masks(columns.next_mask),
            following_masks=stack_masks(columns.restart_mask),
            durations=np.array(columns.duration, np.float64) if is_timed else None,
        )

    @property
    def steps(self) -> Steps:
        return Steps(
            observations=self.observations,
            actions=self.actions,
            rewards=self.rewards,
            next_observations=self.next_observations,
            terminated=self.terminated,
            truncated=self.truncated,
            next_masks=self.next_masks,
            env_indices=self.env_indices,
            durations=self.durations,
        )

    def one_by_one(self) -> list[Move]:
        masks = split_masks(self.following_masks, len(self.env_indices))
        is_timed = self.durations is not None
        rest = batches.listed(self.following), batches.listed(self.played), masks
        return [
            Move(
                step.env_index,
                *step[:6],
                following,
                played,
                step.next_mask,
                mask,
                step.duration if is_timed else None,
            )
            for step, following, played, mask in zip(self.steps.one_by_one(), *rest, strict=True)
        ]


def _with_following(move: Move) -> Move:
    if move.terminated or move.truncated:
        return move
    return Move(
        *move[:7], move.next_observation, move.played, move.next_mask, move.next_mask, move.duration
    )
