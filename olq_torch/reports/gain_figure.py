"""The figure of each learner's gain over a rule. A tick marks each seed."""

from typing import Any

from matplotlib.figure import Figure

from olq_torch.reports import layout
from olq_torch.reports.figures import label_axes
from olq_torch.reports.gains import Gain
from olq_torch.reports.layout import Style
from olq_torch.reports.options import ReportOptions


def gains_figure(
    env: str, found: list[Gain], styles: dict[str, Style], options: ReportOptions
) -> Figure:
    several_rules = len({gain.rule for gain in found}) > 1
    names = [gain.learner + f" over {gain.rule}" * several_rules for gain in found]
    figure = Figure(figsize=options.size or (7.0, 1.45 + 0.55 * len(found)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color="#333333", linewidth=1)
    for row, gain in enumerate(found):
        _draw(axes, row, gain, styles[gain.learner]["color"])
    unit = found[0].overall.unit
    label_axes(axes, f"Gain in {unit} over the rule, with its 95% interval", "")
    axes.set_yticks(range(len(found)), names)
    axes.set_ylim(len(found) - 0.4, -0.5)
    axes.grid(axis="y", visible=False)
    reach = max(map(abs, axes.get_xlim()))
    axes.set_xlim(min(axes.get_xlim()[0], -0.3 * reach), max(axes.get_xlim()[1], 0.3 * reach))
    above: Any = {"transform": axes.get_xaxis_transform(), "fontsize": "small", "color": "#555555"}
    axes.text(0, 1.03, "← worse  ", ha="right", **above)
    axes.text(0, 1.03, "  better →", ha="left", **above)
    layout.add_title(figure, f"{env}: gain over the rule", options)
    return figure


def _draw(axes: Any, row: int, gain: Gain, colour: Any) -> None:
    score = gain.overall
    # A drifting score grows with the evaluation's length, so it has no place on the axis.
    means = [x.mean for x in gain.by_seed if x.has_settled] if len(gain.by_seed) > 1 else []
    axes.plot(means, [row + 0.22] * len(means), "|", color=colour, markersize=8, mew=1.3)
    if score.has_interval:
        axes.plot([score.low, score.high], [row, row], color=colour, linewidth=2.5)
        axes.plot(score.mean, row, "o", color=colour, markersize=8)
        return
    text = "no interval" if score.has_settled else "still drifting"
    if score.has_settled:
        axes.plot(score.mean, row, "o", color=colour, markersize=8, markerfacecolor="white")
    axes.text(0.01, row - 0.12, text, transform=axes.get_yaxis_transform(), color=colour)
