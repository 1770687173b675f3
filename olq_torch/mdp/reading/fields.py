"""An MDP from the named arrays of a `.json` or `.npz` file."""

import difflib
from dataclasses import replace
from typing import Any

import numpy as np

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief, unknown
from olq_torch.core.files import check_format, clean_name
from olq_torch.mdp.checks import as_numbers, check_layout
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.reading.cells import read_flag
from olq_torch.mdp.reading.sheet import COLUMNS
from olq_torch.mdp.reading.wording import ENDINGS, GOALS, VAGUE_ENDINGS, squeezed

FORMAT = 1
_NAMES = ("state_names", "action_names")
_DETAILS = ("start", "reward_noise", *_NAMES)
_KEYS = ("format", "P", "R", *COLUMNS, "terminal", *_DETAILS)


def from_fields(fields: dict[str, Any]) -> FiniteMDP:
    for key in fields:
        # Notes such as "name" are welcome, but a misspelt key must not be skipped.
        if key not in _KEYS and difflib.get_close_matches(key.strip().lower(), _DETAILS, 1, 0.8):
            raise unknown("key", key, _KEYS)
    check_format(as_numbers("format", fields.get("format", 1)).tolist(), FORMAT, "The file")
    needed = COLUMNS if "next_state" in fields else ("P", "R")
    if missing := [key for key in needed if key not in fields]:
        raise InputError(f"The key {missing[0]} is missing.")
    unused = {k: x for k, x in fields.items() if k not in ("format", *needed, *_DETAILS)}
    build = _from_columns if needed is COLUMNS else _from_arrays
    mdp = build(fields, _details(fields), unused)
    note = f"Keys that were not used: {', '.join(map(brief, unused))}."
    return replace(mdp, notes=(note,)) if unused else mdp


def _details(fields: dict[str, Any]) -> dict[str, Any]:
    details = {key: fields[key] for key in _DETAILS if fields.get(key) is not None}
    for key in _NAMES:
        if key in details:
            if not isinstance(details[key], list | np.ndarray):
                raise InputError(f"{key} must be a list.")
            details[key] = [clean_name(str(name)) for name in details[key]]
    details["reward_noise"] = str(details.get("reward_noise", "none")).strip().lower()
    start, names = details.get("start"), details.get("state_names", [])
    if isinstance(start, str):
        if clean_name(start) not in names:
            raise InputError(f"start is {brief(start)}, which is not among state_names.")
        details["start"] = names.index(clean_name(start))
    return details


def _from_arrays(
    fields: dict[str, Any], details: dict[str, Any], unused: dict[str, Any]
) -> FiniteMDP:
    P, R = as_numbers("P", fields["P"]), as_numbers("R", fields["R"])
    check_layout(P, R)
    ends, goals = _take_endings(unused, [P.shape[:2], P.shape], len(P), details)
    if (bare := goals & ~P.any(axis=(1, 2))).any():
        R = R.copy()
        R[bare] = -np.inf
    ends = ends[..., None] if ends.ndim == 2 else ends
    return FiniteMDP.from_arrays(P, R, terminal=np.broadcast_to(ends | goals, P.shape), **details)


def _from_columns(
    fields: dict[str, Any], details: dict[str, Any], unused: dict[str, Any]
) -> FiniteMDP:
    """The sparse layout: one entry for each outcome."""
    columns = [as_numbers(key, fields[key]) for key in COLUMNS]
    if any(c.ndim != 1 or c.shape != columns[0].shape or c.size == 0 for c in columns):
        raise InputError(f"{', '.join(COLUMNS)} must be lists of one length.")
    indices = np.stack(columns[:3])
    if not ((indices >= 0) & (indices < limits.MODEL_ENTRIES)).all() or (indices % 1).any():
        raise InputError(
            f"States and actions must be whole numbers below {limits.MODEL_ENTRIES:,}."
        )
    s, a, s2 = indices.astype(np.int64)
    states = max(int(max(s.max(), s2.max())) + 1, len(details.get("state_names", ())))
    actions = max(int(a.max()) + 1, len(details.get("action_names", ())))
    ends, goals = _take_endings(unused, [s.shape], states, details)
    outcomes = (s, a, s2, columns[3], columns[4], ends | goals[s2])
    return FiniteMDP.from_outcomes(states, actions, *outcomes, **details)


def _take_endings(
    unused: dict[str, Any], shapes: list[tuple[int, ...]], states: int, details: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that end an episode, in one of `shapes`, and the states whose entry does.

    The keys that say so are removed from `unused`.
    """
    ends, goals = None, np.zeros(states, dtype=bool)
    for key, value in list(unused.items()):
        name = squeezed(key)
        if name not in (*ENDINGS, *VAGUE_ENDINGS, *GOALS) or value is None:
            continue
        flags = _flags(value)
        if flags is not None and flags.shape in shapes and name not in GOALS:
            if ends is not None and not np.array_equal(ends, flags):
                raise InputError(f"Two keys disagree on what ends an episode; one is {key}.")
            ends = flags
        elif flags is not None and flags.shape == (states,):
            goals |= flags
        elif listed := _listed_states(value, states, details.get("state_names", [])):
            goals[listed] = True
        elif name in ("goal", "goals", *VAGUE_ENDINGS):  # perhaps a description
            continue
        elif value is not False and not (isinstance(value, list) and not value):
            sizes = " or ".join(str(list(shape)) for shape in [*shapes, (states,)])
            raise InputError(f"{key} must list states, or be true or false in the shape {sizes}.")
        del unused[key]
    return np.array(False) if ends is None else ends, goals


def _flags(value: Any) -> np.ndarray | None:
    """`value` as booleans, if each entry says yes or no."""
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        return None
    if array.dtype.kind in "biuf":
        return array != 0 if np.isin(array, (0, 1)).all() else None
    flags = [False if x is None else read_flag(str(x)) for x in array.ravel()]
    return None if None in flags else np.array(flags, dtype=bool).reshape(array.shape)


def _listed_states(value: Any, states: int, names: list[str]) -> list[int] | None:
    """`value` as state numbers, if it is a state or a list of states, by number or by name."""
    given = value.tolist() if isinstance(value, np.ndarray) else value
    numbers = {name: i for i, name in enumerate(names)}
    listed: list[Any] = [
        numbers.get(clean_name(x)) if isinstance(x, str) else x
        for x in (given if isinstance(given, list) else [given])
    ]
    whole = [int(x) for x in listed if type(x) in (int, float) and 0 <= x < states and x % 1 == 0]
    is_mask = len(whole) > 2 and max(whole) <= 1  # of the wrong length
    return whole if len(whole) == len(listed) and not is_mask else None
