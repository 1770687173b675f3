"""What is kept of a policy's play: rewards in blocks of time, and the episodes that ended."""

import math

import numpy as np

from olq_torch.runner.scoring.episodes import Episodes, fair_sample
from olq_torch.runner.scoring.long_run import as_rates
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
        self._times: np.ndarray | None = None  # sums of durations likewise
        self._played = np.zeros(num_envs, np.int64)
        self._begun, self._open_returns = np.zeros(num_envs, np.int64), np.zeros(num_envs)
        self._ended: list[tuple[np.ndarray, ...]] = []
        self._are_in_step = True
        self._kept: list[tuple[np.ndarray, ...]] = []
        self._room = MOST_KEPT
        self._cuts: list[tuple[int, int, int]] = []  # a copy, and the steps of a cut episode
        self.has_time_outs = False

    def add(self, moves: VectorStep) -> None:
        env_indices, rewards, durations = moves.env_indices, moves.rewards, moves.durations
        if self._room > 0:
            self._kept.append((env_indices, rewards, rewards if durations is None else durations))
            self._room -= len(env_indices)
        self._are_in_step &= len(env_indices) == len(self._played)
        envs = slice(None) if self._are_in_step else env_indices  # the usual case is quicker
        rows = (self._played[0 if self._are_in_step else envs] + self._offset) // self._size
        cells = rows if self._are_in_step else (np.minimum(rows, len(self._sums) - 1), envs)
        self._sums[cells] += rewards
        if durations is not None:
            self._times = np.zeros_like(self._sums) if self._times is None else self._times
            self._times[cells] += durations
        self._played[envs] += 1
        self._open_returns[envs] += rewards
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
        return self._means(self._sums)

    def times(self) -> np.ndarray | None:
        """Mean durations likewise, if steps have them."""
        return None if self._times is None else self._means(self._times)

    def _means(self, sums: np.ndarray) -> np.ndarray:
        end = min((self._played.min() + self._offset) // self._size, len(sums) - 1)
        if end <= 1:
            return np.array([[sums.sum() / self._played.sum()]])
        return sums[1:end] / self._size

    def late_in_episodes(self) -> np.ndarray:
        """[ages, episodes]: mean rewards through the second half of those that were cut short."""
        cuts = [cut for cut in self._cuts if cut[2] - cut[1] >= 8]
        if not cuts:
            return np.zeros((0, 0))
        env_indices, rewards, durations = map(np.concatenate, zip(*self._kept, strict=True))
        rewards = as_rates(rewards, None if self._times is None else durations, warm_up=0)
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
