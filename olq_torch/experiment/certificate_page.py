"""The report's page for a stored certificate."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from olq_torch.experiment import figures, page
from olq_torch.experiment.folder import read_stored
from olq_torch.experiment.tables import certificate_table

FORMAT = 1


def certificate_section(folder: Path, figure_stem: Path) -> Iterator[str]:
    certificate = read_stored(folder / "certificate.json", FORMAT)
    yield page.element("h2", "The paper's claims")
    yield page.table(*certificate_table(certificate), numbers=False)
    yield from (page.element("p", note, "note") for note in certificate["notes"])
    for kind, figure in _figures(certificate):
        stem = figure_stem.with_name(f"{figure_stem.name}-{kind}")
        yield page.image(figures.save(figure, stem), f"Plots of the {kind}")
    for name, claim in certificate["claims"].items():
        if claim["witness"]:
            yield page.folded(
                f"Witness for {name}", page.element("pre", json.dumps(claim["witness"]))
            )


def _figures(certificate: dict[str, Any]) -> Iterator[tuple[str, Any]]:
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
            figure, all_axes = figures.new_figure(len(panels), legend_rows=0)
            for axes, (title, series) in zip(all_axes, panels.items(), strict=True):
                axes.set_title(title, loc="left", fontweight="bold")
                plot(axes, series)
            yield kind, figure


def _plot_contraction(axes: Any, series: dict[str, list[float]]) -> None:
    axes.plot(series["found"], marker=".", label="worst vector found", **figures.line_style(0))
    axes.plot(series["promised"], label="claimed bound", **figures.line_style(1))
    figures.label_axes(axes, "Applications of the operator", "Span of v − V*, relative")
    axes.legend(frameon=False)


def _plot_margin(axes: Any, series: dict[str, list[float]]) -> None:
    axes.plot(series["step"], series["margin"], **figures.line_style(0))
    axes.axhline(0, **figures.line_style(1))
    axes.set_xscale("log")
    if max(map(abs, series["margin"])) > 100:
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(2 * min(*series["margin"], -0.5), 2 * max(*series["margin"], 0.5))
    figures.label_axes(axes, "Steps", "Least margin (violated below 0)", log=True)
