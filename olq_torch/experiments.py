"""Experiments from Python: running one, and loading what it trained and found."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from olq_torch.agents.saving import read_agent, require_own_parts
from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import check_seed
from olq_torch.sweeps import setup, sweep
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.config import Config, build_config, read_config
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.plan import plan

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
        _check_same(wanted, Folder.open(out))
        summary = sweep.resume(out, wanted.steps, workers, objects)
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
    the place of stored ones: a part of your own, such as `torso=`, has to be given again.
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
    state = Checkpoints(experiment.run_path(cell, seed)).load()
    if state is None:
        raise InputError(f"{experiment.run_path(cell, seed)} has no usable checkpoint.")
    require_own_parts(cell.agent, options, imports=True)
    return setup.restore_agent(experiment, cell, seed, state, options)


def _check_same(wanted: Config, stored: Folder) -> None:
    new, old = (json.loads(config.model_dump_json()) for config in (wanted, stored.config))
    if new["eval_steps"] is None and old["eval_steps"] == 2000:  # the default of earlier releases
        new["eval_steps"] = 2000
    if changed := [key for key in new if key != "steps" and new[key] != old[key]]:
        raise InputError(f"The experiment in {stored.path} has another {changed[0]}.")
