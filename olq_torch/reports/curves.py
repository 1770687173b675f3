"""The figure of one environment: each learner's mean over seeds, against the steps."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from olq_torch.reports import layout
from olq_torch.reports.figures import label_axes
from olq_torch.reports.layout import Style
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.statistics import NAMES, growth_exponent, mean_interval, measure_name
from olq_torch.runner.points import WINDOWS, totals_of
from olq_torch.sweeps.summary import Group

WIDEST_RATIO = 10  # of the worst regret to the least, past which the worst leave linear axes
MOST_POINTS = 100  # of a curve of means since the last point; more would show only their noise
WINDOW_SIZES = (1, 3, 5, 10, 20, 30)  # percent of the run
MOST_JITTER = 0.01  # of a panel's height, from one point to the next


def curves_figure(groups: list[Group], styles: dict[str, Style], options: ReportOptions) -> Figure:
    panels = _panels(groups, options.measure)[: layout.panels_that_fit(options)]
    if len(groups) > layout.MOST_BANDS and (option := _option_to_split_by(groups)):
        return _split_figure(groups, option, panels[0][0], options)
    legend = [(_entry(g, panels[0][0], options), styles[g.label]) for g in groups]
    figure, all_axes = layout.lay_out(len(panels), legend, options)
    for axes, (measure, log) in zip(all_axes, panels, strict=True):
        _plot(axes, [(group, styles[group.label]) for group in groups], measure, log)
        if measure.endswith("regret") and not log:
            _keep_the_best_readable(axes, groups, measure)
    layout.add_title(figure, groups[0].env, options)
    return figure


def _panels(groups: list[Group], chosen: str | None) -> list[tuple[str, bool]]:
    """For each: the measure, and whether its axes are logarithmic."""
    if chosen:
        return [(chosen, False), (chosen, True)] if chosen.endswith("regret") else [(chosen, False)]
    lengths = {name: max(len(group.curve(name)[0]) for group in groups) for name in NAMES}
    panels = [("gap_regret", False), ("gap_regret", True)] if lengths["gap_regret"] else []
    measures = ["episode_return", "eval_return", "eval_gain"]
    if not panels and groups[0].runs[0]["objective"] == "per-step":
        measures = ["eval_gain", "average_reward", "episode_return"]  # restarts flatter training
    panels += [(measure, False) for measure in measures if lengths[measure] > 1]
    return panels[:3] or [("average_reward", False)]


def _option_to_split_by(groups: list[Group]) -> str | None:
    """In a grid over several of the agent's options, the one with the fewest values."""
    values: dict[str, set[str]] = {}
    for group in groups:
        for option, value in layout.agent_grid(group).items():
            values.setdefault(option, set()).add(str(value))
    varied = [option for option in values if len(values[option]) > 1]
    is_product = any(len(layout.agent_grid(group).keys() & varied) > 1 for group in groups)
    return min(varied, key=lambda option: len(values[option])) if is_product else None


def _split_figure(groups: list[Group], option: str, measure: str, options: ReportOptions) -> Figure:
    """A panel for each value of `option`. Learners that lack it are in all of them."""
    cells: dict[str, list[tuple[Group, str]]] = {}
    others: list[tuple[Group, Style]] = []
    for group in groups:
        if option in (grid := layout.agent_grid(group)):
            name = layout.without_option(group.label, option, grid[option])
            cells.setdefault(f"{option} = {grid[option]}", []).append((group, name))
        else:
            others.append((group, layout.baseline_style(len(others))))
    names = list(dict.fromkeys(name for panel in cells.values() for _, name in panel))
    styles = {name: layout.ordered_style(place, len(names)) for place, name in enumerate(names)}
    legend = [*styles.items(), *((group.label, style) for group, style in others)]
    figure, all_axes = layout.lay_out(len(cells), legend, options, shared=True)
    for axes, (heading, panel) in zip(all_axes, cells.items(), strict=True):
        lines = [*((group, styles[name]) for group, name in panel), *others]
        _plot(axes, lines, measure, log=measure.endswith("regret"), bands=False)
        axes.set_title(heading, fontsize="medium")
        if measure.endswith("regret"):  # the first steps are alike for all, and would take the room
            axes.set_xlim(left=max(groups[0].steps / 1000, axes.get_xlim()[0]))
    if all_axes[0].get_yscale() == "log":
        start = all_axes[0].get_xlim()[0]
        lines = [line.get_data() for axes in all_axes for line in axes.lines]
        all_axes[0].set_ylim(bottom=0.8 * min(y[x >= start].min() for x, y in lines if len(x)))
    layout.hide_inner_y_labels(all_axes)
    layout.add_title(figure, groups[0].env, options)
    return figure


def _plot(
    axes: Any, lines: list[tuple[Group, Style]], measure: str, log: bool, bands: bool = True
) -> None:
    intervals, window = [], _window([group for group, _ in lines], measure)
    for group, style in lines:
        steps, values = _curve(group, measure, window)
        if log:
            positive = values.mean(axis=0) > 0
            steps, values = steps[positive], values[:, positive]
        marker = "o" * (len(steps) == 1)
        axes.plot(
            steps, values.mean(axis=0), linewidth=1.7, marker=marker, label=group.label, **style
        )
        # From two seeds, the band of a noisy mean would fill the panel.
        has_seeds = len(values) > (2 if measure in WINDOWS else 1)
        if bands and len(lines) <= layout.MOST_BANDS and has_seeds and len(steps):
            intervals.append((steps, *mean_interval(values), style["color"]))
    if log and any(len(line.get_xdata()) for line in axes.lines):
        axes.set(xscale="log", yscale="log")
    axes.margins(y=0.08)
    limits = axes.get_ylim()  # the lines set the scale: with few seeds a band can be vast
    for steps, low, high, colour in intervals:
        low = np.maximum(low, limits[0])
        axes.fill_between(steps, low, high, color=colour, alpha=0.16, linewidth=0)
    if intervals:
        axes.set_ylim(limits)
    smoothing = f" (smoothed over {window}% of the run)" * (window > 1)
    name = measure_name(measure, (group.is_timed for group, _ in lines))
    label_axes(axes, "Steps" + smoothing, name + " in training" * (measure in WINDOWS), log)


def _window(groups: list[Group], measure: str) -> int:
    """The least percent of the run to average over, for the jitter to be small in the panel."""
    for window in WINDOW_SIZES if measure in WINDOWS else ():
        means = [_curve(group, measure, window)[1].mean(axis=0) for group in groups]
        if not (means := [mean for mean in means if len(mean) > 2]):
            break
        jitter = max(np.abs(np.diff(mean, 2)).mean() for mean in means)
        if jitter <= MOST_JITTER * np.ptp(np.concatenate(means)) or window == WINDOW_SIZES[-1]:
            return window
    return 1


def _curve(group: Group, measure: str, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Means are taken again from the running totals, over the last `window` percent of the run."""
    if measure not in WINDOWS:
        return group.curve(measure)
    (steps, total), (_, count) = map(group.curve, totals_of(measure, group.is_timed))
    kept = np.flatnonzero((count > 0).all(axis=0))[:1].tolist()  # at first no time may pass
    for index in range(kept[0] + 1, len(steps)) if kept else ():
        is_far = (
            steps[index] - steps[kept[-1]] >= steps[-1] / MOST_POINTS or index == len(steps) - 1
        )
        if is_far and (count[:, index] > count[:, kept[-1]]).all():
            kept.append(index)
    steps = steps[kept]
    ages = (steps - steps[:, None]) / (window / 100 * steps.max(initial=1))
    weights = np.where(ages >= 0, 1 - ages, 0).clip(min=0)  # triangular, to keep spikes short
    rises = [np.diff(x[:, kept], prepend=0) @ weights for x in (total, count)]
    return steps, rises[0] / rises[1]


def _keep_the_best_readable(axes: Any, groups: list[Group], measure: str) -> None:
    """Let the worst learners, such as uniform play, leave the panel and not flatten the rest."""
    finals = np.array([x.mean() for group in groups if len(x := group.finals(measure))])
    if not (finals > 0).any():
        return
    fits = finals <= max(finals.max() / 2, WIDEST_RATIO * finals[finals > 0].min())
    if outside := int((~fits).sum()):
        top = 1.25 * finals[fits].max()
        lowest = min(line.get_ydata().min(initial=0) for line in axes.lines)
        axes.set_ylim(max(lowest, -top) - 0.03 * top, top)
        text = f"↑ {outside} learner{'s leave' if outside > 1 else ' leaves'} the scale"
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        place = {"transform": axes.transAxes, "ha": "right", "va": "top"}
        axes.text(1, 1, text, fontsize="small", color="#555555", bbox=box, **place)


def _entry(group: Group, measure: str, options: ReportOptions) -> str:
    slope = growth_exponent(group, measure) if options.slopes else None
    return layout.with_slope(group.label, "T", slope, options)
