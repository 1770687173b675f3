"""Laying panels and a legend out at any size, and giving each learner a look of its own."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from olq_torch.reports.figures import COLOURS, DASHES, line_style
from olq_torch.reports.options import ReportOptions
from olq_torch.sweeps.summary import Group

Style = dict[str, Any]
Legend = list[tuple[str, Style]]
MOST_COLUMNS = 3
MOST_BANDS = 6  # more would hide the lines
_LETTER, _LINE = 0.072, 0.2  # inches, in the legend


def lay_out(
    panels: int, legend: Legend, options: ReportOptions, shared: bool = False, headed: bool = False
) -> tuple[Figure, list[Any]]:
    """`shared` panels have one scale; `headed` ones have a heading, with or without titles.

    Margins are set by hand: an automatic layout would draw everything twice.
    """
    rows = math.ceil(panels / MOST_COLUMNS)
    columns = math.ceil(panels / rows)
    width = options.size[0] if options.size else max((3.3 if shared else 4.2) * columns, 6.0)
    entry = 0.65 + _LETTER * max(len(label) for label, _ in legend)
    legend_columns = max(1, min(len(legend), int(width / entry)))
    legend_height = _LINE * math.ceil(len(legend) / legend_columns) + 0.12
    top = 0.12 + 0.26 * (options.titles + headed)
    panel_height = 3.5 if rows == 1 else 2.9
    height = options.size[1] if options.size else rows * panel_height + legend_height + top - 0.3
    panel_width, room = (width - 1) / columns, max(height - legend_height - top - 0.5, 0.4)
    grid = {
        "left": 0.75 / width,
        "right": 1 - 0.22 / width,
        "top": 1 - top / height,
        "bottom": 1 - (top + room) / height,
        "wspace": (0.35 if shared else 0.95) / panel_width,
        "hspace": 0.75 / (room / rows),
    }
    figure = Figure(figsize=(width, height))
    all_axes = figure.subplots(
        rows, columns, sharey=shared, squeeze=False, gridspec_kw=grid
    ).ravel()
    for spare in all_axes[panels:]:
        spare.remove()
    figure.legend(
        [Line2D([], [], **style) for _, style in legend],
        [label for label, _ in legend],
        loc="lower center",
        ncols=legend_columns,
        frameon=False,
        fontsize=9,
        handlelength=2.6,
        columnspacing=1.2,
        borderaxespad=0.2,
    )
    return figure, list(all_axes[:panels])


def add_title(figure: Figure, text: str, options: ReportOptions) -> None:
    if options.titles:
        width, height = figure.get_size_inches()
        figure.suptitle(text, x=0.75 / width, y=1 - 0.08 / height, ha="left", fontweight="bold")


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


def styles_for(labels: Sequence[str], in_grid: Sequence[bool]) -> dict[str, Style]:
    """The cells of a long grid are shaded in order. Otherwise each learner has its own colour."""
    cells = [label for label, flag in zip(labels, in_grid, strict=True) if flag]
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


def with_slope(label: str, variable: str, slope: float | None) -> str:
    return label if slope is None else f"{label}  (slope {round(slope, 2) + 0:.2f} in {variable})"
