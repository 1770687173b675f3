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
    if figure := _figure(certificate):
        yield page.image(figures.save(figure, figure_stem), "Contraction, and the optimism margin")
    for name, claim in certificate["claims"].items():
        if claim["witness"]:
            yield page.folded(
                f"Witness for {name}", page.element("pre", json.dumps(claim["witness"]))
            )


def _figure(certificate: dict[str, Any]) -> Any:
    claims = certificate["claims"]
    contractions = {k: claims[k]["series"] for k in ("contraction", "contraction-repaired")}
    margins = {"optimism of olq-paper": claims["optimism"]["series"]}
    if measured := certificate["measurements"].get("deep-optimism"):
        margins["optimism of olq-deep"] = measured["series"]
    panels = [(title, series) for title, series in (contractions | margins).items() if series]
    if not panels:
        return None
    figure, all_axes = figures.new_figure(len(panels), legend_rows=0)
    for axes, (title, series) in zip(all_axes, panels, strict=True):
        axes.set_title(title, loc="left", fontweight="bold")
        if title in contractions:
            axes.plot(
                series["found"], marker=".", label="worst vector found", **figures.line_style(0)
            )
            axes.plot(series["promised"], label="claimed bound", **figures.line_style(1))
            figures.label_axes(axes, "Applications of the operator", "Span of v − V*, relative")
            axes.legend(frameon=False)
        else:
            axes.plot(series["step"], series["margin"], **figures.line_style(0))
            axes.axhline(0, **figures.line_style(1))
            axes.set_xscale("log")
            if max(map(abs, series["margin"])) > 100:
                axes.set_yscale("symlog", linthresh=1)
            figures.label_axes(axes, "Steps", "Least margin (violated below 0)", log=True)
    return figure
