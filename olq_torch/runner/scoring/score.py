"""What an evaluation found, and the interval that both objectives share."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

ROUNDING = 1e-11  # the share of a sum that adding floats may have lost
MOST_SKEW = 0.5  # of a mean. One that rests on k rare events has 1/√k.
MOST_LEAN = 0.9  # a sample that is more skewed than this has met the tail, and needs no more room
UNITS = {"per-step": "reward per step", "per-episode": "return per episode"}


@dataclass(frozen=True)
class Score:
    """A reward per step or per unit of time, or a return per episode, with its 95% interval.

    Where no honest interval can be given, `low` is −inf, `high` is inf, and a note says why.
    """

    mean: float
    low: float = -math.inf
    high: float = math.inf
    has_settled: bool = True
    """False if the reward is still drifting, as in an unstable queue."""
    objective: str = "per-step"
    notes: tuple[str, ...] = ()
    against: "Score | None" = None
    """The score of the policy that this one was played against."""
    difference: "Score | None" = None
    """This policy less that one, from the same seed."""
    is_timed: bool = False
    """True if steps had durations, so that the objective per step is per unit of time."""

    @property
    def unit(self) -> str:
        return "reward per unit of time" if self.is_timed else UNITS[self.objective]

    @property
    def has_interval(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    def __str__(self) -> str:
        lines = [f"{self.unit.capitalize()}: {self.in_brief()}"]
        if self.against and self.difference:
            lines += [f"Against: {self.against.in_brief()}"]
            lines += [f"Difference: {self.difference.in_brief()}"]
        return "\n".join([*lines, *self.all_notes()])

    def in_brief(self) -> str:
        if self.has_interval:
            return f"{self.mean:.5g} (95% interval {self.low:.5g} to {self.high:.5g})"
        if math.isnan(self.mean):
            return "unknown"
        return f"{self.mean:.3g} so far ({'no interval' if self.has_settled else 'still drifting'})"

    def all_notes(self) -> list[str]:
        """Its own, then those that only `against` or `difference` has."""
        notes = {note: note for note in self.notes}
        for whose, other in (("Against", self.against), ("Difference", self.difference)):
            for note in other.notes if other else ():
                notes.setdefault(note, f"{whose}: {note}")
        return list(notes.values())


def interval(mean: float, error: float, freedom: float, skew: float) -> tuple[float, float]:
    """Student's interval, stretched on the side of the long tail. `skew` is that of the mean.

    A sample that missed its share of large costs has too small a mean and too small a spread at
    once. So, as in Wilson's interval for a count, the far end uses the variance that would hold if
    the truth lay there: it grows by `skew` of itself for each standard error.
    """
    t = float(stdtrit(freedom, 0.975))
    lean = t * min(abs(skew), MOST_LEAN) / 2
    near = t * error + ROUNDING * abs(mean)
    far = near * (lean + math.hypot(1, lean))
    return (mean - near, mean + far) if skew > 0 else (mean - far, mean + near)


def skewness(values: np.ndarray) -> float:
    return float((((values - values.mean()) / values.std()) ** 3).mean())


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= ROUNDING * np.abs(values).max())
