"""What a run found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from olq_torch.runner.points import Row


@dataclass(frozen=True)
class Result:
    """A run's outcome, in the user's reward units. What could not be measured is None."""

    agent: str
    seed: int
    steps: int
    total_reward: float
    steps_per_second: float
    objective: str
    compiled: bool
    regret: float | None = None
    gap_regret: float | None = None
    eval_return: float | None = None
    eval_gain: float | None = None
    notes: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list, repr=False)
    eval_low: float | None = None
    """With `eval_high`, the 95% interval of an `eval_gain` that was played and not computed."""
    eval_high: float | None = None
    eval_settled: bool | None = None
    """False if such a reward was still drifting."""
    preset: str | None = None
    """The setting that a deep agent took."""
    is_timed: bool = False
    """True if steps had durations, so that `eval_gain` is per unit of time."""

    @property
    def curves(self) -> dict[str, np.ndarray]:
        """Each logged measure, and `step`, as arrays of one length. Gaps are NaN."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in self.rows]) for name in names}

    def summary(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key != "rows" and value is not None
        }
