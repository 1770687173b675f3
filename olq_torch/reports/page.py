"""Pieces of a self-contained HTML page. Every piece escapes its text."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from olq_torch.core.files import replacing

_VERDICTS = ("holds", "violated", "vacuous")
_HEAD = (
    '<!doctype html><html lang="en">\n'
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
)
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
img { max-width: 100%; }
table { border-collapse: collapse; margin: 1.2rem 0; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e4e4e4; text-align: left;
         vertical-align: top; }
td:first-child { white-space: nowrap; }
.numbers td + td, .numbers th + th { text-align: right; }
.note, .failure { border-left: 4px solid #0072B2; background: #f4f8fb; padding: .5rem 1rem; }
.failure { border-color: #D55E00; background: #fdf3ec; }
.holds { color: #0060a0; } .violated { color: #b84a00; font-weight: 700; } .vacuous { color: #666; }
pre { background: #f6f6f6; padding: 1rem; overflow-x: auto; font-size: 13px; }
.wide { overflow-x: auto; } .marked { color: #b84a00; } .aside { color: #555; font-size: 14px; }
summary { cursor: pointer; } details { margin: .5rem 0; }
"""


class Marked(str):
    """The text of a cell that needs attention."""


def element(tag: str, text: str, css_class: str = "") -> str:
    return f"<{tag}{f' class={css_class!r}' * bool(css_class)}>{escape(text)}</{tag}>"


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    width = int.from_bytes(png[16:20]) * 3 // 4  # so that all figures' text has one size
    source = f"data:image/png;base64,{data}"
    return f'<p><img width="{width}" alt="{escape(description)}" src="{source}"></p>'


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], numbers: bool = True
) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(element(tag, cell, _class_of(cell)) for cell in cells)}</tr>"

    body = "\n".join(
        [element("caption", title), line("th", header), *(line("td", r) for r in rows)]
    )
    return (
        f'<div class="wide"><table class="{"numbers" if numbers else "words"}">{body}</table></div>'
    )


def _class_of(cell: str) -> str:
    return "marked" if isinstance(cell, Marked) else cell * (cell in _VERDICTS)


def folded(title: str, content: str) -> str:
    """`content` is HTML."""
    return f"<details>{element('summary', title)}{content}</details>"


def is_our_page(path: Path) -> bool:
    start = path.read_bytes()[:5000].decode(errors="replace") if path.is_file() else ""
    return start.startswith(_HEAD) and _CSS[:60] in start


def write_page(path: Path, title: str, pieces: Iterable[str]) -> None:
    top = f"{_HEAD}{element('title', title)}<style>{_CSS}</style>{element('h1', title)}"
    with replacing(path) as stream:
        stream.write("\n".join([top, *pieces, "</html>\n"]))
