"""Mapping the user's rewards onto the unit range that the learners assume."""

from typing import NamedTuple, Self

from pydantic import field_validator

from olq_torch.core.options import Options
from olq_torch.envs.rules import Objective


class AgentOptions(Options):
    reward_range: tuple[float, float] | None = None
    """Least and largest reward. Taken from the model, or else widened as rewards are seen."""
    objective: Objective | None = None
    """`per-step` or `per-episode`. A run fills it in; unset, a termination means `per-episode`."""

    @field_validator("reward_range")
    @classmethod
    def _ordered(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and bounds[0] > bounds[1]:
            raise ValueError("the least reward comes first")
        return bounds


class RewardScale(NamedTuple):
    """Learners see (reward − offset) · factor."""

    low: float
    high: float
    per_episode: bool = False
    least_width: float = 0.0

    @property
    def offset(self) -> float:
        # Per episode, a shift would pay for living longer, so rewards are only scaled.
        return 0.0 if self.per_episode else self.low

    @property
    def factor(self) -> float:
        width = max(self.high, self.offset) - min(self.low, self.offset)
        return 1 / (max(width, self.least_width) or 1.0)

    def holds(self, low: float, high: float) -> bool:
        """Whether [low, high] is inside, or near enough. Near misses keep rescalings few."""
        slack = (self.high - self.low) / 2
        return self.low - slack <= low and high <= self.high + slack

    def covering(self, low: float, high: float) -> Self:
        """Widened if [low, high] reaches far outside."""
        if self.holds(low, high):
            return self
        return self._replace(low=min(self.low, low), high=max(self.high, high))

    def enclosing(self, low: float, high: float) -> Self:
        """Widened if [low, high] reaches outside at all, and then by half its width or more."""
        if self.low <= low and high <= self.high:
            return self
        slack = (self.high - self.low) / 2
        return self._replace(
            low=min(low, self.low - slack) if low < self.low else self.low,
            high=max(high, self.high + slack) if high > self.high else self.high,
        )


def range_note(given: tuple[float, float]) -> str:
    return (
        f"Some rewards fall outside reward_range = ({given[0]:g}, {given[1]:g}). The learner "
        "widens its range where it has to; give the true range, or leave the option out."
    )
