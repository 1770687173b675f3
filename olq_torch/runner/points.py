"""The steps at which a run is measured, and the measures that are taken between two of them."""

import bisect
from typing import NamedTuple

from olq_torch.runner.options import RunOptions

Row = dict[str, float]
LEAST_POINTS = 200

# Each is the rise of one running total since the last point, over the rise of another.
WINDOWS = {
    "average_reward": ("total_reward", "step"),
    "episode_return": ("total_return", "episodes"),
    "episode_length": ("total_length", "episodes"),
}
TOTALS = {"total_time", *(name for pair in WINDOWS.values() for name in pair)}


class Schedule(NamedTuple):
    """It depends on the options alone, never on the clock, so that results can be reproduced."""

    stride: int | None  # None for geometric points
    eval_every: int | None

    @classmethod
    def of(cls, options: RunOptions, for_log_axes: bool) -> "Schedule":
        stride = None if for_log_axes else even_stride(options.steps)
        return cls(stride=options.log_every or stride, eval_every=options.eval_every)

    def after(self, step: int) -> int:
        point = _next_multiple(step, self.stride) if self.stride else next_log_step(step)
        return min(point, _next_multiple(step, self.eval_every)) if self.eval_every else point

    def has(self, step: int) -> bool:
        return self.after(step - 1) == step

    def evaluates_at(self, step: int) -> bool:
        return bool(self.eval_every and step % self.eval_every == 0)


def next_log_step(step: int) -> int:
    """About 20 points in each factor of ten, whatever the run's length."""
    unit = max(10 ** (len(str(step)) - 2), 10)
    return _next_multiple(step, 2 * unit if step < 20 * unit else 5 * unit)


def even_stride(steps: int) -> int:
    """One of 1, 5, 10, 50, … Each divides the next, so an extended run has the points it needs."""
    unit = 10 ** (len(str(max(steps // LEAST_POINTS, 1))) - 1)
    return 5 * unit if 5 * unit * LEAST_POINTS <= steps else unit


def totals_of(measure: str, is_timed: bool) -> tuple[str, str]:
    """Those of a measure in `WINDOWS`. Where steps have durations, time takes their place."""
    total, count = WINDOWS[measure]
    return total, "total_time" if is_timed and count == "step" else count


def with_windows(row: Row, before: Row) -> Row:
    """`row` with its means over the time since `before`."""
    row = {name: x for name, x in row.items() if name not in WINDOWS}
    for name in WINDOWS:
        total, count = totals_of(name, "total_time" in row)
        rise = row.get(count, 0) - before.get(count, 0)
        if rise and total in row and (total in before or count not in before):
            row[name] = (row[total] - before.get(total, 0)) / rise
    return row


class Smoother:
    """Takes `average_reward` of each row in turn over the last fifth of the steps so far.

    Between two points it is mostly noise.
    """

    def __init__(self) -> None:
        self._rows: list[Row] = [{"step": 0, "total_reward": 0}]

    def __call__(self, row: Row) -> Row:
        start = bisect.bisect_right(self._rows, 0.8 * row["step"], key=lambda x: x["step"]) - 1
        before = self._rows[start]
        self._rows.append(row)
        smoothed = with_windows(row, before).get("average_reward")
        return row | ({} if smoothed is None else {"average_reward": smoothed})


def _next_multiple(step: int, stride: int) -> int:
    return (step // stride + 1) * stride
