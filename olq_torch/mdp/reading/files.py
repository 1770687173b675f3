"""MDP files: `.json`, `.npz` and `.csv`."""

import json
import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief
from olq_torch.core.files import check_file, read_any_text
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.reading.fields import from_fields
from olq_torch.mdp.reading.table import parse_table

SUFFIXES = (".json", ".npz", ".csv", ".tsv")
_DAMAGED_ARCHIVE = (
    *(ValueError, OSError, EOFError, RuntimeError, SyntaxError, TypeError),
    *(zipfile.BadZipFile, zlib.error, TokenError),
)


def load_mdp(path: str | PathLike[str], encoding: str | None = None) -> FiniteMDP:
    """Read an MDP file. The model's `notes` say what was left unused, merged or guessed.

    `encoding` names the code page of text that is not Unicode.
    """
    return read_mdp(Path(path), encoding, parse_table, from_fields)


def read_mdp(
    path: Path,
    encoding: str | None,
    model_of_table: Callable[[str], FiniteMDP],
    model_of_fields: Callable[[dict[str, Any]], FiniteMDP],
) -> FiniteMDP:
    suffix = path.suffix.lower()
    notes: list[str] = []
    try:
        if suffix not in SUFFIXES:
            raise InputError(f"An MDP file's name ends in one of {', '.join(SUFFIXES)}.")
        if suffix != ".npz":
            text, notes = read_any_text(path, limits.TEXT_MDP_BYTES, encoding)
        if suffix in (".csv", ".tsv"):
            mdp = model_of_table(text)
        else:
            fields = _read_archive(path) if suffix == ".npz" else _parse_json(text, notes)
            mdp = model_of_fields(fields)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    return replace(mdp, notes=tuple(f"{path.name}: {note}" for note in (*notes, *mdp.notes)))


def _parse_json(text: str, notes: list[str]) -> dict[str, Any]:
    def as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
        notes.extend(f"The key {brief(key)} is repeated; the last was used." for key in repeated)
        return dict(pairs)

    try:
        fields = json.loads(text, object_pairs_hook=as_object)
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
