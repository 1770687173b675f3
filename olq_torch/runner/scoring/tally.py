"""What is kept of a policy's play: rewards in blocks of time, and the episodes that ended."""

import math

import numpy as np

from olq_torch.runner.rounds import Round
from olq_torch.runner.scoring.episodes import Episodes, fair_sample

MOST_BLOCKS, FEWEST_BLOCKS = 512, 64  # in a lane, unless it has fewer steps than that
CELLS = 2**14  # blocks over all lanes, past which more would add work and tell nothing
MOST_KEPT = 2**18  # single rewards, which show how an episode's reward changes with its age
AGES = 32  # stretches of an episode


class Tally:
    """`length` is the number of steps that each lane is expected to take."""

    def __init__(self, lanes: int, length: int) -> None:
        wanted = min(max(CELLS // lanes, FEWEST_BLOCKS), MOST_BLOCKS)
        self._size = math.ceil(length / wanted)
        # The first row takes the steps that fill no block, and the last any past the length.
        self._offset = self._size - length % self._size
        self._sums = np.zeros((length // self._size + 2, lanes))
        self._played = np.zeros(lanes, np.int64)
        self._begun, self._open_returns = np.zeros(lanes, np.int64), np.zeros(lanes)
        self._ended: list[tuple[np.ndarray, ...]] = []
        self._are_in_step = True
        self._kept: list[tuple[np.ndarray, np.ndarray]] = []
        self._room = MOST_KEPT
        self._cuts: list[tuple[int, int, int]] = []  # a lane, and the steps of a cut episode
        self.has_time_outs = False

    def add(self, moves: Round) -> None:
        lanes, rewards = moves.lanes, moves.rewards
        if self._room > 0:
            self._kept.append((lanes, rewards))
            self._room -= len(lanes)
        self._are_in_step &= len(lanes) == len(self._played)
        if self._are_in_step:  # the usual case needs no indexing
            self._sums[(self._played[0] + self._offset) // self._size] += rewards
            self._played += 1
            self._open_returns += rewards
        else:
            rows = (self._played[lanes] + self._offset) // self._size
            self._sums[np.minimum(rows, len(self._sums) - 1), lanes] += rewards
            self._played[lanes] += 1
            self._open_returns[lanes] += rewards
        if len(ended := lanes[moves.terminated | moves.truncated]):
            lengths = self._played[ended] - self._begun[ended]
            self._ended.append((ended, self._open_returns[ended], lengths))
            cut = lanes[moves.truncated & ~moves.terminated]
            self.has_time_outs |= bool(len(cut))
            for lane in cut.tolist() if self._room > 0 else ():
                self._cuts.append((lane, self._begun[lane], self._played[lane]))
            self._begun[ended], self._open_returns[ended] = self._played[ended], 0.0

    @property
    def has_episodes(self) -> bool:
        return bool(self._ended)

    def blocks(self) -> np.ndarray:
        """[blocks, lanes]: mean rewards, as far as every lane has got."""
        end = min((self._played.min() + self._offset) // self._size, len(self._sums) - 1)
        if end <= 1:
            return np.array([[self._sums.sum() / self._played.sum()]])
        return self._sums[1:end] / self._size

    def late_in_episodes(self) -> np.ndarray:
        """[ages, episodes]: mean rewards through the second half of those that were cut short."""
        cuts = [cut for cut in self._cuts if cut[2] - cut[1] >= 8]
        if not cuts:
            return np.zeros((0, 0))
        lanes, rewards = map(np.concatenate, zip(*self._kept, strict=True))
        order = np.argsort(lanes, kind="stable")
        totals = np.append(0, rewards[order].cumsum())
        lane, begun, ended = np.transpose(cuts)
        ages = min(AGES, (ended - begun).min() // 2)
        edges = np.linspace((begun + ended) // 2, ended, ages + 1).astype(np.int64)
        edges += np.searchsorted(lanes[order], lane)
        return np.diff(totals[edges], axis=0) / np.diff(edges, axis=0)

    def episodes(self) -> Episodes:
        if not self._ended:
            return Episodes(np.zeros(0), np.zeros(0), np.zeros(0))
        lanes, returns, lengths = map(np.concatenate, zip(*self._ended, strict=True))
        return fair_sample(lanes, returns, lengths, self._played)
