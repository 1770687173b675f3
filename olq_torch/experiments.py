"""Experiments from Python: running one, and loading the agents that it trained."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import check_seed
from olq_torch.sweeps import sweep
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.config import build_config, read_config
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import plan
from olq_torch.sweeps.worker import make_session

PathLike = str | os.PathLike[str]


def run_experiment(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """`olq run` from Python. Returns what `summary.json` holds, failures included.

    `config` is a TOML file, the name of a shipped one, or the same content as a dict.
    """
    from olq_torch.reports.report import write_report  # Matplotlib is slow to import

    raw = config if isinstance(config, Mapping) else read_config(config)
    summary = sweep.start(build_config(raw), Path(out), sweep.Workers(jobs, scheduler))
    write_report([Path(out)], Path(out))
    return summary


def load_agent(
    folder: PathLike, label: str | None = None, seed: int | None = None, env: str | None = None
) -> Any:
    """An agent from an experiment's latest checkpoint: the first that fits what is given."""
    experiment = Folder.open(Path(folder))
    cells = plan(experiment.config)
    for kind, wanted, field in (("environment", env, "env_label"), ("label", label, "label")):
        known = {getattr(cell, field) for cell in cells}
        if wanted is not None and wanted not in known:
            raise unknown(kind, wanted, known)
        cells = [cell for cell in cells if wanted in (None, getattr(cell, field))]
    seed = experiment.config.seeds[0] if seed is None else check_seed(seed)
    state = Checkpoints(experiment.run_path(cells[0], seed)).load()
    if state is None:
        raise InputError(f"{experiment.run_path(cells[0], seed)} has no usable checkpoint.")
    agent = make_session(experiment, cells[0], seed).agent
    agent.load_state_dict(state["agent"])
    return agent
