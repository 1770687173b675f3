"""What the first release read from a file, where that differs from what we read now.

A stored run of format 1 must resume on the model that it began with, misreadings included.
"""

import re
import unicodedata
from fractions import Fraction
from pathlib import Path
from typing import Any

from olq_torch.core.errors import InputError, brief
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.reading.fields import from_fields
from olq_torch.mdp.reading.files import load_mdp, read_mdp
from olq_torch.mdp.reading.sheet import Record, Sheet, read_sheet
from olq_torch.mdp.reading.table import model_of

_KEYS = (
    *("format", "P", "R", "state", "action", "next_state", "probability", "reward"),
    *("start", "reward_noise", "state_names", "action_names"),
)


def load_stored_mdp(path: Path, began_in: int, encoding: str | None = None) -> FiniteMDP:
    """A run folder's copy of an MDP file. `began_in` is the folder's first format."""
    return (load_mdp_of_format_1 if began_in == 1 else load_mdp)(path, encoding)


def load_mdp_of_format_1(path: Path, encoding: str | None = None) -> FiniteMDP:
    return read_mdp(path, encoding, _parse_table, _from_fields)


def _parse_table(text: str) -> FiniteMDP:
    """No column could end an episode, and only letter case was ignored in names."""
    sheet = read_sheet(text, _comment_lines, find_ends=lambda *_: None)
    rows = sheet.rows[::-1]  # it went through the cells from the last
    numbers = _read_numbers(
        *({getattr(x, key): x.line for x in rows} for key in ("chance", "reward"))
    )
    _fold_case(sheet)
    return model_of(sheet, numbers)


def _fold_case(sheet: Sheet) -> None:
    """Merge all names that differ only in case."""
    states: dict[str, str] = {}
    actions: dict[str, str] = {}
    for row in sheet.rows:
        row.state = states.setdefault(row.state.casefold(), row.state)
        row.action = actions.setdefault(row.action.casefold(), row.action)
    for row in sheet.rows:
        row.target = states.get(row.target.casefold(), row.target)


def _comment_lines(header: list[str], records: list[Record]) -> set[int]:
    last = max(i for i, cell in enumerate(header) if cell)
    return {line for line, x in records if x[0].startswith("#") and not any(x[last:])}


def _from_fields(fields: dict[str, Any]) -> FiniteMDP:
    """Only the sparse layout could end an episode, and only under the key `terminal`."""
    known = {key: value for key, value in fields.items() if key in _KEYS}
    if "next_state" in fields and "terminal" in fields:
        known["terminal"] = [bool(flag) for flag in fields["terminal"]]
    return from_fields(known)


def _read_numbers(chances: dict[str, int], rewards: dict[str, int]) -> dict[str, float]:
    """As `cells.read_numbers`, for a table that the first release accepted."""
    cells, mark = rewards | chances, "."
    for cell in cells:
        marks = re.findall("[.,]", cell)
        is_clear = cell in chances or not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell)
        if marks and marks.count(marks[-1]) == 1 and is_clear:
            mark = marks[-1]
    return {cell: _number(cell, mark, line) for cell, line in cells.items()}


def _number(cell: str, mark: str, line: int) -> float:
    text = re.sub(r"^\((.*)\)$", r"-\1", unicodedata.normalize("NFKC", cell))
    text = text.replace("\u2212", "-").replace(" ", "").strip("$€£")
    separator = re.escape("," if mark == "." else ".")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{separator}']\d{{3}})+({re.escape(mark)}\d*)?", text):
        text = re.sub(f"[{separator}']", "", text)
    text = text.replace(mark, ".")
    try:
        if text.endswith("%"):
            return float(text[:-1]) / 100
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        raise InputError(f"Line {line}: {brief(cell)} is not a number.") from None
