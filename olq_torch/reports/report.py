"""The HTML report, with its figures and tables, from one or more run folders."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from olq_torch.reports import figures, page
from olq_torch.reports.statistics import comparison
from olq_torch.reports.tables import TextTable, text_tables, write_tables
from olq_torch.sweeps.plan import folder_names
from olq_torch.sweeps.summary import Group, read_results

METHOD = (
    "Lines are means over seeds; bands and intervals are 95% bootstrap intervals of the mean. "
    "Gap regret is the sum of V*(s) − Q*(s,a) over the steps: the paper's regret in expectation, "
    "up to the span of V*, with far less noise. Growth is the slope of mean regret on log-log "
    "axes over the last factor of ten in T."
)


class Digest(NamedTuple):
    """What the terminal shows of a report."""

    tables: list[TextTable]
    notes: list[str]
    failures: list[str]
    groups: list[Group]


def write_report(folders: Sequence[Path], out: Path, appendix: Sequence[str] = ()) -> Digest:
    """`appendix` is HTML that follows the results, such as a certificate's."""
    certified = [folder for folder in folders if (folder / "certificate.json").exists()]
    experiments = [f for f in folders if f not in certified or (f / "summary.json").exists()]
    groups, failures = _read_all(experiments)
    rows, notes = comparison(groups), _notes(groups)
    out.mkdir(parents=True, exist_ok=True)
    pieces = [page.element("p", failure, "failure") for failure in failures]
    with figures.styled():
        if groups:
            write_tables(out / "tables", rows)
            pieces += _results(groups, rows, out / "figures")
            pieces += [page.element("p", note, "note") for note in notes]
            pieces += [page.element("h2", "Method"), page.element("p", METHOD)]
    pieces += appendix
    for folder in experiments:
        if (config := folder / "config.json").exists():
            text = json.dumps(json.loads(config.read_bytes()), indent=2, ensure_ascii=False)
            pieces.append(
                page.folded(
                    f"Config and versions of {folder.resolve().name}", page.element("pre", text)
                )
            )
    page.write_page(out / "report.html", ", ".join(f.resolve().name for f in folders), pieces)
    return Digest(text_tables(rows, brief=True), notes, failures, groups)


def _read_all(folders: Sequence[Path]) -> tuple[list[Group], list[str]]:
    read = [(folder, *read_results(folder)) for folder in folders]
    times = Counter((group.env, group.label) for _, groups, _ in read for group in groups)
    groups = [
        group._replace(label=f"{group.label} ({folder})") if times[group[:2]] > 1 else group
        for folder, found, _ in read
        for group in found
    ]
    line = "{label} failed on {env}, seed {seed}: {error}"
    return groups, [line.format(**failure) for _, _, failures in read for failure in failures]


def _results(groups: list[Group], rows: list[dict[str, Any]], folder: Path) -> Iterator[str]:
    for key, figure in figures.sweep_figures(groups):
        png = figures.save(figure, folder / folder_names([f"by-{key}"])[f"by-{key}"])
        yield page.element("h2", f"Regret against {key}")
        yield page.image(png, f"Final regret against {key}")
    for env, name in folder_names(list(dict.fromkeys(group.env for group in groups))).items():
        png = figures.save(
            figures.curves_figure([g for g in groups if g.env == env]), folder / name
        )
        own = [row for row in rows if row["env"] == env]
        main = text_tables(own, brief=True)
        yield page.element("h2", env)
        yield page.image(png, f"Learning curves on {env}")
        yield from (page.table(*table) for table in main)
        if rest := [page.table(*table) for table in text_tables(own) if table not in main]:
            yield page.folded("Other measures", "\n".join(rest))


def _notes(groups: list[Group]) -> list[str]:
    """Each distinct note once, with the learners that it is about unless it is about all."""
    about = defaultdict(list)
    for group in groups:
        for note in dict.fromkeys(note for run in group.runs for note in run["notes"]):
            about[note].append(group.label)
    return [
        note if len(labels) == len(groups) > 1 else f"{', '.join(dict.fromkeys(labels))}: {note}"
        for note, labels in about.items()
    ]
