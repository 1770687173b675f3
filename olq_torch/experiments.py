"""Experiments from Python: running one, and loading what it trained and found."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from olq_torch.agents.saving import read_agent, require_own_parts
from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import check_seed
from olq_torch.migrations.folders import with_former_defaults, with_public_names
from olq_torch.sweeps import setup, sweep
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.config import Config, build_config, read_config
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.own_objects import OwnObjects, strings_in
from olq_torch.sweeps.plan import Cell, plan
from olq_torch.sweeps.stored_code import env_code

PathLike = str | os.PathLike[str]


def run_experiment(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> dict[str, Any]:
    """`olq run` from Python. Returns what `summary.json` holds, failures included.

    `config` is a TOML file, the name of a shipped one, or the same content as a dict, which may
    hold functions, classes and modules of your own. With `resume`, the same experiment in `out`
    is finished, or extended to the config's steps.
    """
    from olq_torch.reports.report import write_report  # Matplotlib is slow to import

    objects, workers, out = OwnObjects(), sweep.Workers(jobs, scheduler), Path(out)
    raw = config if isinstance(config, Mapping) else read_config(config)
    wanted = build_config(objects.detach(raw))
    if resume and (out / "config.json").exists():
        raw_config = wanted.model_dump()
        _check_same(wanted, Folder.open(out))
        summary = sweep.resume(out, wanted.steps, workers, objects, strings_in(raw_config))
    else:
        summary = sweep.start(wanted, out, workers, objects)
    write_report([out], out)
    return summary


def load_agent(
    folder: PathLike,
    label: str | None = None,
    seed: int | None = None,
    env: str | None = None,
    **options: Any,
) -> Any:
    """An agent from a file of `save_agent`, or from the latest checkpoint in an experiment.

    Of an experiment's runs, it is the first that fits `label`, `seed` and `env`. `options` take
    the place of stored ones: a part of your own, such as `torso=`, has to be given again, and
    an agent of your own as `name=`. Nothing that the file or the folder names is imported.
    """
    path = Path(folder)
    if path.is_file():
        if (label, seed, env) != (None, None, None):
            raise InputError("label, seed and env choose among an experiment's runs, not a file's.")
        return read_agent(path, options)
    if path.suffix == ".pt" and not path.exists():
        raise InputError(f"There is no file {path}.")
    experiment = Folder.open(path)
    cells = plan(experiment.config)
    for kind, wanted, field in (("environment", env, "env_label"), ("label", label, "label")):
        known = {getattr(cell, field) for cell in cells}
        if wanted is not None and wanted not in known:
            raise unknown(kind, wanted, known)
        cells = [cell for cell in cells if wanted in (None, getattr(cell, field))]
    cell, seed = cells[0], experiment.config.seeds[0] if seed is None else check_seed(seed)
    return restore_run(experiment, cell, seed, options)


def restore_run(folder: Folder, cell: Cell, seed: int, options: dict[str, Any]) -> Any:
    """The agent of one run. If extending the run has failed, it is the one that finished."""
    path, has_failed = folder.run_path(cell, seed), "error" in (folder.outcome(cell, seed) or {})
    state = Checkpoints(path).load(folder.finished_steps(cell, seed) if has_failed else None)
    if state is None:
        raise InputError(f"{path} has no usable checkpoint.")
    agent, env = folder.stored(cell)["agent"], folder.stored(cell)["env"]
    require_own_parts(agent, state["agent"], options)
    agent = agent | {"name": options.get("name", agent["name"])}
    for name in env_code(folder, cell):  # without its module, it is found only if it is registered
        env = env | {"name": name.rpartition(":")[2]}
    cleared = dataclasses.replace(folder, resolved={cell.path: {"agent": agent, "env": env}})
    try:
        return setup.restore_agent(cleared, cell, seed, state, options)
    except InputError as error:
        for name in env_code(folder, cell) if "Unknown environment" in str(error) else ():
            raise InputError(f"This agent needs {name}. Import its module first.") from None
        raise


def _check_same(wanted: Config, stored: Folder) -> None:
    texts = (config.model_dump_json() for config in (wanted, stored.config))
    new, old = (json.loads(with_public_names(text)) for text in texts)
    for key in Config.former_defaults.keys() - wanted.model_fields_set:
        new[key] = old[key]
    new = with_former_defaults(new, old)
    if changed := [key for key in new if key != "steps" and new[key] != old[key]]:
        raise InputError(f"The experiment in {stored.path} has another {changed[0]}.")
