"""`summary.json`, `curves.csv` and the files of details: an experiment's results in plain files."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.core.files import escape_formula, write_csv, write_json
from olq_torch.migrations.folders import upgrade_run
from olq_torch.runner.board import TAGS
from olq_torch.runner.points import WINDOWS, Row, with_windows
from olq_torch.sweeps.folder import Folder, read_stored
from olq_torch.sweeps.plan import Cell

FORMAT = 1
_KEYS = ("env", "label", "seed")
_DETAILS = ("breakdown", "evaluation")  # too large for the summary, so each has a file of its own


class Group(NamedTuple):
    """The finished seeds of one learner on one environment."""

    env: str
    label: str
    runs: list[dict[str, Any]]
    rows: list[list[dict[str, float]]]  # for each run

    @property
    def steps(self) -> int:
        return self.runs[0]["steps"]

    @property
    def is_timed(self) -> bool:
        """Whether steps had durations, so that rewards are per unit of time."""
        return self.runs[0].get("is_timed", False)

    def finals(self, measure: str) -> np.ndarray:
        return np.array(list(self.finals_by_seed(measure).values()))

    def finals_by_seed(self, measure: str) -> dict[int, float]:
        """From each run's summary, or for a running mean, over the run's last tenth."""
        finals = {}
        for run, rows in zip(self.runs, self.rows, strict=True):
            late = _late_mean(rows, measure) if measure in WINDOWS else None
            if (value := run.get(measure, late)) is not None:
                finals[run["seed"]] = value
        return finals

    def curve(self, measure: str) -> tuple[np.ndarray, np.ndarray]:
        """The steps at which every seed has `measure`, and its values [seeds, steps]."""
        logs = [{row["step"]: row[measure] for row in rows if measure in row} for rows in self.rows]
        steps = [step for step in logs[0] if all(step in log for log in logs)]
        return np.array(steps), np.array([[log[step] for step in steps] for log in logs])


def collect(
    folder: Folder, cells: list[Cell], errors: dict[tuple[str, int], str]
) -> dict[str, Any]:
    """Gather the runs' own files into the experiment's."""
    summary: dict[str, Any] = {"format": FORMAT, "runs": [], "failures": []}
    curves, details = [], defaultdict(list)
    for cell in cells:
        for seed in folder.config.seeds:
            outcome = folder.outcome(cell, seed) or {}
            key = {"env": cell.env_label, "label": cell.label, "seed": seed}
            curves += [key | row for row in outcome.get("rows", ())]
            if "summary" in outcome:  # also of a run whose extension has failed
                summary["runs"].append(outcome["summary"])
                for name in filter(outcome.get, _DETAILS):
                    details[name].append(key | outcome[name])
            if (steps := outcome.get("summary", {}).get("steps")) != folder.config.steps:
                error = errors.get((cell.path, seed)) or outcome.get("error", "It did not finish.")
                error += f" Its results at {steps:,} steps are kept." if steps else ""
                summary["failures"].append({**key, "agent": cell.agent["name"], "error": error})
    logged = dict.fromkeys(name for row in curves for name in row)
    columns = list(dict.fromkeys([*_KEYS, "step", *(m for m in TAGS if m in logged), *logged]))
    write_csv(folder.path / "curves.csv", columns, ([r.get(c) for c in columns] for r in curves))
    for name, runs in details.items():
        write_json(folder.path / f"{name}.json", {"format": FORMAT, "runs": runs}, None)
    write_json(folder.path / "summary.json", summary)
    return summary


def read_results(path: Path) -> tuple[list[Group], list[dict[str, Any]]]:
    """The groups and the failures of the experiment in `path`."""
    if (path / "config.json").exists() and not (path / "summary.json").exists():
        raise InputError(f"The experiment in {path} has not finished. Use `olq resume {path}`.")
    summary = read_stored(path / "summary.json", FORMAT)
    curves, groups = defaultdict(list), dict[tuple[str, str], Group]()
    try:
        details = {name: _read_details(path / f"{name}.json") for name in _DETAILS}
        with (path / "curves.csv").open(encoding="utf-8-sig", newline="") as stream:
            for row in csv.DictReader(stream):
                key = tuple(row.pop(name) for name in _KEYS)
                curves[key].append({name: float(x) for name, x in row.items() if x})
        by_length = sorted(summary["runs"], key=lambda run: run["steps"])
        longest = {(run["env"], run["label"]): run["steps"] for run in by_length}
        for run in map(upgrade_run, summary["runs"]):
            env, label = run["env"], run["label"]
            if run["steps"] < longest[env, label]:  # its extension failed, and others' did not
                continue
            group = groups.setdefault((env, label), Group(env, label, [], []))
            group.runs.append(
                run | {x: details[x].get((env, label, run["seed"])) for x in _DETAILS}
            )
            group.rows.append(curves[escape_formula(env), escape_formula(label), str(run["seed"])])
    except (KeyError, ValueError, TypeError, csv.Error) as error:
        raise InputError(
            f"The results in {path} are damaged ({error!r}). `olq resume` rebuilds them."
        ) from None
    return list(groups.values()), summary.get("failures", [])


def _late_mean(rows: list[Row], measure: str) -> float | None:
    before = next((row for row in reversed(rows) if row["step"] <= 0.9 * rows[-1]["step"]), {})
    return with_windows(rows[-1], before).get(measure)


def _read_details(path: Path) -> dict[tuple[Any, ...], dict[str, Any]]:
    runs = read_stored(path, FORMAT)["runs"] if path.exists() else []
    return {tuple(run[name] for name in _KEYS): run for run in runs}
