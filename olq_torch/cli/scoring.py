"""`olq evaluate`: finding the policies and the environments that its arguments name."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from olq_torch.agents.registry import AGENTS
from olq_torch.cli import display
from olq_torch.core.errors import InputError, unknown
from olq_torch.core.imports import import_module, import_object
from olq_torch.envs.factory import make_env
from olq_torch.experiments import load_agent, restore_run
from olq_torch.reports.gains import describe_gain
from olq_torch.reports.statistics import show_number
from olq_torch.runner.scoring.api import evaluate
from olq_torch.runner.scoring.score import Score
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.executors import one_thread_each
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell, plan
from olq_torch.sweeps.setup import env_spec, make_environment
from olq_torch.sweeps.stored_code import agent_code, approve, env_code
from olq_torch.sweeps.sweep import tell

FORMAT = 1


class Request(NamedTuple):
    policy: str
    against: str | None
    env: str | None
    env_options: dict[str, Any]
    learners: list[str]
    seeds: Any


class Entry(NamedTuple):
    """One policy, scored in one environment."""

    env: str
    label: str
    seed: int | None  # that it was trained with
    against: str | None
    score: Score


def score_all(request: Request, how: dict[str, Any]) -> list[Entry]:
    """`how` are arguments of `evaluate`."""
    with one_thread_each():
        if Path(request.policy).is_dir():
            return list(_score_experiment(request, how))
        if request.learners or request.seeds is not None:
            raise InputError("--learner and --seeds choose among the runs in a folder.")
        policy, rival = _policy(request.policy), request.against and _policy(request.against)
        if request.env is None:
            raise InputError(f"Say where {request.policy} is to be played, with --env.")
        how = {key: x for key, x in how.items() if x is not None}
        score = evaluate(make_env(request.env, **request.env_options), policy, against=rival, **how)
        return [Entry(request.env, request.policy, None, request.against, score)]


def _score_experiment(request: Request, how: dict[str, Any]) -> Iterator[Entry]:
    folder = Folder.open(Path(request.policy))
    cells, rival = plan(folder.config), request.against
    own = {"objective": folder.config.objective, "duration": folder.config.duration}
    how = own | {key: x for key, x in how.items() if x is not None}
    is_a_learner = any(cell.label == rival for cell in cells)
    fixed_rival = None if rival is None or is_a_learner else _policy(rival)
    for cell in _chosen_cells(cells, request):
        where, make = _environment(folder, cell, request)
        for seed in _chosen_seeds(folder, request.seeds):
            rivals = [c for c in cells if (c.env_label, c.label) == (cell.env_label, rival)]
            against = _stored_agent(folder, rivals[0], seed) if rivals else fixed_rival
            score = evaluate(make, _stored_agent(folder, cell, seed), against=against, **how)
            yield Entry(where, cell.label, seed, rival, score)
            if cell.agent["name"] == "rule":  # it is the same for every seed
                break


def _stored_agent(folder: Folder, cell: Cell, seed: int) -> Any:
    """With the code that the folder names for it, since it is to be played."""
    code = agent_code(folder, cell)
    approve(folder, code.values(), tell)
    if cell.agent["name"] not in AGENTS or folder.began_in == 1:  # it is made for its environment
        for name in env_code(folder, cell):
            approve(folder, [name], tell)
            import_module(name.rpartition(":")[0])
    return restore_run(folder, cell, seed, code)


def _chosen_cells(cells: list[Cell], request: Request) -> list[Cell]:
    cells = [cell for cell in cells if cell.env_label == request.env] or cells
    labels = {cell.label for cell in cells}
    for name in set(request.learners) - labels - {cell.agent["name"] for cell in cells}:
        raise unknown("learner", name, labels)
    if request.learners:
        return [cell for cell in cells if {cell.label, cell.agent["name"]} & set(request.learners)]
    # The rival is shown beside each of the others, so it needs no row of its own.
    rivals = {request.against} - {None}
    return [c for c in cells if not rivals & {c.label, str(c.agent.get("policy"))}] or cells


def _chosen_seeds(folder: Folder, wanted: Any) -> list[int]:
    known = folder.config.seeds
    if wanted is None:
        return known
    seeds = build_config({"env": "", "seeds": wanted}).seeds
    if not isinstance(wanted, list):
        return known[: len(seeds)]
    for seed in set(seeds) - set(known):
        raise unknown("seed", str(seed), map(str, known))
    return seeds


def _environment(folder: Folder, cell: Cell, request: Request) -> tuple[str, Callable[[], Any]]:
    """A name for it, and a function that makes it."""
    changes = "".join(f" {key}={x}" for key, x in request.env_options.items())
    if request.env not in (None, cell.env_label, cell.env["name"]):
        make = functools.partial(make_env, str(request.env), **request.env_options)
        return f"{request.env}{changes}", make
    approve(folder, env_code(folder, cell), tell)
    if not changes:
        return cell.env_label, functools.partial(make_environment, folder, cell)
    options = folder.objects.attach(env_spec(folder, cell)) | request.env_options
    name = options.pop("name")
    make = name if callable(name) else functools.partial(make_env, name)
    return f"{cell.env_label}{changes}", functools.partial(make, **options)


def _policy(name: str) -> Any:
    if Path(name).is_dir():
        folder = Folder.open(Path(name))
        return _stored_agent(folder, plan(folder.config)[0], folder.config.seeds[0])
    if Path(name).exists():
        return load_agent(name)
    if ":" not in name:
        raise InputError(f"{name} is no folder and no file. A function is given as module:name.")
    return import_object(name)


def as_plain(entries: list[Entry]) -> dict[str, Any]:
    scores = [
        {"env": entry.env, "label": entry.label, "seed": entry.seed, **_plain(entry.score)}
        for entry in entries
    ]
    return {"format": FORMAT, "scores": scores}


def _plain(score: Score) -> dict[str, Any]:
    def value(x: Any) -> Any:
        if isinstance(x, float):
            return x if math.isfinite(x) else None
        return _plain(x) if isinstance(x, Score) else x

    return {name: value(x) for name, x in vars(score).items()}


def show(entries: list[Entry]) -> None:
    for env, unit in dict.fromkeys((x.env, x.score.unit) for x in entries):
        own = [x for x in entries if (x.env, x.score.unit) == (env, unit)]
        header = ["Policy", "Mean", "95% interval"]
        rows = [[_name(x), *_cells(x.score), *_cells(x.score.difference)] for x in own]
        if rival := own[0].score.against:
            header += ["Gain", "95% interval"]
            rows.append([str(own[0].against), *_cells(rival), "", ""])
        display.show_table(f"{unit.capitalize()} on {env}", header, rows)
        for x in own:
            if x.score.against and x.score.difference:
                print(describe_gain(_name(x), str(x.against), x.score.difference, x.score.against))
    notes: dict[str, list[str]] = {}
    for entry in entries:
        for note in entry.score.all_notes():
            notes.setdefault(note, []).append(_name(entry))
    display.show_notes(
        note if len(names) == len(entries) else f"{'; '.join(names)}: {note}"
        for note, names in notes.items()
    )


def _name(entry: Entry) -> str:
    return entry.label if entry.seed is None else f"{entry.label}, seed {entry.seed}"


def _cells(score: Score | None) -> list[str]:
    if score is None:
        return []
    mean = "–" if math.isnan(score.mean) else show_number(score.mean)
    if score.has_interval:
        return [mean, f"{show_number(score.low)} to {show_number(score.high)}"]
    return [mean, "withheld" if score.has_settled else "still drifting"]
