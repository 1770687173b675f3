"""The comparison of learners as text: for the terminal and the report, in CSV, and in LaTeX."""

from pathlib import Path
from typing import Any, NamedTuple

from olq_torch.core.files import replacing, write_csv
from olq_torch.reports.statistics import NAMES, measure_name, show_number

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
        "±": r"$\pm$",
        "[": "{[}",
    }
)
_NOISY = ("regret", "total_reward", "average_reward")


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def text_tables(comparison: list[dict[str, Any]], brief: bool = False) -> list[TextTable]:
    """One table for each environment and measure. `brief` leaves out the noisier measures."""
    tables = []
    for env in dict.fromkeys(row["env"] for row in comparison):
        rows = [row for row in comparison if row["env"] == env]
        measures = [m for m in NAMES if any(row["measure"] == m for row in rows)]
        if rows[0]["measure"] == "eval_gain":  # the headline of a per-step run with no model
            measures.sort(key=lambda measure: measure != "eval_gain")
        if brief:
            measures = [m for m in measures if m not in _NOISY] or measures
        for measure in measures:
            header = ["Learner", "Seeds", "Mean", "95% interval", "Median", "Worst", "Growth"]
            width = len(header) - (not measure.endswith("regret"))
            cells = [_cells(row)[:width] for row in rows if row["measure"] == measure]
            name = measure_name(measure, (row["is_timed"] for row in rows))
            title = f"{name} on {env}, at T = {rows[0]['steps']:,}"
            tables.append(TextTable(title, header[:width], cells))
    return tables


def ratio_tables(ratios: list[dict[str, Any]]) -> list[TextTable]:
    """One table, or none if there are no ratios."""
    if not ratios:
        return []
    least, most = min(r["least_steps"] for r in ratios), max(r["most_steps"] for r in ratios)
    name = measure_name(ratios[0]["measure"], (row["is_timed"] for row in ratios))
    title = f"{name} as a ratio to {ratios[0]['baseline']}, at T = {least:,}" + f" to {most:,}" * (
        most > least
    )
    header = ["Learner", "Environments", "Geometric mean", "95% interval", "Worst", "Worst on"]
    rows = [
        [
            row["learner"],
            str(row["environments"]),
            _three_digits(row["ratio"]),
            f"{_three_digits(row['low'])} to {_three_digits(row['high'])}" if row["low"] else "–",
            _three_digits(row["worst"]),
            row["worst_env"],
        ]
        for row in ratios
    ]
    return [TextTable(title, header, rows)]


def write_tables(
    folder: Path,
    comparison: list[dict[str, Any]],
    ratios: list[dict[str, Any]],
    gains: list[dict[str, Any]],
) -> None:
    folder.mkdir(exist_ok=True)
    for name, rows in (("comparison", comparison), ("ratios", ratios), ("gains", gains)):
        if rows:
            write_csv(folder / f"{name}.csv", list(rows[0]), (list(row.values()) for row in rows))
    write_latex(
        folder / "comparison.tex", text_tables(comparison, brief=True) + ratio_tables(ratios)
    )


def write_latex(path: Path, tables: list[TextTable]) -> None:
    with replacing(path) as stream:
        stream.write("% Needs \\usepackage{booktabs}.\n")
        stream.writelines(map(_latex, tables))


def _three_digits(x: float) -> str:
    return show_number(float(f"{x:.3g}"))


def _cells(row: dict[str, Any]) -> list[str]:
    seeds, mean, low, high, median, worst = (
        show_number(row[name]) for name in ("seeds", "mean", "low", "high", "median", "worst")
    )
    interval = "–" if row["low"] is None else f"{low} to {high}"
    if row["drifting"]:
        interval = "still drifting" + f" on {row['drifting']}" * (row["seeds"] > 1)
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
