"""Figures fit for a paper. Lines differ in dash as well as in colour."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

from olq_torch.reports.statistics import (
    MEASURES,
    bootstrap_interval,
    growth_exponent,
    log_log_slope,
)
from olq_torch.sweeps.summary import Group

# Okabe and Ito's palette for colour-blind readers, with grey for its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.formatter.use_mathtext": False,
    "text.parse_math": False,  # a label such as $x is text
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
_NAMES = MEASURES | {"episode_return": "Episode return", "average_reward": "Reward per step"}


def new_figure(panels: int, legend_rows: int = 1) -> tuple[Figure, list[Any]]:
    """Margins are set by hand: an automatic layout would draw everything twice."""
    width, legend = max(4.1 * panels, 6.0), 0.22 * legend_rows + 0.1
    height = 3.5 + legend
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.8 / width, "right": 1 - 0.25 / width, "top": 1 - 0.4 / height}
    grid = {**margins, "bottom": (legend + 0.55) / height, "wspace": 0.27}
    return figure, list(figure.subplots(1, panels, squeeze=False, gridspec_kw=grid)[0])


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def label_axes(axes: Any, x: str, y: str, log: bool = False) -> None:
    axes.set(xlabel=x, ylabel=y)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())
        if not log:
            axis.set_major_locator(MaxNLocator(5))
        elif axis.get_scale() == "log" and np.ptp(np.log10(axis.get_view_interval())) < 2:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))  # or there may be a single tick
        axis.set_major_formatter(_short_number)


def save(figure: Figure, stem: Path) -> bytes:
    """Write the PNG and the PDF, and return the PNG."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    png = stem.with_name(f"{stem.name}.png")
    figure.savefig(png, dpi=150, pil_kwargs={"compress_level": 3})
    figure.savefig(stem.with_name(f"{stem.name}.pdf"), metadata={"CreationDate": None})
    return png.read_bytes()


def styled() -> Any:
    return matplotlib.rc_context(STYLE)


def curves_figure(groups: list[Group]) -> Figure:
    """The learners on one environment: the mean over seeds, with its 95% band."""
    have = {name for group in groups for row in group.rows[0] for name in row}
    panels = [("gap_regret", False), ("gap_regret", True)] if "gap_regret" in have else []
    others: list[str] = [m for m in ("episode_return", "eval_return", "eval_gain") if m in have]
    others = [m for m in others if any(len(group.curve(m)[0]) > 1 for group in groups)]
    panels += [(m, False) for m in others or ([] if panels else ["average_reward"])][
        : 3 - len(panels)
    ]
    columns = min(len(groups), len(panels))
    figure, all_axes = new_figure(len(panels), -(-len(groups) // columns))
    for axes, (measure, log) in zip(all_axes, panels, strict=True):
        for number, group in enumerate(groups):
            _plot_mean(axes, *group.curve(measure), log, line_style(number))
        if log and any(len(line.get_xdata()) for line in axes.lines):
            axes.set(xscale="log", yscale="log")
        label_axes(axes, "Steps", _NAMES[measure], log)
    all_axes[0].set_title(groups[0].env, loc="left", fontweight="bold", y=1.02)
    labels = [_with_slope(g.label, "T", growth_exponent(g, "gap_regret")) for g in groups]
    figure.legend(all_axes[0].lines, labels, loc="lower center", ncols=columns, frameon=False)
    return figure


def sweep_figures(groups: list[Group]) -> Iterator[tuple[str, Figure]]:
    """Final regret against each positive number that a grid varied."""
    scored = [group for group in groups if len(group.finals("gap_regret"))]
    for key in dict.fromkeys(key for group in scored for key in group.runs[0]["swept"]):
        option, lines = key.partition(".")[2], defaultdict(list)
        for group in scored:
            value = group.runs[0]["swept"].get(key)
            if type(value) in (int, float) and value > 0:
                name = f"{group.label} on {group.env}".replace(f" {option}={value}", "")
                lines[name].append((value, group.finals("gap_regret")))
        if not 1 <= len(lines) <= 12:
            continue
        figure, (axes,) = new_figure(1, len(lines))
        labels = []
        for number, (name, points) in enumerate(lines.items()):
            points.sort(key=lambda point: point[0])
            x, finals = np.array([p[0] for p in points]), [p[1] for p in points]
            mean = np.array([values.mean() for values in finals])
            axes.plot(x, mean, marker="o", **line_style(number))
            low, high = np.transpose([bootstrap_interval(values) for values in finals])
            axes.fill_between(x, low, high, color=line_style(number)["color"], alpha=0.18, lw=0)
            labels.append(_with_slope(name, option, log_log_slope(x, mean)))
        axes.set(xscale="log", yscale="log" if axes.dataLim.y1 > 0 else "linear")
        label_axes(axes, key, "Final gap regret", log=True)
        axes.set_xticks(sorted({p[0] for points in lines.values() for p in points}))
        figure.legend(axes.lines, labels, loc="lower center", frameon=False)
        yield key, figure


def _plot_mean(axes: Any, steps: np.ndarray, values: np.ndarray, log: bool, style: Any) -> None:
    if log:
        positive = values.mean(axis=0) > 0
        steps, values = steps[positive], values[:, positive]
    axes.plot(steps, values.mean(axis=0), linewidth=1.8, marker="o" * (len(steps) == 1), **style)
    if len(values) > 1 and len(steps):
        axes.fill_between(
            steps, *bootstrap_interval(values), color=style["color"], alpha=0.18, lw=0
        )


def _with_slope(label: str, variable: str, slope: float | None) -> str:
    return label if slope is None else f"{label}  (slope {round(slope, 2) + 0:.2f} in {variable})"


_WITH_PREFIX = EngFormatter(sep="")


def _short_number(x: float, _: object) -> str:
    return _WITH_PREFIX(x) if abs(x) >= 1000 else f"{x:g}".replace("-", "−")
