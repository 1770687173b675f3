"""Telling when the random play that opens a run lets a number run away.

Random orders can pile up a stock that takes the rest of the run to clear, and whose values drown
those of the states that matter. So learning then starts at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.deep.encoding import as_arrays, side_by_side, tensors_in
from olq_torch.deep.replay import Replay

LOOK_EVERY = 32  # steps
FEWEST_ROUNDS = 4  # a first step away from the start is no drift
DEVIATIONS = 3.0
STEADY = 1e-3  # moves that differ by less than this share of their size are a clock's


def next_look(options: Any, step: int) -> int:
    """The first step after this one at which to look, or else that at which learning starts.

    A `learning_starts` that the user gave is kept.
    """
    is_open = "learning_starts" in options.fit_to_run
    is_open &= (options.preset, options.objective) == ("numbers", "per-step")
    look = step + LOOK_EVERY - step % LOOK_EVERY
    return min(look, options.learning_starts) if is_open else options.learning_starts


def after_look(options: Any, step: int, replay: Replay, encode: Callable[[Array], Any]) -> Any:
    """`options`, with learning to start at the next step if a look is due and finds a runaway."""
    if step == next_look(options, step - 1) and _has_run_away(replay, encode):
        return options.model_copy(update={"learning_starts": step + 1})
    return options


def _has_run_away(replay: Replay, encode: Callable[[Array], Any]) -> bool:
    """Whether a number has gone further, in the mean lane, than such moves would by chance."""

    def numbers(of: str) -> Array:
        entries = tensors_in(as_arrays(encode(replay.records(slice(None), of))))
        return side_by_side(entries).astype(np.float64)

    if (rounds := len(replay) / max(replay.count_lanes(), 1)) < FEWEST_ROUNDS:
        return False
    moves = numbers("next_slot") - numbers("slot")
    drift, spread = np.abs(moves.mean(0)), moves.std(0)
    is_clock = spread <= STEADY * drift
    return bool(np.any((drift * rounds > DEVIATIONS * spread * rounds**0.5) & ~is_clock))
