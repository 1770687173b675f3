"""The greedy action over the two numbers of the observation that matter most: a switching curve."""

import itertools
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy import ndarray as Array

from olq_torch.reports import layout
from olq_torch.reports.figures import COLOURS, label_axes
from olq_torch.reports.gains import is_rule
from olq_torch.reports.options import ReportOptions
from olq_torch.sweeps.summary import Group

MOST_PANELS = 6
MOST_CELLS, REAL_CELLS, COARSE_CELLS = 40, 24, 8  # on an axis: of whole numbers, of reals, to rank
LEFT_OUT = 0.002  # of a policy's visits, at each end of an axis
MOST_ENTRIES = 12  # in the legend

CAPTION = (
    "The greedy action over the two numbers that explain the actions best, for each learner's "
    "median seed. A cell has the action that was played most there. It is paler where visits are "
    "rare, and blank where the policy did not go. A heading says what share of the actions its "
    "picture explains, if not all."
)


class Sample(NamedTuple):
    """One policy's distinct visits."""

    heading: str
    numbers: Array  # [N, D]
    actions: Array
    counts: Array


def policy_figure(groups: list[Group], options: ReportOptions) -> Figure | None:
    runs = [(group, run) for group in groups if (run := _median_run(group))]
    rules = [pair for pair in runs if is_rule(pair[0])][: MOST_PANELS // 2]
    runs = [pair for pair in runs if not is_rule(pair[0])][: MOST_PANELS - len(rules)] + rules
    if not runs:
        return None
    stored = [run["evaluation"]["visits"] for _, run in runs]
    names, samples = stored[0]["names"], [_sample(*pair) for pair in runs]
    actions = {int(a): name for visits in stored for a, name in visits["actions"].items()}
    colours = _colours(sorted(actions))
    legend = _legend(samples, actions, colours)
    figure, all_axes = layout.lay_out(len(samples), legend, options, shared=True)
    shown = best_columns(samples)
    edges = [_edges(samples, column) for column in shown]
    for axes, sample in zip(all_axes, samples, strict=True):
        _draw(axes, sample, shown, edges, colours)
        label_axes(axes, names[shown[0]], names[shown[1]] if len(shown) > 1 else "")
        for axis, ends in zip((axes.xaxis, axes.yaxis), edges, strict=False):
            axis.set_major_locator(MaxNLocator(6, integer=ends[0] % 1 == 0.5, min_n_ticks=1))
        if len(shown) == 1:
            axes.set_yticks([])
    layout.hide_inner_y_labels(all_axes)
    layout.add_title(figure, f"{groups[0].env}: greedy actions", options)
    return figure


def best_columns(samples: list[Sample]) -> tuple[int, ...]:
    """The two columns from which the actions are guessed best. Ties go to those that vary more."""
    numbers = np.concatenate([sample.numbers for sample in samples])
    cuts = np.linspace(0, 1, COARSE_CELLS + 1)[1:-1]
    edges = [np.unique([*np.quantile(x, cuts), x.min()]) for x in numbers.T]
    coarse = [np.column_stack([*map(np.searchsorted, edges, x.numbers.T)]) for x in samples]

    def merit(columns: tuple[int, ...]) -> tuple[float, int]:
        shares = [
            _commonest(cells[:, columns], sample.actions, sample.counts)[-1]
            for cells, sample in zip(coarse, samples, strict=True)
        ]
        return round(sum(shares), 3), sum(len(edges[column]) for column in columns)

    return max(itertools.combinations(range(len(edges)), min(2, len(edges))), key=merit)


def _commonest(cells: Array, actions: Array, counts: Array) -> tuple[Array, Array, Array, float]:
    """The distinct cells, their commonest actions, their visits, and the share explained."""
    places, place = np.unique(cells, axis=0, return_inverse=True)
    choices, choice = np.unique(actions, return_inverse=True)
    table = np.zeros((len(places), len(choices)))
    np.add.at(table, (place.ravel(), choice), counts)
    explained = float(table.max(axis=1).sum() / table.sum())
    return places, choices[table.argmax(axis=1)], table.sum(axis=1), explained


def _draw(
    axes: Any, sample: Sample, shown: tuple[int, ...], edges: list[Array], colours: dict[int, Any]
) -> None:
    columns = [sample.numbers[:, column] for column in shown]
    if len(shown) == 1:
        columns, edges = [*columns, np.zeros_like(columns[0])], [*edges, np.array([-0.5, 0.5])]
    cells = np.column_stack([*map(np.searchsorted, edges, columns)]) - 1
    sizes = [len(ends) - 1 for ends in edges]
    image, heading = np.zeros((sizes[1], sizes[0], 4)), sample.heading
    if (inside := ((cells >= 0) & (cells < sizes)).all(axis=1)).any():
        found = _commonest(cells[inside], sample.actions[inside], sample.counts[inside])
        places, actions, visits, explained = found
        strengths = 0.35 + 0.65 * np.log1p(visits) / np.log1p(visits.max())
        for (x, y), action, strength in zip(places, actions.tolist(), strengths, strict=True):
            image[y, x] = to_rgba(colours[action], min(strength, 1.0))
        heading += f" ({int(100 * explained)}%)" * (explained < 1)
    extent = [end for ends in edges for end in (ends[0], ends[-1])]
    axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    axes.grid(visible=False)
    axes.set_title(heading, fontsize="medium", wrap=True)


def _edges(samples: list[Sample], column: int) -> Array:
    """Even cells over nearly all visits. Whole numbers lie in the middle of theirs."""
    shares = [LEFT_OUT, 1 - LEFT_OUT]
    ends = [
        np.quantile(x.numbers[:, column], shares, weights=x.counts, method="inverted_cdf")
        for x in samples
    ]
    low, high = float(np.min(ends)), float(np.max(ends))
    if low == high or all((x.numbers[:, column] % 1 == 0).all() for x in samples):
        width = np.ceil((high - low + 1) / MOST_CELLS)
        return np.arange(low - 0.5, high + width, width)
    margin = 1e-6 * (high - low)
    return np.linspace(low - margin, high + margin, REAL_CELLS + 1)


def _median_run(group: Group) -> dict[str, Any] | None:
    runs = [
        run for run in group.runs if (run.get("evaluation") or {}).get("visits", {}).get("rows")
    ]
    measure = "eval_gain" if group.runs[0]["objective"] == "per-step" else "eval_return"
    runs.sort(key=lambda run: run.get(measure, 0))
    return runs[(len(runs) - 1) // 2] if runs else None


def _sample(group: Group, run: dict[str, Any]) -> Sample:
    rows = np.array(run["evaluation"]["visits"]["rows"], np.float64)
    heading = group.label + f", seed {run['seed']}" * (len(group.runs) > 1 and not is_rule(group))
    return Sample(heading, rows[:, :-2], rows[:, -2].astype(np.int64), rows[:, -1])


def _colours(actions: list[int]) -> dict[int, Any]:
    """A few actions get colours far apart. Many are mostly amounts, so they are shaded in order."""
    if len(actions) <= 5:
        return dict(zip(actions, COLOURS, strict=False))
    shades = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, len(actions)))
    return dict(zip(actions, map(tuple, shades), strict=True))


def _legend(samples: list[Sample], names: dict[int, str], colours: dict[int, Any]) -> layout.Legend:
    """Of the actions that are played most."""
    shares = {
        a: sum(x.counts[x.actions == a].sum() / x.counts.sum() for x in samples) for a in names
    }
    listed = sorted(sorted(names, key=lambda a: -shares[a])[:MOST_ENTRIES])
    patch = {"marker": "s", "markersize": 9, "linestyle": "none"}
    return [(f"action {names[a]}", {"color": colours[a], **patch}) for a in listed]
