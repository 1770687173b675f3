"""From run folders to groups of runs that can fairly be compared."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.files import checksum
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.statistics import MEASURES
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import plan
from olq_torch.sweeps.setup import resolved_env
from olq_torch.sweeps.summary import Group, read_results

_OF_THE_END = ("breakdown", "evaluation", "eval_low", "eval_high", "eval_settled")


class Selection(NamedTuple):
    groups: list[Group]
    notes: list[str]
    failures: list[str]


def select(folders: Sequence[Path], options: ReportOptions) -> Selection:
    read = [(folder, *read_results(folder)) for folder in folders]
    groups = _tell_apart([(folder, groups) for folder, groups, _ in read])
    failures = [failure for _, _, found in read for failure in found]
    if options.learners:
        groups = _choose(groups, options.learners)
        failures = [f for f in failures if {f["label"], f["agent"]} & set(options.learners)]
    groups, notes = _at_one_length(groups)
    if options.measure and groups and not any(len(g.finals(options.measure)) for g in groups):
        known = [name for name in MEASURES if any(len(g.finals(name)) for g in groups)]
        raise InputError(f"These runs have no {options.measure}. They have {', '.join(known)}.")
    lines = ["{label} failed on {env}, seed {seed}: {error}".format(**f) for f in failures]
    return Selection(groups, [*notes, *_notes(groups)], lines)


def _tell_apart(found: list[tuple[Path, list[Group]]]) -> list[Group]:
    """Add the folder's name to an environment or a learner whose own name is ambiguous."""
    first_folder: dict[str, dict[str, Path]] = defaultdict(dict)  # by label, then by problem
    placed = []
    for folder, groups in found:
        problems = _problems(folder) if len(found) > 1 else {}
        for group in groups:
            problem = repr((problems.get(group.env), group.runs[0]["objective"], group.is_timed))
            placed.append((folder, first_folder[group.env].setdefault(problem, folder), group))
    renamed = [
        (folder, g._replace(env=f"{g.env} ({home})") if len(first_folder[g.env]) > 1 else g)
        for folder, home, g in placed
    ]
    times = Counter((group.env, group.label) for _, group in renamed)
    return [
        group._replace(label=f"{group.label} ({folder})") if times[group[:2]] > 1 else group
        for folder, group in renamed
    ]


def _problems(path: Path) -> dict[str, Any]:
    """For each environment's label, the options that identify it."""
    try:
        folder, problems = Folder.open(path), {}
        cells = plan(folder.config)
    except InputError:  # results can be read without their config, or an agent that it names
        return {}
    for cell in {cell.env_label: cell for cell in cells}.values():
        options = resolved_env(folder, cell)
        if (copy := folder.inputs.get(cell.env["name"])) and (path / copy).exists():
            options["name"] = checksum(path / copy)
        problems[cell.env_label] = sorted(options.items()), folder.config.action_mask
    return problems


def _choose(groups: list[Group], wanted: Sequence[str]) -> list[Group]:
    """A label picks one learner. Failing that, an agent's name picks all its settings."""
    chosen: dict[tuple[str, str], Group] = {}
    for name in wanted:
        found = [group for group in groups if group.label == name] or [
            group for group in groups if name in (group.runs[0]["label"], group.runs[0]["agent"])
        ]
        if not found:
            raise unknown("learner", name, {group.label for group in groups})
        chosen |= {(group.env, group.label): group for group in found}
    return list(chosen.values())


def _at_one_length(groups: list[Group]) -> tuple[list[Group], list[str]]:
    """Runs on one environment, whatever its options, end at the last step that all have logged."""
    families = defaultdict(list)
    for group in groups:
        families[group.env.split(" ")[0]].append(group)
    ends, notes = {}, []
    for name, family in families.items():
        ends[name] = family[0].steps
        if len({group.steps for group in family}) > 1:
            logs = ({row["step"] for row in rows} for group in family for rows in group.rows)
            if not (shared := set.intersection(*logs)):
                raise InputError(
                    f"The runs on {name} differ in length, and share no logged step to compare "
                    "them at. Extend the shorter ones with `olq resume DIR --steps N`."
                )
            ends[name] = int(max(shared))
            notes.append(
                f"The runs on {name} differ in length, so all are compared at T = {ends[name]:,}. "
                "What a longer run measured only at its own end is left out."
            )
    return [_cut(group, ends[group.env.split(" ")[0]]) for group in groups], notes


def _cut(group: Group, steps: int) -> Group:
    if group.steps == steps:
        return group
    rows = [[row for row in rows if row["step"] <= steps] for rows in group.rows]
    runs = [
        {key: x for key, x in run.items() if key not in (*MEASURES, *_OF_THE_END)}
        | {key: x for key, x in kept[-1].items() if key in MEASURES}
        | {"steps": steps}
        for run, kept in zip(group.runs, rows, strict=True)
    ]
    return group._replace(runs=runs, rows=rows)


def _notes(groups: list[Group]) -> list[str]:
    """Each distinct note once, with the learners that it is about unless it is about all."""
    about = defaultdict(list)
    for group in groups:
        for note in dict.fromkeys(note for run in group.runs for note in run["notes"]):
            about[note].append(group)
    return [
        note if len(found) == len(groups) > 1 else f"{_whose(found, groups)}: {note}"
        for note, found in about.items()
    ]


def _whose(found: list[Group], groups: list[Group]) -> str:
    """As few names as pick out `found`."""
    for name_of in (lambda g: g.runs[0]["agent"], lambda g: g.label, lambda g: g.env):
        names = dict.fromkeys(map(name_of, found))
        is_exact = sum(name_of(group) in names for group in groups) == len(found)
        if is_exact and len(names) < len(found):
            return ", ".join(names)
    several_envs = len({group.env for group in groups}) > 1
    return ", ".join(g.label + f" on {g.env}" * several_envs for g in found)
