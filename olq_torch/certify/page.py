"""The report's page for a stored certificate."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from olq_torch.reports import figures, page
from olq_torch.reports.statistics import show_number
from olq_torch.reports.tables import TextTable
from olq_torch.sweeps.folder import read_stored

FORMAT = 1


def certificate_sections(folders: Sequence[Path], out: Path) -> list[str]:
    """HTML for each of these folders that holds a certificate. Its figures go under `out`."""
    certified = [folder for folder in folders if (folder / "certificate.json").exists()]
    with figures.styled():
        return [
            piece
            for number, folder in enumerate(certified, start=1)
            for piece in _section(folder, out / "figures" / f"certificate-{number}")
        ]


def certificate_table(certificate: dict[str, Any]) -> TextTable:
    title = "{states:,} states, {actions} actions, H = {horizon}, p = {p:.4g}, T = {steps:,}"
    rows = [
        [
            name,
            claim["verdict"],
            show_number(claim["margin"]),
            claim["method"] or "–",
            claim["detail"],
        ]
        for name, claim in certificate["claims"].items()
    ]
    for name, measured in certificate["measurements"].items():
        detail = f"The deep agent's least margin; at the end it was {measured['final']:.4g}."
        rows.append(
            [name, "no claim", show_number(measured["least"]), "measured on 1 seed", detail]
        )
    return TextTable(
        title.format(**certificate), ["Claim", "Verdict", "Margin", "How", "Detail"], rows
    )


def _section(folder: Path, figure_stem: Path) -> Iterator[str]:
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
