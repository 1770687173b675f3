"""MDP tables as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import islice

import numpy as np

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief
from olq_torch.core.files import clean_name
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.policy_file import write_policy as write_policy

COLUMNS = ("state", "action", "next_state", "probability", "reward")
_HEADINGS = {name.replace("_", ""): name for name in COLUMNS} | {"prob": "probability"}
_TITLE_ROWS = 50
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250: one and a quarter, or 1250?

Row = tuple[int, list[str]]  # a line number, and the cells of COLUMNS


def parse_table(text: str) -> FiniteMDP:
    """An MDP from a table with one row for each outcome. It starts in the first state."""
    delimiter, rows = _read_rows(text)
    mark = _decimal_mark(rows, delimiter)
    states, state_names = _number_names([cells[0] for _, cells in rows])
    actions, action_names = _number_names([cells[1] for _, cells in rows])
    limits.check_entries(len(state_names) * len(action_names))
    outcomes = []
    for line, (state, action, target, chance, reward) in rows:
        if target.casefold() not in states:
            raise InputError(
                f"Line {line}: the next state {brief(target)} has no rows of its own. "
                "Check its spelling, or give it a row that says what follows."
            )
        indices = states[state.casefold()], actions[action.casefold()], states[target.casefold()]
        outcomes.append((*indices, _number(chance, mark, line), _number(reward, mark, line)))
    return FiniteMDP.from_outcomes(
        len(state_names),
        len(action_names),
        *(np.array(column) for column in zip(*outcomes, strict=True)),
        state_names=state_names,
        action_names=action_names,
    )


def _records(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cleaned = [clean_name(cell) for cell in cells]
            if any(cleaned):
                yield reader.line_num, cleaned
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}.") from None


def _headings(cells: list[str]) -> list[str | None]:
    return [_HEADINGS.get(re.sub(r"[\W_]", "", cell.lower())) for cell in cells]


def _read_rows(text: str) -> tuple[str, list[Row]]:
    """Find the header, under whichever delimiter shows it, and read the rows below."""
    closest: list[str | None] = []
    for delimiter in ",;\t|":
        records = _records(text, delimiter)
        for _, cells in islice(records, _TITLE_ROWS):
            header = _headings(cells)
            if set(COLUMNS) <= set(header):
                return delimiter, _select_columns(records, cells)
            closest = max(closest, header, key=lambda found: len(set(found) - {None}))
    missing = ", ".join(name for name in COLUMNS if name not in closest)
    raise InputError(f"No header row names all of {', '.join(COLUMNS)}. Missing: {missing}.")


def _select_columns(records: Iterator[Row], header: list[str]) -> list[Row]:
    headings = _headings(header)
    if repeated := [name for name in COLUMNS if headings.count(name) > 1]:
        raise InputError(f"There are two {repeated[0]} columns.")
    positions = [headings.index(name) for name in COLUMNS]
    width = max(i for i, cell in enumerate(header) if cell) + 1
    rows = []
    for line, cells in records:
        if cells == header or (cells[0].startswith("#") and not any(cells[width - 1 :])):
            continue  # the header again, or a comment
        if any(cells[width:]):
            raise InputError(f"Line {line} has more cells than the header: is a comma unquoted?")
        chosen = [cells[i] if i < len(cells) else "" for i in positions]
        if "" in chosen:
            raise InputError(f"Line {line} has no {COLUMNS[chosen.index('')]}.")
        rows.append((line, chosen))
    if not rows:
        raise InputError("There are no rows under the header.")
    return rows


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    """The decimal mark that the table's own numbers show."""
    # A probability never has a thousands separator, so it settles the matter.
    numbers = [(line, cells[i], i == 3) for line, cells in rows for i in (3, 4)]
    shown: dict[str, int] = {}
    for line, cell, is_probability in numbers:
        marks = re.findall("[.,]", cell)
        if (
            marks
            and marks.count(marks[-1]) == 1
            and (is_probability or not _GROUPED.fullmatch(cell))
        ):
            shown.setdefault(marks[-1], line)
    if len(shown) == 2:
        raise InputError(f"Line {shown['.']} has a decimal point, and line {shown[',']} a comma.")
    for line, cell, _ in () if shown else numbers:
        if _GROUPED.fullmatch(cell) and ("," in cell or delimiter == ";"):
            raise InputError(
                f"Line {line}: {cell} may have a decimal mark or a thousands separator. "
                "Drop the separator, or add a fourth decimal."
            )
    return next(iter(shown), ".")


def _number(cell: str, mark: str, line: int) -> float:
    text = re.sub(r"^\((.*)\)$", r"-\1", unicodedata.normalize("NFKC", cell))  # accountants' minus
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


def _number_names(cells: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """Number names by first appearance, ignoring case; whole numbers keep their own order."""
    spelling: dict[str, str] = {}
    for cell in cells:
        spelling.setdefault(cell.casefold(), cell)
    keys = list(spelling)
    if all(re.fullmatch(r"-?\d{1,18}", key) for key in keys):
        keys.sort(key=int)
    return {key: i for i, key in enumerate(keys)}, [spelling[key] for key in keys]
