"""Figures across the cells of a grid: the final result against each option that it varied."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from olq_torch.reports import layout
from olq_torch.reports.figures import label_axes
from olq_torch.reports.layout import Style
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.statistics import NAMES, log_log_slope, main_measure, mean_interval
from olq_torch.sweeps.summary import Group

# Theory bounds regret by powers of these. Against anything else a slope would mean nothing.
SIZES = ("size", "length", "states", "actions", "width", "height", "n", "n_states", "num_states")
MOST_PANELS, MOST_LINES = 12, 20

Points = dict[str, np.ndarray]  # by the option's value as text, the result of each seed


def grid_figures(groups: list[Group], options: ReportOptions) -> Iterator[tuple[str, Figure]]:
    for key in dict.fromkeys(key for group in groups for key in group.runs[0]["swept"]):
        if key != "env.name" and (figure := _figure(key, groups, options)):
            yield key, figure


def _figure(key: str, groups: list[Group], options: ReportOptions) -> Figure | None:
    measure, option = main_measure(groups, options.measure), key.partition(".")[2]
    groups = [group for group in groups if len(group.finals(measure))]
    values: dict[str, Any] = {}
    panels: dict[str, dict[str, Points]] = defaultdict(lambda: defaultdict(dict))
    for group in groups:
        if key in (swept := group.runs[0]["swept"]):
            env, name = (layout.without_option(x, option, swept[key]) for x in group[:2])
            env, name = (env, group.label) if key.startswith("env.") else (group.env, name)
            values[str(swept[key])] = swept[key]
            panels[env][name][str(swept[key])] = group.finals(measure)
    names = list(dict.fromkeys(name for lines in panels.values() for name in lines))
    if len(values) < 2 or len(panels) > MOST_PANELS or len(names) > MOST_LINES:
        return None

    is_log = all(type(value) in (int, float) and value > 0 for value in values.values())
    places = values if is_log else {text: place for place, text in enumerate(values)}
    baselines = [g for g in groups if g.env in panels and not g.runs[0]["swept"].keys() & {key}]
    styles = _styles(names, list(dict.fromkeys(group.label for group in baselines)))
    legend = {name: name for name in styles}
    is_size = key.startswith("env.") and option in SIZES and is_log and measure.endswith("regret")
    if options.slopes and is_size and len(panels) == 1:
        for name, points in next(iter(panels.values())).items():
            slope = log_log_slope(*_line(points, places)[:2])
            legend[name] = layout.with_slope(name, option, slope)

    entries = [(legend[name], style) for name, style in styles.items()]
    figure, all_axes = layout.lay_out(len(panels), entries, options, headed=len(panels) > 1)
    for axes, (env, lines) in zip(all_axes, panels.items(), strict=True):
        flat = [(g.finals(measure).mean(), styles[g.label]) for g in baselines if g.env == env]
        _plot(axes, lines, places, styles, flat, log=measure.endswith("regret"))
        steps = next(g.steps for g in groups if g.env.split(" ")[0] == env.split(" ")[0])
        axes.set_xscale("log" if is_log else "linear")
        label_axes(axes, option, f"{NAMES[measure]} at T = {steps:,}", log=True)
        shown = sorted(places, key=places.__getitem__)[:: 1 + len(places) // 10]
        axes.set_xticks([places[text] for text in shown], shown)
        axes.set_title(env * (len(panels) > 1), fontsize=10)
    where = f" on {next(iter(panels))}" * (len(panels) == 1)
    layout.add_title(figure, f"{NAMES[measure]} against {option}{where}", options)
    return figure


def _styles(lines: list[str], baselines: list[str]) -> dict[str, Style]:
    if baselines or len(lines) > layout.MOST_BANDS:
        styles = {name: layout.ordered_style(i, len(lines)) for i, name in enumerate(lines)}
    else:
        styles = layout.styles_for(lines, [False] * len(lines))
    marked = {name: style | {"marker": "o", "markersize": 4} for name, style in styles.items()}
    return marked | {label: layout.baseline_style(i) for i, label in enumerate(baselines)}


def _line(points: Points, places: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places, means, and the intervals as [2, points]."""
    order = sorted(points, key=places.__getitem__)
    means = np.array([points[text].mean() for text in order])
    intervals = np.transpose([mean_interval(points[text]) for text in order])
    return np.array([places[text] for text in order]), means, intervals


def _plot(
    axes: Any,
    lines: dict[str, Points],
    places: dict[str, Any],
    styles: dict[str, Style],
    baselines: list[tuple[float, Style]],
    log: bool,
) -> None:
    drawn = {name: _line(points, places) for name, points in lines.items()}
    for name, (x, means, _) in drawn.items():
        axes.plot(x, means, label=name, **styles[name])
    for level, style in baselines:
        axes.plot([min(places.values()), max(places.values())], [level, level], **style)
    axes.set_yscale("log" if log and axes.dataLim.y0 > 0 else "linear")
    axes.margins(y=0.15)
    limits = axes.get_ylim()
    for name, (x, _, (low, high)) in drawn.items() if len(drawn) <= layout.MOST_BANDS else ():
        colour = styles[name]["color"]
        axes.vlines(x, np.maximum(low, limits[0]), high, color=colour, alpha=0.45, linewidth=1.2)
    axes.set_ylim(limits)
