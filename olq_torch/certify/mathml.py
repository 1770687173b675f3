"""A little TeX as MathML, which browsers typeset with no script, font or network."""

import re
from html import escape

_TOKEN = re.compile(r"\\[a-z]+|\d+(?:\.\d+)?|[A-Za-z]+|\S")
_BAR = "border-top: 1px solid; padding-top: 2px"  # an accent merges with the letter in some fonts


def typeset(sentence: str) -> str:
    """HTML for plain text with formulas between dollar signs.

    A formula may use `^`, `_`, braces, `\\frac`, `\\sqrt`, `\\bar` and Unicode symbols.
    A run of letters is one upright name, such as `span`, so put spaces between factors.
    """
    parts = re.split(r"\$([^$]*)\$([.,]?)", sentence)
    html = escape(parts[0])
    for formula, mark, text in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        # Inside the formula, a full stop or a comma cannot be left alone on the next line.
        ending = f"<mtext>{mark}</mtext>" if mark else ""
        html += f"<math>{_row(_TOKEN.findall(formula)[::-1])}{ending}</math>{escape(text)}"
    return html


def _row(tokens: list[str]) -> str:
    """Up to the closing brace. `tokens` are in reverse, and are used up."""
    items = []
    while tokens and tokens[-1] != "}":
        items.append(_with_scripts(_atom(tokens), tokens))
    del tokens[-1:]
    return f"<mrow>{''.join(items)}</mrow>"


def _with_scripts(base: str, tokens: list[str]) -> str:
    scripts = {}
    while tokens and tokens[-1] in ("_", "^"):
        kind = "sub" if tokens.pop() == "_" else "sup"
        scripts[kind] = _atom(tokens)
    if not scripts:
        return base
    kinds = sorted(scripts)
    tag = "m" + "".join(kinds)
    return f"<{tag}>{base}{''.join(scripts[kind] for kind in kinds)}</{tag}>"


def _atom(tokens: list[str]) -> str:
    token = tokens.pop()
    if token == "{":
        return _row(tokens)
    if token == r"\frac":
        return f"<mfrac>{_atom(tokens)}{_atom(tokens)}</mfrac>"
    if token == r"\sqrt":
        return f"<msqrt>{_atom(tokens)}</msqrt>"
    if token == r"\bar":
        return f'<mrow style="{_BAR}">{_atom(tokens)}</mrow>'
    if token[0].isdigit():
        return f"<mn>{token}</mn>"
    if len(token) > 1:
        return f'<mo lspace="0.17em" rspace="0.17em">{token}</mo>'
    if token.isalpha():
        return f"<mi>{token}</mi>"
    tight = ' lspace="0" rspace="0"' * (token in "/*()")
    return f'<mo stretchy="false"{tight}>{escape(token)}</mo>'
