"""A certificate as a page, and as the tables that the terminal shows."""

import json
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from olq_torch.certify import plots
from olq_torch.certify.statements import NOTATION, statements, typeset
from olq_torch.migrations.folders import upgrade_certificate
from olq_torch.reports import figures, page
from olq_torch.reports.publishing import publishing
from olq_torch.reports.statistics import show_number
from olq_torch.reports.tables import TextTable
from olq_torch.sweeps.folder import read_stored

FORMAT = 4
SMALLER_BONUSES = "smaller-bonuses"

_VERDICTS = (
    "A claim is vacuous if any algorithm would meet its bound. A margin is the bound less what "
    "was found, so a violation has a negative one."
)
_STYLE = """<style>
.claims td { width: 45%; } .claims td:first-child { white-space: normal; }
.claims td:nth-child(2) { width: 10%; white-space: nowrap; }
.aside { color: #444; font-size: 15px; } .claims .aside { display: block; font-size: 13px; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre",
       math; }
mover > mo { padding-bottom: .15em; } /* or the bar merges with its letter in some fonts */
</style>"""


def write_certificate_page(certificate: dict[str, Any], out: Path) -> None:
    with figures.styled(), publishing(out) as draft:
        pieces = list(_section(certificate, draft / "figures" / "certificate-1"))
        page.write_page(draft / "report.html", title(certificate), pieces)


def certificate_sections(folders: Sequence[Path], out: Path) -> list[str]:
    """HTML for each of these folders that holds a certificate. Its figures go under `out`."""
    certified = [folder for folder in folders if (folder / "certificate.json").exists()]
    pieces = []
    with figures.styled():
        for number, folder in enumerate(certified, start=1):
            stored = read_stored(folder / "certificate.json", FORMAT)
            stored = upgrade_certificate(stored, folder.resolve().name)
            pieces.append(page.element("h2", title(stored)))
            pieces += _section(stored, out / "figures" / f"certificate-{number}")
    return pieces


def title(certificate: dict[str, Any]) -> str:
    if "bound" in certificate:
        return f"{certificate['name']}: how far the learned policy can be from the best"
    constants = "tight constants" if certificate["constants"] == "tight" else "paper's constants"
    if changed := certificate["variant"]:
        return f"{certificate['name']}: a variant of Algorithm 1, with its own {', '.join(changed)}"
    return f"{certificate['name']}: Algorithm 1 with the {constants}"


def setting(certificate: dict[str, Any]) -> str:
    """The sizes and constants, in one line."""
    facts = {"T": certificate["steps"]}
    if runs := certificate["runs"]:
        facts |= {"H": runs["horizon"], "H*": runs["span"], "C": runs["C"], "b": runs["bonus"]}
        facts |= {"α": runs["step_size"]} if runs.get("step_size") else {}
    elif certificate["p"]:
        facts |= {"H": certificate["horizon"], "p": certificate["p"]}
    shown = {name: x if isinstance(x, str) else show_number(x) for name, x in facts.items()}
    constants = ", ".join(f"{name} = {value}" for name, value in shown.items())
    return f"{certificate['states']:,} states, {certificate['actions']:,} actions, {constants}"


def certificate_table(certificate: dict[str, Any]) -> TextTable:
    rows = [
        [name, x["verdict"], show_number(x["margin"]), x["method"] or "–", x["detail"]]
        for name, x in certificate["claims"].items()
    ]
    if deep := certificate["measurements"].get("deep-optimism"):
        least = show_number(deep["least"])
        rows.append(["deep-optimism", "no claim", least, "measured on 1 seed", _deep_detail(deep)])
    return TextTable(setting(certificate), ["Claim", "Verdict", "Margin", "How", "Detail"], rows)


def smaller_bonuses_table(smaller: dict[str, Any]) -> TextTable:
    series = smaller["series"]
    columns = (series[name] for name in ("bonus", "gap_regret", "margin", "failed_seeds"))
    rows = [
        [f"{bonus:.3g}", show_number(regret), f"{margin:.3g}", f"{failed} of {smaller['seeds']}"]
        for bonus, regret, margin, failed in zip(*columns, strict=True)
    ]
    header = ["Bonus b", "Mean gap regret", "Least optimism margin", "Runs in which it failed"]
    return TextTable("Smaller bonuses: observed, not proved", header, rows)


def _deep_detail(deep: dict[str, Any]) -> str:
    least, final = deep["least"], deep["final"]
    return f"The deep agent's least optimism margin was {least:.4g}, and its last {final:.4g}."


def _section(certificate: dict[str, Any], figure_stem: Path) -> Iterator[str]:
    def image(figure: Any, kind: str, description: str) -> str:
        stem = figure_stem.with_name(f"{figure_stem.name}-{kind}")
        return page.image(figures.save(figure, stem), description)

    yield _STYLE
    yield from (page.element("p", paragraph) for paragraph in certificate["summary"])
    if bound := certificate.get("bound"):  # there was no model, so there are no claims
        yield image(plots.bounds_figure(bound["series"]), "bounds", "The two bounds closing")
        yield from (page.element("p", note, "note") for note in certificate["notes"])
        return
    claims, measurements = certificate["claims"], certificate["measurements"]
    yield page.element("p", setting(certificate), "aside")
    if smaller := measurements.get(SMALLER_BONUSES):
        figure = plots.smaller_bonuses_figure(smaller, certificate["runs"])
        yield image(figure, "bonus", "Regret and optimism as the bonus shrinks")
        yield page.folded("The numbers in this plot", page.table(*smaller_bonuses_table(smaller)))

    yield page.element("h3", "The claims")
    yield f'<p class="aside">{typeset(NOTATION)} {_VERDICTS}</p>'
    skipped = [name for name, claim in claims.items() if claim["verdict"] == "not-applicable"]
    yield _claims_table(certificate, [name for name in claims if name not in skipped])
    if skipped:
        heading = f"Not applicable: {', '.join(skipped)}"
        yield page.folded(heading, _claims_table(certificate, skipped))
    yield from (page.element("p", note, "note") for note in certificate["notes"])
    for kind, figure in plots.margin_figures(certificate):
        yield image(figure, kind, f"Plots of the {kind}")
    if deep := measurements.get("deep-optimism"):
        yield page.element("p", f"{_deep_detail(deep)} Nothing is claimed for it.")
    for name, claim in claims.items():
        if claim["witness"]:
            witness = page.element("pre", json.dumps(claim["witness"]))
            yield page.folded(f"Witness for {name}", witness)


def _claims_table(certificate: dict[str, Any], names: list[str]) -> str:
    said, rows = statements(certificate), []
    for name in names:
        claim = certificate["claims"][name]
        how = f"{claim['method'][0].upper()}{claim['method'][1:]}." if claim["method"] else ""
        margin = "" if claim["margin"] is None else f" Margin {show_number(claim['margin'])}."
        rows.append(
            f"<tr><td>{page.element('b', name)}<br>{typeset(said.get(name, ''))}</td>"
            f"{page.element('td', claim['verdict'], escape(claim['verdict']))}"
            f"<td>{escape(claim['detail'])} {page.element('span', how + margin, 'aside')}</td></tr>"
        )
    header = "<tr><th>Claim</th><th>Verdict</th><th>What was found</th></tr>"
    return f'<table class="claims">{header}{"".join(rows)}</table>' if rows else ""
