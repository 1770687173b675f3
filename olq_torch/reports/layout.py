"""Laying panels and a legend out at any size, and giving each learner a look of its own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from olq_torch.reports.figures import COLOURS, DASHES, is_narrow, line_style
from olq_torch.reports.options import ReportOptions
from olq_torch.sweeps.summary import Group

Style = dict[str, Any]
Legend = list[tuple[str, Style]]
MOST_COLUMNS = 3
MOST_BANDS = 6  # more would hide the lines
LEAST_PANEL_WIDTH = 2.0  # inches


def lay_out(
    panels: int, legend: Legend, options: ReportOptions, shared: bool = False
) -> tuple[Figure, list[Any]]:
    """Panels above their legend. `shared` panels have one scale."""
    rows = math.ceil(panels / MOST_COLUMNS)
    columns = math.ceil(panels / rows)
    usual = max((3.3 if shared else 4.2) * columns, 6.0), 3.6 if rows == 1 else 2.9 * rows
    figure = Figure(figsize=options.size or usual, layout="constrained")
    all_axes = figure.subplots(rows, columns, sharey=shared, squeeze=False).ravel()
    for spare in all_axes[panels:]:
        spare.remove()
    legend_height = _add_legend(figure, legend)
    if not options.size:
        figure.set_figheight(usual[1] + legend_height)
    return figure, list(all_axes[:panels])


def _add_legend(figure: Figure, legend: Legend) -> float:
    """In as few rows as the figure's width allows. Returns its height in inches."""
    lines = [Line2D([], [], **style) for _, style in legend]
    look: Any = {"handlelength": 2.4, "columnspacing": 1.0, "borderaxespad": 0.1, "borderpad": 0.1}
    for columns in sorted({math.ceil(len(legend) / n) for n in range(1, len(legend) + 1)})[::-1]:
        labels = [label for label, _ in legend]
        made = figure.legend(lines, labels, loc="outside lower center", ncols=columns, **look)
        if (box := made.get_window_extent()).width <= 0.98 * figure.bbox.width or columns == 1:
            break
        made.remove()
    return float(box.height / figure.dpi)


def panels_that_fit(options: ReportOptions) -> int:
    """How many of the panels that show one experiment in several ways there is room for."""
    return max(int(options.size[0] / LEAST_PANEL_WIDTH), 1) if options.size else MOST_COLUMNS


def add_title(figure: Figure, text: str, options: ReportOptions) -> None:
    if options.titles:
        figure.suptitle(text, x=0.01, ha="left", fontweight="bold", wrap=True)


def hide_inner_y_labels(all_axes: Sequence[Any]) -> None:
    for axes in all_axes:
        if not axes.get_subplotspec().is_first_col():
            axes.set_ylabel("")


def ordered_style(place: int, count: int) -> Style:
    """From dark to light along a row of values, with dashes to tell neighbours apart."""
    colour = matplotlib.colormaps["viridis"](0.88 * place / max(count - 1, 1))
    return {"color": colour, "linestyle": DASHES[place % 3]}


def baseline_style(number: int) -> Style:
    """Warm colours and black, which no ordered style has."""
    colours = ("#D55E00", "#000000", "#CC79A7", "#888888")
    return {"color": colours[number % 4], "linestyle": DASHES[(3 + number) % len(DASHES)]}


def styles_for(labels: Mapping[str, bool]) -> dict[str, Style]:
    """Each label has whether it is of a grid. A long grid is shaded in order."""
    cells = [label for label, in_grid in labels.items() if in_grid]
    if len(labels) <= len(COLOURS) or not cells:
        return {label: line_style(number) for number, label in enumerate(labels)}
    others = [label for label in labels if label not in cells]
    return {label: ordered_style(place, len(cells)) for place, label in enumerate(cells)} | {
        label: baseline_style(number) for number, label in enumerate(others)
    }


def agent_grid(group: Group) -> dict[str, Any]:
    """The agent's options that a grid set, by name."""
    swept = group.runs[0]["swept"].items()
    return {key.removeprefix("agent."): x for key, x in swept if key.startswith("agent.")}


def without_option(label: str, option: str, value: Any) -> str:
    return f"{label} ".replace(f" {option}={value} ", " ").strip()


def with_slope(label: str, variable: str, slope: float | None, options: ReportOptions) -> str:
    if slope is None:
        return label
    number = f"{round(slope, 2) + 0:.2f}"
    is_brief = is_narrow(options.size)
    return f"{label} (slope {number})" if is_brief else f"{label}  (slope {number} in {variable})"
