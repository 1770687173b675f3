"""Rewrite the option tables of reference.md from the code: python -m docs.make_reference"""

from pathlib import Path

from olq_torch.agents.registry import AGENTS
from olq_torch.cli.listing import option_rows
from olq_torch.envs.catalog import BUILT_INS

PAGE = Path(__file__).with_name("reference.md")
MARK = "<!-- The rest is written by make_reference.py. -->\n"
# An agent's table leaves out what it shares with this one.
LIKE = {"olq-paper": "olq", "jump-river": "river-swim", "ucb-bernstein": "ucb-hoeffding"}
LIKE["olq-deep-paper"] = "olq-deep"
DEEP = ("olq-deep", "dqn", "boot-dqn")


def table(rows: list[list[str]]) -> str:
    lines = [f"| `{option}` | {default} | {meaning} |" for option, default, meaning in rows]
    return "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *lines]) + "\n"


def deep_rows() -> list[list[str]]:
    """The options that all deep agents have, as `olq-deep` has them."""
    names = set.intersection(*({row[0] for row in option_rows(name)} for name in DEEP))
    rows = (row for row in option_rows(DEEP[0]) if row[0] in names)
    return [row for row in rows if row not in option_rows("uniform")]


def section(name: str) -> str:
    known = option_rows("uniform") + (option_rows(LIKE[name]) if name in LIKE else [])
    known += deep_rows() if name in DEEP else []
    rows = [row for row in option_rows(name) if row not in known]
    like = f"As `{LIKE[name]}`, except:\n\n" if name in LIKE else ""
    if name in DEEP:
        like = "Those of [every deep agent](#every-deep-agent), and:\n\n"
    return f"### {name}\n\n{like}{table(rows)}"


def render() -> str:
    parts = [
        PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK,
        f"## Config keys\n\n{table(option_rows('config'))}",
        "## Agents\n\nEvery agent takes these, and `uniform` nothing "
        f"else.\n\n{table(option_rows('uniform'))}",
        *(section(name) for name in AGENTS if name not in ("uniform", "olq-deep-paper", *DEEP)),
        "### Every deep agent\n\nAn agent's own table repeats only those that differ for it."
        f"\n\n{table(deep_rows())}",
        *map(section, (DEEP[0], "olq-deep-paper", *DEEP[1:])),
        "## Environments\n",
        *map(section, BUILT_INS),
    ]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
