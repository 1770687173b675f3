"""The layout of a table: its delimiter, its header, and which rows and columns hold outcomes."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from olq_torch.core.errors import InputError, brief
from olq_torch.core.files import clean_name
from olq_torch.mdp.reading.cells import read_flag
from olq_torch.mdp.reading.wording import ENDINGS, GOALS, VAGUE_ENDINGS, listing, squeezed

COLUMNS = ("state", "action", "next_state", "probability", "reward")
_HEADINGS = {squeezed(name): name for name in COLUMNS} | {"prob": "probability"}
_TITLE_ROWS = 50

Record = tuple[int, list[str]]  # a line number, and the cells on it


@dataclass(slots=True)
class Row:
    """One outcome. `ends` is None if the table does not say whether it ends an episode."""

    line: int
    state: str
    action: str
    target: str
    chance: str
    reward: str
    ends: bool | None


@dataclass
class Sheet:
    delimiter: str
    marks_ends: bool
    rows: list[Row] = field(default_factory=list)
    goals: list[str] = field(default_factory=list)  # from rows with only a state, marked terminal
    notes: list[str] = field(default_factory=list)


def read_sheet(
    text: str,
    find_comments: Callable[[list[str], list[Record]], set[int]] | None = None,
    find_ends: Callable[[list[str], list[Record]], int | None] | None = None,
) -> Sheet:
    """The functions, if given, pick the lines of comments and the column that ends episodes."""
    delimiter, titles, header, records = _find_header(text)
    positions = _positions(header)
    width = max(i for i, cell in enumerate(header) if cell) + 1
    comments = (find_comments or _comment_lines)(header, records)
    records, remarks = _without_remarks(records, header, positions, width, comments)
    ends = (find_ends or _terminal_column)(header, records)
    sheet = Sheet(delimiter=delimiter, marks_ends=ends is not None)
    _read_rows(sheet, records, positions, ends)
    unused = [
        brief(header[i]) if header[i] else f"number {i + 1}"
        for i in range(width)
        if i not in (*positions, ends) and (header[i] or any(cells[i] for _, cells in records))
    ]
    if unused:
        sheet.notes.append(f"Columns that were not used: {', '.join(unused)}.")
    if lines := titles + remarks:
        sheet.notes.append(f"Lines not used, as titles, comments or totals: {listing(lines)}.")
    return sheet


def _records(text: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cleaned = [clean_name(cell) for cell in cells]
            if any(cleaned):
                yield reader.line_num, cleaned
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}.") from None


def _headings(cells: list[str]) -> list[str | None]:
    return [_HEADINGS.get(squeezed(cell)) for cell in cells]


def _find_header(text: str) -> tuple[str, list[int], list[str], list[Record]]:
    """The delimiter that shows a header, the lines above it, the header, and the rest."""
    closest: list[str | None] = []
    for delimiter in ",;\t|":
        records = _records(text, delimiter)
        titles: list[int] = []
        for line, cells in islice(records, _TITLE_ROWS):
            found = _headings(cells)
            if set(COLUMNS) <= set(found):
                return delimiter, titles, cells, list(records)
            closest = max(closest, found, key=lambda names: len(set(names) - {None}))
            titles += [] if cells[0].startswith("sep=") else [line]
    missing = ", ".join(name for name in COLUMNS if name not in closest)
    raise InputError(f"No header row names all of {', '.join(COLUMNS)}. Missing: {missing}.")


def _positions(header: list[str]) -> list[int]:
    headings = _headings(header)
    if repeated := [name for name in COLUMNS if headings.count(name) > 1]:
        raise InputError(f"There are two {repeated[0]} columns.")
    return [headings.index(name) for name in COLUMNS]


def _comment_lines(header: list[str], records: list[Record]) -> set[int]:
    """Those that begin with #, but for whole rows in a table whose names begin that way."""
    positions = _positions(header)
    whole = {line: x for line, x in records if len(x) > max(positions) and x[max(positions)]}
    in_names = positions[0] > 0 or any(x[positions[2]].startswith("#") for x in whole.values())
    return {
        line for line, x in records if x[0].startswith("#") and not (in_names and line in whole)
    }


def _without_remarks(
    records: list[Record], header: list[str], positions: list[int], width: int, comments: set[int]
) -> tuple[list[Record], list[int]]:
    """The records that hold data, padded to `width`, and the lines of comments and totals."""
    kept, remarks = [], []
    for line, cells in records:
        if cells == header:
            continue
        cells += [""] * (width - len(cells))
        needed = [cells[i] for i in positions]
        is_total = re.match(r"(grand |sub)?(total|sum)\b", cells[0].lower()) and not needed[2]
        if line in comments or is_total or not any(needed):
            remarks.append(line)
        elif any(cells[width:]):
            raise InputError(f"Line {line} has more cells than the header: is a comma unquoted?")
        else:
            kept.append((line, cells))
    return kept, remarks


def _terminal_column(header: list[str], records: list[Record]) -> int | None:
    names = [squeezed(re.sub(r"\(.*\)", "", cell)) for cell in header]
    for name in (*ENDINGS, *GOALS, *VAGUE_ENDINGS):
        if name in names:
            column = names.index(name)
            unclear = [(line, x[column]) for line, x in records if read_flag(x[column]) is None]
            if not unclear:
                return column
            if name in ENDINGS:
                line, cell = unclear[0]
                raise InputError(f"Line {line}: {header[column]} is {brief(cell)}; use 1 or 0.")
    return None


def _read_rows(sheet: Sheet, records: list[Record], positions: list[int], ends: int | None) -> None:
    filled = []
    for line, cells in records:
        chosen = [cells[i] for i in positions]
        flag = read_flag(cells[ends]) if ends is not None and cells[ends] else None
        if flag and chosen[0] and set(chosen[1:4]) <= {"", "-"} and chosen[4] in ("", "-", "0"):
            sheet.goals.append(chosen[0])
            continue
        if not chosen[0] and sheet.rows:  # merged cells are saved once, in their top row
            chosen[:2] = sheet.rows[-1].state, chosen[1] or sheet.rows[-1].action
            filled.append(line)
        if "" in chosen:
            raise InputError(f"Line {line} has no {COLUMNS[chosen.index('')]}.")
        state, action, target, chance, reward = chosen
        sheet.rows.append(Row(line, state, action, target, chance, reward, ends=flag))
    if not sheet.rows:
        raise InputError("There are no rows under the header.")
    if filled:
        sheet.notes.append(f"Lines whose empty state means the one above: {listing(filled)}.")
