"""What is kept of a policy's play: rewards in blocks of time, and the episodes that ended."""

import math

import numpy as np

from olq_torch.runner.scoring.episodes import Episodes, fair_sample
from olq_torch.runner.vector_steps import VectorStep

MOST_BLOCKS, FEWEST_BLOCKS = 512, 64  # in a copy, unless it has fewer steps than that
CELLS = 2**14  # blocks over all copies, past which more would add work and tell nothing
MOST_KEPT = 2**18  # single rewards, which show how an episode's reward changes with its age
AGES = 32  # stretches of an episode


class Tally:
    """`length` is the number of steps that each copy is expected to take."""

    def __init__(self, num_envs: int, length: int) -> None:
        wanted = min(max(CELLS // num_envs, FEWEST_BLOCKS), MOST_BLOCKS)
        self._size = math.ceil(length / wanted)
        # The first row takes the steps that fill no block, and the last any past the length.
        self._offset = self._size - length % self._size
        self._sums = np.zeros((length // self._size + 2, num_envs))
        self._played = np.zeros(num_envs, np.int64)
        self._begun, self._open_returns = np.zeros(num_envs, np.int64), np.zeros(num_envs)
        self._ended: list[tuple[np.ndarray, ...]] = []
        self._are_in_step = True
        self._kept: list[tuple[np.ndarray, np.ndarray]] = []
        self._room = MOST_KEPT
        self._cuts: list[tuple[int, int, int]] = []  # a copy, and the steps of a cut episode
        self.has_time_outs = False

    def add(self, moves: VectorStep) -> None:
        env_indices, rewards = moves.env_indices, moves.rewards
        if self._room > 0:
            self._kept.append((env_indices, rewards))
            self._room -= len(env_indices)
        self._are_in_step &= len(env_indices) == len(self._played)
        if self._are_in_step:  # the usual case needs no indexing
            self._sums[(self._played[0] + self._offset) // self._size] += rewards
            self._played += 1
            self._open_returns += rewards
        else:
            rows = (self._played[env_indices] + self._offset) // self._size
            self._sums[np.minimum(rows, len(self._sums) - 1), env_indices] += rewards
            self._played[env_indices] += 1
            self._open_returns[env_indices] += rewards
        if len(ended := env_indices[moves.terminated | moves.truncated]):
            lengths = self._played[ended] - self._begun[ended]
            self._ended.append((ended, self._open_returns[ended], lengths))
            cut = env_indices[moves.truncated & ~moves.terminated]
            self.has_time_outs |= bool(len(cut))
            for env_index in cut.tolist() if self._room > 0 else ():
                self._cuts.append((env_index, self._begun[env_index], self._played[env_index]))
            self._begun[ended], self._open_returns[ended] = self._played[ended], 0.0

    @property
    def has_episodes(self) -> bool:
        return bool(self._ended)

    def blocks(self) -> np.ndarray:
        """[blocks, envs]: mean rewards, as far as every copy has got."""
        end = min((self._played.min() + self._offset) // self._size, len(self._sums) - 1)
        if end <= 1:
            return np.array([[self._sums.sum() / self._played.sum()]])
        return self._sums[1:end] / self._size

    def late_in_episodes(self) -> np.ndarray:
        """[ages, episodes]: mean rewards through the second half of those that were cut short."""
        cuts = [cut for cut in self._cuts if cut[2] - cut[1] >= 8]
        if not cuts:
            return np.zeros((0, 0))
        env_indices, rewards = map(np.concatenate, zip(*self._kept, strict=True))
        order = np.argsort(env_indices, kind="stable")
        totals = np.append(0, rewards[order].cumsum())
        env_index, begun, ended = np.transpose(cuts)
        ages = min(AGES, (ended - begun).min() // 2)
        edges = np.linspace((begun + ended) // 2, ended, ages + 1).astype(np.int64)
        edges += np.searchsorted(env_indices[order], env_index)
        return np.diff(totals[edges], axis=0) / np.diff(edges, axis=0)

    def episodes(self) -> Episodes:
        if not self._ended:
            return Episodes(np.zeros(0), np.zeros(0), np.zeros(0))
        env_indices, returns, lengths = map(np.concatenate, zip(*self._ended, strict=True))
        return fair_sample(env_indices, returns, lengths, self._played)
