"""What the first release read from a file, where that differs from what we read now.

A stored run of format 1 must resume on the model that it began with, misreadings included.
"""

import re
import unicodedata
from fractions import Fraction
from typing import Any

from olq_torch.core.errors import InputError, brief

_KEYS = (
    *("format", "P", "R", "state", "action", "next_state", "probability", "reward"),
    *("start", "reward_noise", "state_names", "action_names"),
)


def fields_then(fields: dict[str, Any]) -> dict[str, Any]:
    """Only the sparse layout could end an episode, and only under the key `terminal`."""
    known = {key: value for key, value in fields.items() if key in _KEYS}
    if "next_state" in fields and "terminal" in fields:
        known["terminal"] = [bool(flag) for flag in fields["terminal"]]
    return known


def numbers_then(chances: dict[str, int], rewards: dict[str, int]) -> dict[str, float]:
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
