"""Bringing rewards to a size of about 1, whatever their unit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from olq_torch.deep.replay import Replay

SEARCH_COSTS = 30  # episodes' worth, which a reward that is not yet found is taken to repay
FAR = 1000  # units: as when the rewards have all been the same
ENOUGH = 2**16  # rewards, to judge their size by


@dataclass
class RewardScaler:
    """The network learns from (reward − shift) / unit.

    The unit is the rewards' spread, but no less than a floor, or sparse rewards would be blown
    up. The floor is `least_unit` if that is set, and else the size of a typical gain.
    """

    least_unit: float | None = None
    bounds: tuple[float, float] | None = None
    shift: float = 0.0
    unit: float = 1.0
    low: float = math.inf  # of the rewards seen
    high: float = -math.inf
    is_stale: bool = True

    def __call__(self, rewards: Any, durations: Any = 1.0) -> Any:
        """Scaled, as float32. Dividing in float64 keeps the unit's own size out of the result."""
        scaled = (rewards - self.shift * durations if self.shift else rewards) / self.unit
        return scaled.float() if isinstance(scaled, Tensor) else scaled.astype(np.float32)

    @property
    def best(self) -> float:
        """The largest scaled reward seen. At least 1, since a better one may yet be found."""
        return max((self.high - self.shift) / self.unit, 1.0)

    def start(self, bounds: tuple[float, float] | None) -> None:
        """Take the range of the rewards, before any is seen."""
        self.bounds = bounds and (float(bounds[0]), float(bounds[1]))
        self.unit = min(self._width() or math.inf, self.least_unit or self._width() or 1.0)

    def has_seen(self, rewards: np.ndarray) -> bool:
        """Whether `see` would find nothing new in these."""
        return self.low <= rewards[rewards.argmin()] and rewards[rewards.argmax()] <= self.high

    def see(self, reward: float) -> None:
        """Note a reward. One of a new order of size makes the scale stale."""
        if not self.low <= reward <= self.high:
            is_surprise = reward > 2 * max(self.high, 0) or reward < 2 * min(self.low, 0)
            is_surprise |= abs(reward - self.shift) > FAR * self.unit
            self.is_stale |= bool(is_surprise) and self.least_unit is None
            self.low, self.high = float(min(self.low, reward)), float(max(self.high, reward))

    def fit(self, replay: Replay, per_episode: bool) -> None:
        # Per episode, the one reward that matters may be in any row.
        rows = slice(None, None, 1 if per_episode else len(replay) // ENOUGH + 1)
        rewards = replay.column("reward")[rows] / replay.column("length")[rows]
        # Per episode, a shift would pay for living longer, so rewards are only scaled.
        self.shift = 0.0 if per_episode else float(rewards.mean())
        excess = rewards - self.shift
        spread = math.sqrt(excess @ excess / len(excess))
        if self.least_unit is not None:
            floor = min(self._width() or math.inf, self.least_unit)
        else:
            floor = max(
                self._typical_gain(excess, replay.column("terminated")[rows]), self._unseen_gain()
            )
        # Rewards that are all the same have a spread of rounding errors.
        self.unit = float(max(spread, floor, 1e-9 * abs(self.shift)) or self.unit)
        self.is_stale = False

    def _typical_gain(self, excess: np.ndarray, terminated: np.ndarray) -> float:
        if gains := np.count_nonzero(excess > 0):
            return float(np.maximum(excess, 0).sum()) / gains
        if self.high > self.shift:  # the gains have left replay
            return self.unit
        if 4 * np.count_nonzero((excess == 0) & ~terminated) < len(excess):
            return 0.0
        # Waiting is free and nothing has paid yet, so small costs must not end the search.
        return min(-SEARCH_COSTS * float(excess.sum()) / max(terminated.sum(), 1), 1.0)

    def _unseen_gain(self) -> float:
        return self.bounds[1] - self.high if self.bounds else 0.0

    def _width(self) -> float:
        return self.bounds[1] - self.bounds[0] if self.bounds else 0.0
