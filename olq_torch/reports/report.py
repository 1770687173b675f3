"""The HTML report, with its figures and tables, from one or more run folders."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from olq_torch.core.errors import InputError
from olq_torch.core.files import local_path
from olq_torch.reports import diagnosis, figures, gains, layout, page, switching
from olq_torch.reports.curves import curves_figure
from olq_torch.reports.gain_figure import gains_figure
from olq_torch.reports.grids import sweep_figure, sweep_table, sweeps
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.publishing import publishing
from olq_torch.reports.selection import select
from olq_torch.reports.statistics import comparison, main_measure, ratios
from olq_torch.reports.tables import TextTable, ratio_tables, text_tables, write_latex, write_tables
from olq_torch.sweeps.folder import RESULTS
from olq_torch.sweeps.plan import folder_names
from olq_torch.sweeps.summary import Group

METHOD = (
    "Lines are means over seeds. Bands, bars and intervals are Student's 95% intervals of the "
    "mean. They cover less often than that when a few seeds are far from the rest, so read the "
    "median and the worst seed too."
)
REGRET_METHOD = (
    "Gap regret adds up, over the steps, how much worse the action played was than the best one: "
    "V*(s) − Q*(s,a). On average it equals the paper's regret, up to the span of V*, and it is "
    "far less noisy. Growth is the slope of mean regret on log-log axes, over the last factor of "
    "ten in T."
)
EVALUATION_METHOD = (
    "Training includes exploration, so its reward is below the greedy policy's. With no "
    "model, the greedy policy is played in fresh copies of the environment and a warm-up is left "
    "out. A single seed's interval allows for the correlation in time of those rewards."
)
TIME_METHOD = (
    "Where steps have durations, a reward per unit of time is the sum of the rewards over the sum "
    "of the durations. T and the curves' axes still count steps."
)
RATIO_METHOD = (
    "Each ratio divides a learner's mean by the baseline's on one environment, and the table has "
    "their geometric mean. Its interval is over seeds, for these environments only. An "
    "environment is left out where either mean is not above 0."
)
PathLike = str | os.PathLike[str]


class Digest(NamedTuple):
    """What the terminal shows of a report."""

    tables: list[TextTable]
    notes: list[str]
    failures: list[str]
    verdicts: list[str]  # on each learner's gain over a rule


def report_figures(folders: PathLike | Sequence[PathLike], **options: Any) -> dict[str, Figure]:
    """The report's figures of one or more run folders, as Matplotlib objects. Nothing is written.

    Their names are those of the environments, and `by-KEY` for each option that a grid varied.
    `ENV-gain` has the gains over a rule, and `ENV-policy` the greedy actions.
    `options` are those of `olq report`: `learners`, `measure`, `size`, `titles` and `slopes`.
    """
    chosen = ReportOptions.parse(options, "report")
    paths = [folders] if isinstance(folders, str | os.PathLike) else folders
    with figures.styled(chosen.size):
        return dict(_figures(select(list(map(Path, paths)), chosen).groups, chosen))


def write_report(
    folders: Sequence[Path],
    out: Path,
    appendix: Callable[[Sequence[Path], Path], list[str]] | None = None,
    options: ReportOptions | None = None,
) -> Digest:
    """`appendix` makes HTML that follows the results, from the folders and a place for figures."""
    is_own = [folder.resolve() for folder in folders] == [local_path(out).resolve()]
    if not is_own and any((out / name).exists() for name in RESULTS):
        raise InputError(f"{out} holds results with a report of their own. Choose another --out.")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, not a folder.")
    with publishing(out) as draft:
        more = appendix(folders, draft) if appendix else []
        return _draft_report(folders, draft, more, options or ReportOptions())


def _draft_report(
    folders: Sequence[Path], out: Path, appendix: list[str], options: ReportOptions
) -> Digest:
    certified = [folder for folder in folders if (folder / "certificate.json").exists()]
    experiments = [f for f in folders if f not in certified or (f / "summary.json").exists()]
    groups, notes, failures = select(experiments, options)
    notes = [*notes, *_presets(groups)]
    rows = comparison(groups, options.measure)
    overall = (
        ratios(groups, main_measure(groups, options.measure), options.baseline) if groups else []
    )
    if options.baseline and not overall:
        raise InputError(
            "A baseline needs another learner and two or more environments on which both have a "
            "mean above 0."
        )
    over_rules = {env: gains.gains(own) for env, own in _by_env(groups).items()}
    pieces = [page.element("p", failure, "failure") for failure in failures]
    if groups:
        gain_rows = [gains.as_row(env, x) for env, found in over_rules.items() for x in found]
        write_tables(out / "tables", rows, overall, gain_rows)
        if overall:
            pieces.append(page.element("h2", "Over all environments"))
            pieces += [page.table(*table) for table in ratio_tables(overall)]
            pieces.append(page.element("p", RATIO_METHOD, "aside"))
        pieces += _results(groups, rows, out, options)
        pieces += [page.element("h2", "Notes and method")]
        pieces += [page.element("p", note, "note") for note in notes]
        pieces += [page.element("p", text) for text in _methods(rows, bool(gain_rows))]
    pieces += appendix
    pieces += _configs(experiments)
    page.write_page(out / "report.html", ", ".join(f.resolve().name for f in folders), pieces)
    return Digest(
        tables=[*text_tables(rows, brief=True), *ratio_tables(overall)],
        notes=[*diagnosis.stuck_notes(groups), *notes],
        failures=failures,
        verdicts=[
            f"On {env}, " * (len(over_rules) > 1) + gains.verdict(gain)
            for env, found in over_rules.items()
            for gain in found
        ],
    )


def _methods(rows: list[dict[str, Any]], has_rules: bool) -> list[str]:
    measures = {row["measure"] for row in rows}
    applies = {
        METHOD: True,
        REGRET_METHOD: "gap_regret" in measures,
        EVALUATION_METHOD: "eval_gain" in measures,
        TIME_METHOD: any(row["is_timed"] for row in rows),
        gains.METHOD: has_rules,
    }
    return [text for text, does_apply in applies.items() if does_apply]


def _figures(groups: list[Group], options: ReportOptions) -> Iterator[tuple[str, Figure]]:
    """Each with its name, and one at a time, since a large grid has many."""
    for sweep in sweeps(groups, options) if groups else ():
        if figure := sweep_figure(sweep, options):
            yield f"by-{sweep.key}", figure
    styles = layout.styles_for({group.label: bool(layout.agent_grid(group)) for group in groups})
    for env, own in _by_env(groups).items():
        yield env, curves_figure(own, styles, options)
        if over_rules := gains.gains(own):
            yield f"{env}-gain", gains_figure(env, over_rules, styles, options)
        if figure := switching.policy_figure(own, options):
            yield f"{env}-policy", figure


def _presets(groups: list[Group]) -> list[str]:
    taken = dict.fromkeys((group.label, group.runs[0].get("preset")) for group in groups)
    return [
        f"{label} took the preset {name}: a practical setting, with no proof."
        for label, name in taken
        if name not in (None, "none")
    ]


def _results(
    groups: list[Group], rows: list[dict[str, Any]], out: Path, options: ReportOptions
) -> Iterator[str]:
    by_env = _by_env(groups)
    keys = [f"by-{key}" for group in groups for key in group.runs[0]["swept"]]
    extras = [env + suffix for env in by_env for suffix in ("-gain", "-policy")]
    files = folder_names(list(dict.fromkeys([*by_env, *keys, *extras])))
    with figures.styled(options.size):
        drawn = _figures(groups, options)
        pngs = {name: figures.save(x, out / "figures" / files[name]) for name, x in drawn}
    for sweep in sweeps(groups, options):
        name, table = f"by-{sweep.key}", sweep_table(sweep)
        write_latex(out / "tables" / f"{files[name]}.tex", [table])
        yield page.element("h2", f"Against {sweep.key}")
        if name in pngs:
            yield page.image(pngs[name], f"Final results against {sweep.key}")
        yield page.table(*table)
    for env, own in by_env.items():
        yield from _section(own, [row for row in rows if row["env"] == env], pngs)


def _section(
    groups: list[Group], rows: list[dict[str, Any]], pngs: dict[str, bytes]
) -> Iterator[str]:
    """All about one environment, beginning with the gain over any rule."""
    env = groups[0].env
    yield page.element("h2", env)
    if optimum := diagnosis.describe_optimum(groups):
        yield page.element("p", optimum)
    if png := pngs.get(f"{env}-gain"):
        yield from (page.element("p", gains.verdict(x), "note") for x in gains.gains(groups))
        yield page.image(png, f"Gain over the rule on {env}")
    yield page.image(pngs[env], f"Learning curves on {env}")
    main = text_tables(rows, brief=True)
    yield from (page.table(*table) for table in main)
    yield from (page.element("p", x, "failure") for x in diagnosis.stuck_notes(groups))
    if png := pngs.get(f"{env}-policy"):
        yield page.image(png, f"Greedy actions on {env}")
        yield page.element("p", switching.CAPTION, "aside")
    yield from diagnosis.diagnosis(groups)
    if rest := [page.table(*table) for table in text_tables(rows) if table not in main]:
        yield page.folded("Other measures", "\n".join(rest))


def _by_env(groups: list[Group]) -> dict[str, list[Group]]:
    by_env: dict[str, list[Group]] = {}
    for group in groups:
        by_env.setdefault(group.env, []).append(group)
    return by_env


def _configs(folders: Sequence[Path]) -> Iterator[str]:
    for folder in folders:
        if (config := folder / "config.json").exists():
            text = json.dumps(json.loads(config.read_bytes()), indent=2, ensure_ascii=False)
            title = f"Config and versions of {folder.resolve().name}"
            yield page.folded(title, page.element("pre", text))
