"""The comparison of learners as text: for the terminal and the report, in CSV, and in LaTeX."""

from pathlib import Path
from typing import Any, NamedTuple

from olq_torch.core.files import replacing, write_csv
from olq_torch.reports.statistics import COLUMNS, MEASURES, show_number

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "[": "{[}"}
)


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def text_tables(comparison: list[dict[str, Any]], brief: bool = False) -> list[TextTable]:
    """One table for each environment and measure. `brief` leaves out the noisier measures."""
    tables = []
    for env in dict.fromkeys(row["env"] for row in comparison):
        rows = [row for row in comparison if row["env"] == env]
        measures = [m for m in MEASURES if any(row["measure"] == m for row in rows)]
        if brief:
            measures = [m for m in measures if m not in ("regret", "total_reward")] or measures
        for measure in measures:
            header = ["Learner", "Seeds", "Mean", "95% interval", "Median", "Worst", "Growth"]
            width = len(header) - (not measure.endswith("regret"))
            cells = [_cells(row)[:width] for row in rows if row["measure"] == measure]
            tables.append(TextTable(f"{MEASURES[measure]} on {env}", header[:width], cells))
    return tables


def write_tables(folder: Path, comparison: list[dict[str, Any]]) -> None:
    folder.mkdir(exist_ok=True)
    write_csv(folder / "comparison.csv", COLUMNS, (list(row.values()) for row in comparison))
    with replacing(folder / "comparison.tex") as stream:
        stream.write("% Needs \\usepackage{booktabs}.\n")
        stream.writelines(map(_latex, text_tables(comparison, brief=True)))


def _cells(row: dict[str, Any]) -> list[str]:
    seeds, mean, low, high, median, worst = (show_number(row[name]) for name in COLUMNS[3:9])
    interval = "–" if row["low"] is None else f"{low} to {high}"
    growth = "–" if row["growth"] is None else f"T^{round(row['growth'], 2) + 0:.2f}"
    return [row["learner"], seeds, mean, interval, median, worst, growth]


def _latex(table: TextTable) -> str:
    def line(cells: list[str]) -> str:
        texts = [cell.translate(_LATEX) for cell in cells]
        if len(cells) > 1 and cells[-1].startswith("T^"):
            texts[-1] = f"$T^{{{cells[-1][2:]}}}$"
        return " & ".join(texts) + r" \\"

    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{table.title.translate(_LATEX)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"\toprule", line(table.header), r"\midrule", *map(line, table.rows), r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n\n"
