"""Numbers and yes-or-no cells, as spreadsheets display them. What is unclear is refused."""

import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple

from olq_torch.core.errors import InputError, brief

# With the words that Excel shows for TRUE and FALSE in its most used languages.
_YES = "1 true t yes y x ✓ ✔ wahr vrai verdadero verdadeiro vero waar prawda истина ja oui sí si"
_NO = "0 false f no n - falsch faux falso onwaar fałsz ложь nein non"
_FLAGS = {"": False} | dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)

_CURRENCY = re.compile(
    r"[A-Z]{0,2}\$|[¢£¤¥\u20a0-\u20c0]|zł|Kč|(?:kr|Fr|Rs|руб)\.?|Ft|円|元"
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|BRL"
)
_DASHES = dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212], "-")
_SIGNED = re.compile(
    r"\((?P<bracketed>[^-+].*)\)|-(?P<before>.+)|\+?(?P<plain>.*[^-])|(?P<after>[^-+].*)-"
)
_FRACTION = re.compile(r"(?:(\d+) )?((?:0|[1-9]\d*) ?/ ?[1-9]\d*)")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,250: one and a quarter, or 1250?
_DATE = re.compile(
    r"\d+[-/.]\d+[-/.]\d*( .*)?|0\d[-/.]\d+|\d+/0\d|\d+:\d\d.*|\d+[-. ]+[^\W\d]{3,}.*"
    r"|[^\W\d]{3,}[-. ]+\d+"
)


def read_flag(cell: str) -> bool | None:
    """Whether the cell says yes; None if it says neither yes nor no."""
    return _FLAGS.get(re.sub(r"(?<=^[01])[.,]0+$", "", cell.strip().casefold()))


class Shown(NamedTuple):
    """A displayed number, taken apart."""

    line: int
    cell: str
    sign: int
    digits: str
    currency: str
    percent: bool


def read_numbers(
    chances: dict[str, int], rewards: dict[str, int], delimiter: str
) -> dict[str, float]:
    """The value of each cell of the two columns. They map each cell to its first line."""
    shown = {cell: _take_apart(cell, line) for cell, line in (rewards | chances).items()}
    currencies = {x.currency: x.line for x in shown.values() if x.currency}
    if len(currencies) > 1:
        (first, line), (second, other_line), *_ = currencies.items()
        raise InputError(f"Line {line} is in {first}, and line {other_line} in {second}. Use one.")
    mark = _decimal_mark(list(shown.values()), chances, delimiter)
    return {cell: _value(x, mark) for cell, x in shown.items()}


def _take_apart(cell: str, line: int) -> Shown:
    text = cell if cell.isascii() else _in_plain_characters(cell)
    text = re.sub(r"""^'|^="(.*)"$""", r"\1", text)  # two ways to keep a cell as text
    currency = _CURRENCY.search(text)
    percent = "%" in text
    text = _CURRENCY.sub("|", text, count=1).replace("%", "|", 1)
    if not re.search(r"[\d.,] *\| *[\d.,]", text):  # a symbol stands beside digits, not among them
        text = text.replace("|", "").strip()
    text = re.sub(r"(?<=\d)[.,]--?$", "", text)  # 5,- is a whole amount, and no negative one
    found = _SIGNED.fullmatch("0" if text == "-" else text)  # accountants show 0 as a dash
    return Shown(
        line=line,
        cell=cell,
        sign=1 if not found or found["plain"] else -1,
        digits=found[found.lastindex or 0].strip() if found else "",
        currency=currency[0] if currency else "",
        percent=percent,
    )


def _in_plain_characters(cell: str) -> str:
    plain = []
    for character in cell.translate(_DASHES).replace("\u2019", "'").replace("∞", "inf"):
        kind = unicodedata.decomposition(character)
        if kind.startswith("<fraction>"):
            plain.append(" " + unicodedata.normalize("NFKC", character).replace("\u2044", "/"))
        elif kind.startswith(("<wide>", "<noBreak>")):  # but no superscript: 10² is not 102
            plain.append(unicodedata.normalize("NFKC", character))
        elif unicodedata.category(character) != "Cf":
            plain.append(character)
    return " ".join("".join(plain).split())


def _decimal_mark(numbers: list[Shown], chances: dict[str, int], delimiter: str) -> str:
    """The decimal mark that the table's own numbers show."""
    seen: dict[str, int] = {}
    for x in numbers:
        marks = re.findall("[.,]", x.digits)
        # A probability never has a thousands separator, so it settles the matter.
        if marks and (x.cell in chances or not _AMBIGUOUS.fullmatch(x.digits)):
            fitting = [mark for mark in ".," if _plain_decimal(x.digits, mark)]
            if fitting:
                seen.setdefault(marks[-1] if marks[-1] in fitting else fitting[0], x.line)
    if len(seen) == 2:
        raise InputError(f"Line {seen['.']} has a decimal point, and line {seen[',']} a comma.")
    for x in () if seen else numbers:
        is_english = delimiter == "," and x.currency in ("$", "£")
        has_point = "." in x.digits and delimiter != ";" and not x.currency
        if _AMBIGUOUS.fullmatch(x.digits) and not is_english and not has_point:
            raise InputError(
                f"Line {x.line}: {x.cell} may have a decimal mark or a thousands separator. "
                "Drop the separator, or add a fourth decimal."
            )
    return next(iter(seen), ".")


def _plain_decimal(digits: str, mark: str) -> str | None:
    """`digits` as Python writes them, if they are a number with this decimal mark."""
    separator = "[,' _]" if mark == "." else "[.' _]"
    western = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else western
    found = re.fullmatch(
        rf"({western}|{indian}|\d*)(?:[{mark}](\d*))?([eE][-+]?\d+)?",
        digits,
    )
    if not found or not (found[1] or found[2]) or (found[2] and re.match(r"0\d", found[1])):
        return None  # the last is a date, such as 01.04
    return re.sub(r"\D", "", found[1]) + f".{found[2] or 0}{found[3] or ''}"


def _value(x: Shown, mark: str) -> float:
    try:
        if plain := _plain_decimal(x.digits, mark):
            size = float(plain)
        elif fraction := _FRACTION.fullmatch(x.digits):
            size = float(int(fraction[1] or 0) + Fraction(fraction[2].replace(" ", "")))
        elif x.digits.casefold() in ("inf", "infinity"):
            size = float("inf")
        else:
            raise ValueError
    except (ValueError, OverflowError):
        is_date = _DATE.fullmatch(x.cell)
        advice = " It looks like a date or a time: format the column as numbers." * bool(is_date)
        raise InputError(f"Line {x.line}: {brief(x.cell)} is not a number.{advice}") from None
    return x.sign * size / (100 if x.percent else 1) + 0.0
