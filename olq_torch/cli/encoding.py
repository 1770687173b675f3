"""Output that survives a legacy code page, as when it is redirected on Windows."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"−": "-", "–": "-", "…": "...", "≥": ">=", "≤": "<=", "√": "sqrt ", "±": "+/-"}
_SPELLINGS |= dict(zip("▁▂▃▄▅▆▇█", "_.-=+*%#", strict=True))


def spell_out_unprintables() -> None:
    codecs.register_error("olq-spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="olq-spell-out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    if unicodedata.combining(character):
        return ""
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SPELLINGS.get(character) or plain or character.encode("unicode_escape").decode()
