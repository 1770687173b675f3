"""When an agent trains, and how large its steps are by then."""

import contextlib
from collections.abc import Iterator
from typing import Any

LEAST_PACE = 0.02
FIRST_HORIZON = 5  # steps
LONGEST_HORIZON = 2000  # steps. Over a longer one, V's errors cost more than the discount does.
MIDDLING_RUN = 500_000  # steps


def interval(options: Any, step: int) -> int:
    """Steps between updates, around this step."""
    if options.ramp_updates is None:
        return options.train_every
    doublings = max((step // options.ramp_updates).bit_length() - 1, 0)
    return min(2**doublings, options.train_every)


def next_update(options: Any, step: int) -> int:
    """Once learning has started, no update comes between `step` and this one."""
    first = step + 1
    return first + -first % interval(options, first)


def has_trained_within(options: Any, step: int, steps: int) -> bool:
    latest = step - step % interval(options, step)
    return latest >= max(options.learning_starts, step - steps + 1, 1)


def remaining(step: int, end: int | None) -> float:
    """From 1 down: what a linear decay that stops at `end` has left of the step sizes."""
    return max(1 - step / end, LEAST_PACE) if end else 1.0


def fading_discount(foresight: float, step: int, end: int | None) -> float:
    """A queue's far future is mostly noise until there are data enough to judge it by.

    Where step sizes decay, that stretches the horizon by the `end`, so a short run need not hurry.
    """
    growth = foresight * (end / (end + MIDDLING_RUN) if end else 1)
    return 1 - remaining(step, end) / (FIRST_HORIZON + growth * step) - 1 / LONGEST_HORIZON


@contextlib.contextmanager
def slowed(optimizer: Any, pace: float) -> Iterator[None]:
    """The rates are put back afterwards, so decay also works on top of a user's own schedule."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for group in optimizer.param_groups:
        group["lr"] = group["lr"] * pace
    try:
        yield
    finally:
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
