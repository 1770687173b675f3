"""The figures of a certificate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from olq_torch.reports import figures


def smaller_bonuses_figure(smaller: dict[str, Any], runs: dict[str, Any]) -> Figure:
    """Regret against the bonus, with a cross wherever optimism was seen to fail."""
    series = {name: np.array(values) for name, values in smaller["series"].items()}
    sizes, regrets, failures = series["bonus"], series["gap_regret"], series["failed_seeds"]
    places, failed = np.arange(len(sizes)), failures > 0
    blue, orange, *_, grey = figures.COLOURS
    figure, (axes,) = figures.new_figure(1, width=8)
    axes.set_title("Smaller bonuses: observed, not proved", loc="left", fontweight="bold")
    axes.plot(places, regrets, color=grey, linewidth=1)
    axes.plot(places[~failed], regrets[~failed], "o", color=blue, label="optimism held")
    label = f"optimism failed (in how many of the {smaller['seeds']} runs)"
    if failed.any():
        axes.plot(places[failed], regrets[failed], "X", color=orange, markersize=9, label=label)
    for place in places[failed]:
        offset: Any = {"xytext": (0, 8), "textcoords": "offset points", "ha": "center"}
        axes.annotate(str(failures[place]), (place, regrets[place]), color=orange, **offset)
    if runs["uniform_regret"]:
        axes.axhline(runs["uniform_regret"], color=grey, linestyle="--", label="uniform play")
    if is_log := bool(regrets.min() > 0):
        axes.set_yscale("log")
    axes.margins(y=0.12)
    axes.autoscale_view()
    across = "Bonus b, halved at each step from the one that was certified"
    figures.label_axes(axes, across, "Mean gap regret", log=is_log)
    axes.set_xticks(places, [f"{size:.3g}" if size >= 1 else f"{size:.2g}" for size in sizes])
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def bounds_figure(series: dict[str, list[float]]) -> Figure:
    """The axis suits the later bounds, since the first are the whole reward range."""
    steps, low, high = (series[name] for name in ("step", "policy_low", "optimal_high"))
    figure, (axes,) = figures.new_figure(1, width=7)
    axes.set_title("Both gains lie between the bounds", loc="left", fontweight="bold")
    axes.fill_between(steps, low, high, color=figures.COLOURS[-1], alpha=0.12, linewidth=0)
    axes.plot(steps, high, marker=".", label="no policy earns more", **figures.line_style(1))
    axes.plot(steps, low, marker=".", label="this policy earns at least", **figures.line_style(0))
    names = "this policy's exact gain", "the exact best gain"
    for number, (gain, name) in enumerate(zip(series.get("true", ()), names, strict=False), 2):
        axes.axhline(gain, label=name, linewidth=1.2, **figures.line_style(number))
    if (room := 2 * (high[-1] - low[-1])) > 0:
        edge = min(room, high[0] - low[0]) / 20
        axes.set_ylim(max(low[0], low[-1] - room) - edge, min(high[0], high[-1] + room) + edge)
    figures.label_axes(axes, "Checking steps", "Long-run reward per step")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def margin_figures(certificate: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    claims = certificate["claims"]
    contractions = {name: claims[name] for name in ("contraction", "contraction-repaired")}
    margins = {
        "optimism of olq-paper": claims["optimism"],
        "optimism of olq-deep": certificate["measurements"].get("deep-optimism"),
    }
    for kind, sources, plot in (
        ("contraction", contractions, _plot_contraction),
        ("optimism", margins, _plot_margin),
    ):
        if panels := {title: x["series"] for title, x in sources.items() if x and x["series"]}:
            figure, all_axes = figures.new_figure(len(panels))
            for axes, (title, series) in zip(all_axes, panels.items(), strict=True):
                axes.set_title(title, loc="left", fontweight="bold")
                plot(axes, series)
            yield kind, figure
    if series := claims.get("gap-bound", {}).get("series"):
        yield "bounds", bounds_figure(series)


def _plot_contraction(axes: Any, series: dict[str, list[float]]) -> None:
    axes.plot(series["found"], marker=".", label="worst vector found", **figures.line_style(0))
    axes.plot(series["promised"], label="claimed bound", **figures.line_style(1))
    figures.label_axes(axes, "Applications of the operator", "Span of v − V*, relative")
    axes.legend()


def _plot_margin(axes: Any, series: dict[str, list[float]]) -> None:
    axes.plot(series["step"], series["margin"], **figures.line_style(0))
    axes.axhline(0, **figures.line_style(1))
    axes.set_xscale("log")
    if max(map(abs, series["margin"])) > 100:
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(2 * min(*series["margin"], -0.5), 2 * max(*series["margin"], 0.5))
    figures.label_axes(axes, "Steps", "Least margin (violated below 0)", log=True)
