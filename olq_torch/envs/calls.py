"""Calling a user's environment, with a message where it does not follow Gymnasium's interface."""

import copy
import random
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from olq_torch.core.errors import InputError, brief

_RESET = "reset(self, *, seed=None, options=None) must return (observation, info)"
_STEP = "step(action) must return (observation, reward, terminated, truncated, info)"
_UNCHANGING = (int, float, str, np.number)
_INTERFACE_ERRORS = (TypeError, ValueError, AssertionError)


def reset(env: Any, seed: int | None = None) -> tuple[Any, dict[str, Any]]:
    try:
        outcome = env.reset() if seed is None else env.reset(seed=seed)
    except _INTERFACE_ERRORS as error:
        raise _explained(error, _RESET) from None
    if not isinstance(outcome, tuple | list) or len(outcome) != 2 or not _is_info(outcome[1]):
        raise _old_interface(_RESET, f"It returned {brief(outcome)}")
    return kept(outcome[0]), outcome[1] or {}


def step(env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
    try:
        outcome = env.step(action)
    except _INTERFACE_ERRORS as error:
        raise _explained(error, _STEP) from None
    if not isinstance(outcome, tuple | list) or len(outcome) != 5:
        raise _old_interface(_STEP, f"It returned {brief(outcome)}")
    observation, reward, terminated, truncated, info = outcome
    return kept(observation), reward, bool(terminated), bool(truncated), info or {}


def kept(observation: Any) -> Any:
    """A copy, since an environment may write its next observation into the same array."""
    if isinstance(observation, np.ndarray):
        return observation.copy()
    if type(observation) is dict:  # `deepcopy` is slow to start
        return {key: kept(entry) for key, entry in observation.items()}
    return observation if isinstance(observation, _UNCHANGING) else copy.deepcopy(observation)


def global_streams() -> tuple[Any, Any]:
    """The states of Python's and NumPy's global generators, which some environments draw from."""
    return random.getstate(), np.random.get_state()  # noqa: NPY002


@contextmanager
def sparing_global_streams() -> Iterator[None]:
    """Keeps a copy of such an environment from changing what the original will draw."""
    python_state, numpy_state = global_streams()
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _is_info(info: Any) -> bool:
    return info is None or isinstance(info, dict)


def _explained(error: Exception, rule: str) -> Exception:
    """An error in the call itself, or in a wrapper that unpacks the answer, is the interface's."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    if module in (__name__, "gymnasium.core") or module.startswith(
        ("gymnasium.wrappers.common", "gymnasium.utils.passive_env_checker")
    ):
        return _old_interface(rule, str(error).rstrip("."))
    return error


def _old_interface(rule: str, found: str) -> InputError:
    return InputError(
        f"The environment does not follow Gymnasium's interface, in which {rule}. "
        f"Was it written for the old Gym? ({found}.)"
    )
