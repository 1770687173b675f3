"""Reading text as people save it, and writing files that are whole or absent."""

import csv
import json
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief


def check_file(path: Path, limit: int) -> None:
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path}.")
    limits.check_bytes(f"Reading {path.name}", path.stat().st_size, limit)


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The file's text with Unix line ends. A code page is never guessed: pass `encoding`."""
    check_file(path, limit)
    return _decode(path.read_bytes(), encoding)


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or json.detect_encoding(data)  # UTF-8, -16 or -32, marked or not
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {brief(encoding)}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return _with_unix_lines(text)


def read_any_text(path: Path, limit: int, encoding: str | None = None) -> tuple[str, list[str]]:
    """As `read_text`, with a note if the text is not Unicode and its code page had to be guessed.

    For files in which only names can depend on that guess. Names that differ stay different.
    """
    check_file(path, limit)
    data = path.read_bytes()
    try:
        return _decode(data, encoding), []
    except InputError:
        if encoding or json.detect_encoding(data) != "utf-8":
            raise
    # No statistical guess: a table has so few letters that € or £ would come out as one.
    text = data.decode("cp1252", errors="backslashreplace")
    # Among other such bytes, a no-break space may be a letter, which must not be trimmed away.
    text = re.sub(r"(?<=[^\0-\x7f])\xa0(?![\d(-])|(?<![\d)])\xa0(?=[^\0-\x7f])", "\ufffd", text)
    note = (
        "It is not UTF-8, so it was read as cp1252. The numbers do not depend on that. If names "
        "look wrong, give the code page, as in env.encoding=cp1251."
    )
    return _with_unix_lines(text), [note]


def _with_unix_lines(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def clean_name(text: str) -> str:
    """Without stray spaces, colour codes or control characters, and with accents in one form."""
    visible = re.sub(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff]", "", text)
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def check_format(stored: object, newest: int, what: str) -> None:
    if not isinstance(stored, int | float) or not stored >= 1 or stored % 1:
        raise InputError(f"{what} must have a whole number as its format, not {brief(stored)}.")
    if stored > newest:
        raise InputError(
            f"{what} has format {int(stored)}, and this release reads up to format {newest}. "
            "Upgrade olq_torch."
        )


def local_path(place: str | os.PathLike[str]) -> Path:
    """Where to write. An address would become a local folder, named after its scheme."""
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", os.fspath(place)):  # one letter is a drive
        raise InputError(
            f"{brief(os.fspath(place))} is an address, and only local folders can be written to. "
            "Write to one, and copy it afterwards."
        )
    return Path(place)


@contextmanager
def replacing(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once it is safely on disk."""
    draft = path.with_name(f".{path.name}.part")
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        draft.unlink(missing_ok=True)  # if it is a link, opening it would empty its target
        with draft.open(mode, **text) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def checksum(path: Path) -> int:
    """The CRC32 of a file of any size."""
    crc = 0
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            crc = zlib.crc32(block, crc)
    return crc


def write_json(path: Path, content: Any, indent: int | None = 2) -> None:
    with replacing(path) as stream:
        stream.write(json.dumps(content, indent=indent, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [escape_formula(c) if isinstance(c, str) else c for c in row] for row in rows
        )


def escape_formula(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe leads it."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t")) and not cell[1:].isdigit()
    return f"'{cell}" if is_formula else cell
