"""Reading and checking the time that each step took, from the environment's `info`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.envs.mask_sources import info_entries
from olq_torch.envs.task import Task

USUAL_KEY = "duration"
NOT_A_NUMBER = -np.inf  # NaN stands for a duration that is missing
_TO_COUNT = "To count steps instead, give duration=None (false in a config)."
MISSING = "Step {step} has no info[{key!r}], or a NaN there. Every step needs one. " + _TO_COUNT
INVALID = "info[{key!r}] at step {step} is {found}, and must be a time of 0 or more. " + _TO_COUNT
UNEXPECTED = "Step 1 has no info[{key!r}], but step {step} has. Every step needs one. " + _TO_COUNT
IGNORED_NOTE = (
    "The steps have a duration, which a return per episode leaves out. If episodes end after a "
    'number of steps, that favours short steps. The objective "per-step" is per unit of time.'
)


class Clock:
    """The first step shows whether steps have durations. Then all must have one, or none.

    Per episode the key may mean anything, so a fault is only kept, in case the objective changes.
    """

    def __init__(self, task: Task) -> None:
        self.key: Any = task.duration
        self.is_strict = not task.per_episode
        self.is_timed: bool | None = task.is_timed or None  # None until the first step
        self.fault = ""

    def read(self, info: dict[str, Any]) -> float | None:
        return None if self.key is None else _number(info.get(self.key))

    def read_vector(self, infos: Any, size: int) -> np.ndarray | None:
        """[N], with NaN where a copy has none. None if no copy has one."""
        if self.key is None or (found := info_entries(infos, self.key)) is None:
            return None
        if isinstance(found, np.ndarray) and found.dtype.kind in "iuf" and found.size == size:
            return found.astype(np.float64).reshape(size)
        is_each = isinstance(found, list | tuple) or getattr(found, "ndim", 0) > 0
        each = found if is_each and len(found) == size else [found] * size
        return np.array(list(map(_number, each)), np.float64)

    def checked(self, moves: Any, steps_before: int) -> Any:
        """The `VectorStep`, without durations if the steps are not timed."""
        durations = moves.durations
        if self.is_timed is None:
            self.is_timed = durations is not None and not np.isnan(durations).all()
        if not self.is_timed:
            if durations is None:
                return moves
            # At an episode's end alone, it is the length of the episode or the like.
            is_odd = ~np.isnan(durations) & ~(moves.terminated | moves.truncated)
            if is_odd.any():
                self._refuse(UNEXPECTED, steps_before + int(is_odd.argmax()))
        elif durations is None:
            self._refuse(MISSING, steps_before)
        elif (is_valid := (durations >= 0) & (durations < np.inf)).all():
            return moves
        else:
            found = durations[place := int(is_valid.argmin())]
            shown = "not one number" if found == NOT_A_NUMBER else f"{found:g}"
            self._refuse(MISSING if np.isnan(found) else INVALID, steps_before + place, shown)
        return moves._replace(durations=None)

    @contextlib.contextmanager
    def as_floats(self, vector: Any) -> Iterator[None]:
        """Gymnasium gathers infos in the first copy's type, where a 0 would truncate the rest."""
        if self.key is None or self.is_timed is False:
            yield
            return
        add_info = vector._add_info

        def add_as_float(infos: Any, info: dict[str, Any], env_index: int) -> Any:
            if isinstance(info.get(self.key), int | np.integer):
                info = {**info, self.key: float(info[self.key])}
            return add_info(infos, info, env_index)

        vector._add_info = add_as_float
        try:
            yield
        finally:
            del vector._add_info

    def _refuse(self, message: str, steps_before: int, found: str = "") -> None:
        self.fault = message.format(step=steps_before + 1, key=self.key, found=found)
        if self.is_strict:
            raise InputError(self.fault)
        self.key, self.is_timed = None, False


def replace_durations(durations: Any, places: np.ndarray, others: Any) -> np.ndarray | None:
    """A copy of `durations`, with those of `others` in these places. Either may be None."""
    if durations is None and others is None:
        return None
    changed = np.full_like(others, np.nan) if durations is None else durations.copy()
    changed[places] = np.nan if others is None else others[places]
    return changed


def _number(value: Any) -> float | None:
    try:
        return None if value is None else float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return NOT_A_NUMBER
