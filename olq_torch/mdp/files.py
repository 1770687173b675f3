"""MDP files: `.json`, `.npz` and `.csv`."""

import difflib
import json
import math
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from olq_torch.core import limits
from olq_torch.core.errors import InputError, unknown
from olq_torch.core.files import check_file, check_format, clean_name, read_text
from olq_torch.mdp.model import FiniteMDP, as_numbers
from olq_torch.mdp.table import parse_table

FORMAT = 1
SUFFIXES = (".json", ".npz", ".csv", ".tsv")
_COLUMNS = ("state", "action", "next_state", "probability", "reward")
_NAMES = ("state_names", "action_names")
_DETAILS = ("start", "reward_noise", *_NAMES)
_KEYS = ("format", "P", "R", *_COLUMNS, "terminal", *_DETAILS)
_DAMAGED_ARCHIVE = (
    *(ValueError, OSError, EOFError, RuntimeError, SyntaxError, TypeError),
    *(zipfile.BadZipFile, zlib.error, TokenError),
)


def load_mdp(path: str | PathLike[str], encoding: str | None = None) -> FiniteMDP:
    """Read an MDP file. `encoding` is needed only for text in a legacy code page."""
    path = Path(path)
    suffix = path.suffix.lower()
    try:
        if suffix not in SUFFIXES:
            raise InputError(f"An MDP file's name ends in one of {', '.join(SUFFIXES)}.")
        if suffix == ".npz":
            return _from_fields(_read_archive(path))
        text = read_text(path, limits.TEXT_MDP_BYTES, encoding)
        return _from_fields(_parse_json(text)) if suffix == ".json" else parse_table(text)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _parse_json(text: str) -> dict[str, Any]:
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Not valid JSON: {error}.") from None
    if not isinstance(fields, dict):
        raise InputError("Expected a JSON object with the keys P and R.")
    return fields


def _read_archive(path: Path) -> dict[str, Any]:
    check_file(path, limits.ARRAY_MDP_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(_size_in_memory(archive, member) for member in archive.infolist())
        limits.check_bytes("Unpacked, it", unpacked, limits.ARRAY_MDP_BYTES)
        with np.load(path, allow_pickle=False) as arrays:
            return {key: v.item() if v.ndim == 0 else v for key, v in arrays.items()}
    except InputError:
        raise
    except _DAMAGED_ARCHIVE as error:
        raise InputError(f"Not a readable .npz file: {error}.") from None


def _size_in_memory(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """From the array's header, since NumPy allocates what that claims and we widen to float64."""
    with archive.open(member) as stream:
        npy = np.lib.format
        is_old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(
            stream
        )
    return max(member.file_size, math.prod(shape) * max(dtype.itemsize, 8))


def _from_fields(fields: dict[str, Any]) -> FiniteMDP:
    for key in fields:
        # Notes such as "name" are welcome, but a misspelt key must not be skipped in silence.
        if key not in _KEYS and _resembles_key(key):
            raise unknown("key", key, _KEYS)
    version = as_numbers("format", fields.get("format", 1))
    check_format(version.tolist(), FORMAT, "The file")
    details = {key: fields[key] for key in _DETAILS if fields.get(key) is not None}
    for key in _NAMES:
        if key in details:
            if not isinstance(details[key], list | np.ndarray):
                raise InputError(f"{key} must be a list.")
            details[key] = [clean_name(str(name)) for name in details[key]]
    details["reward_noise"] = str(details.get("reward_noise", "none")).strip().lower()
    if isinstance(start := details.get("start"), str) and start in details.get("state_names", ()):
        details["start"] = details["state_names"].index(start)

    needed = _COLUMNS if "next_state" in fields else ("P", "R")
    if missing := [key for key in needed if key not in fields]:
        raise InputError(f"The key {missing[0]} is missing.")
    if needed is _COLUMNS:
        return _from_columns(fields, details)
    return FiniteMDP.from_arrays(fields["P"], fields["R"], **details)


def _resembles_key(key: str) -> bool:
    return bool(difflib.get_close_matches(key.strip().lower(), _DETAILS, cutoff=0.8))


def _from_columns(fields: dict[str, Any], details: dict[str, Any]) -> FiniteMDP:
    """The sparse layout: one entry for each outcome."""
    columns = [as_numbers(key, fields[key]) for key in (*_COLUMNS, "terminal") if key in fields]
    if any(c.ndim != 1 or c.shape != columns[0].shape or c.size == 0 for c in columns):
        raise InputError(f"{', '.join(_COLUMNS)} must be lists of one length.")
    indices = np.stack(columns[:3])
    if not ((indices >= 0) & (indices < limits.MODEL_ENTRIES)).all() or (indices % 1).any():
        raise InputError(
            f"States and actions must be whole numbers below {limits.MODEL_ENTRIES:,}."
        )
    s, a, s2 = indices.astype(np.int64)
    states, actions = int(max(s.max(), s2.max())) + 1, int(a.max()) + 1
    return FiniteMDP.from_outcomes(states, actions, s, a, s2, *columns[3:], **details)
