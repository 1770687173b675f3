"""Figures and tables of a grid: the final result against each option that it varied."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from olq_torch.reports import layout
from olq_torch.reports.figures import label_axes
from olq_torch.reports.layout import Style
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.statistics import (
    log_log_slope,
    main_measure,
    mean_interval,
    measure_name,
    show_number,
)
from olq_torch.reports.tables import TextTable
from olq_torch.sweeps.summary import Group

# Theory bounds regret by powers of these. Against anything else a slope would mean nothing.
SIZES = ("size", "length", "states", "actions", "width", "height", "n", "n_states", "num_states")
MOST_PANELS, MOST_LINES = 12, 20

Points = dict[str, np.ndarray]  # by the option's value as text, the result of each seed


class Sweep(NamedTuple):
    """The final results along one option that a grid varied."""

    key: str
    measure: str
    name: str  # of the measure
    values: dict[str, Any]  # by their text
    results: dict[str, dict[str, Points]]  # by environment and learner, each without the option
    baselines: list[Group]  # the learners that lack the option
    steps: dict[str, int]  # by environment


def sweeps(groups: list[Group], options: ReportOptions) -> Iterator[Sweep]:
    measure = main_measure(groups, options.measure)
    groups = [group for group in groups if len(group.finals(measure))]
    title = measure_name(measure, (group.is_timed for group in groups))
    for key in dict.fromkeys(key for group in groups for key in group.runs[0]["swept"]):
        found = Sweep(key, measure, title, {}, defaultdict(lambda: defaultdict(dict)), [], {})
        for group in groups:
            if key in (swept := group.runs[0]["swept"]):
                env, name = (layout.without_option(x, _option(key), swept[key]) for x in group[:2])
                env, name = (env, group.label) if key.startswith("env.") else (group.env, name)
                found.values[str(swept[key])], found.steps[env] = swept[key], group.steps
                found.results[env][name][str(swept[key])] = group.finals(measure)
        found.baselines.extend(
            g for g in groups if g.env in found.results and key not in g.runs[0]["swept"]
        )
        if key != "env.name" and len(found.values) > 1:
            yield found


def sweep_table(sweep: Sweep) -> TextTable:
    """A row for each learner, and a column for each value."""
    rows = []
    for env, lines in sweep.results.items():
        flat = {
            g.label: dict.fromkeys(sweep.values, g.finals(sweep.measure))
            for g in sweep.baselines
            if g.env == env
        }
        for name, points in (lines | flat).items():
            learner = f"{name} on {env}" if len(sweep.results) > 1 else name
            rows.append([learner, *(_cell(points.get(value)) for value in sweep.values)])
    where = f" on {next(iter(sweep.results))}" * (len(sweep.results) == 1)
    lengths = " or ".join(f"{steps:,}" for steps in sorted({*sweep.steps.values()}))
    title = (
        f"{sweep.name} by {_option(sweep.key)}{where}, at T = {lengths}: "
        "means over seeds, with 95% intervals"
    )
    return TextTable(
        title, ["Learner", *(f"{_option(sweep.key)} = {x}" for x in sweep.values)], rows
    )


def _cell(seeds: np.ndarray | None) -> str:
    if seeds is None:
        return "–"
    mean, margin = float(seeds.mean()), float(f"{mean_interval(seeds)[1] - seeds.mean():.2g}")
    return show_number(mean) + f" ± {show_number(margin)}" * (len(seeds) > 1)


def _option(key: str) -> str:
    return key.partition(".")[2]


def sweep_figure(sweep: Sweep, options: ReportOptions) -> Figure | None:
    """None if it would be too crowded to read."""
    key, measure, _, values, panels, baselines, steps = sweep
    option = _option(key)
    names = list(dict.fromkeys(name for lines in panels.values() for name in lines))
    if len(panels) > MOST_PANELS or len(names) > MOST_LINES:
        return None

    is_log = all(type(value) in (int, float) and value > 0 for value in values.values())
    places = values if is_log else {text: place for place, text in enumerate(values)}
    styles = _styles(names, list(dict.fromkeys(group.label for group in baselines)))
    legend = {name: name for name in styles}
    is_size = key.startswith("env.") and option in SIZES and is_log and measure.endswith("regret")
    if options.slopes and is_size and len(panels) == 1:
        for name, points in next(iter(panels.values())).items():
            slope = log_log_slope(*_line(points, places)[:2])
            legend[name] = layout.with_slope(name, option, slope, options)

    entries = [(legend[name], style) for name, style in styles.items()]
    figure, all_axes = layout.lay_out(len(panels), entries, options)
    for axes, (env, lines) in zip(all_axes, panels.items(), strict=True):
        flat = [(g.finals(measure).mean(), styles[g.label]) for g in baselines if g.env == env]
        _plot(axes, lines, places, styles, flat, log=measure.endswith("regret"))
        axes.set_xscale("log" if is_log else "linear")
        label_axes(axes, option, f"{sweep.name} at T = {steps[env]:,}", log=True)
        shown = sorted(places, key=places.__getitem__)[:: 1 + len(places) // 10]
        axes.set_xticks([places[text] for text in shown], shown)
        axes.set_title(env * (len(panels) > 1), fontsize="medium")
    where = f" on {next(iter(panels))}" * (len(panels) == 1)
    layout.add_title(figure, f"{sweep.name} against {option}{where}", options)
    return figure


def _styles(lines: list[str], baselines: list[str]) -> dict[str, Style]:
    if baselines or len(lines) > layout.MOST_BANDS:
        styles = {name: layout.ordered_style(i, len(lines)) for i, name in enumerate(lines)}
    else:
        styles = layout.styles_for(dict.fromkeys(lines, False))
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
