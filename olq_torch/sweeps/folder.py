"""An experiment's folder: what is stored where, and who may write to it."""

import itertools
import json
import os
import platform
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import filelock

import olq_torch
from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format, local_path, replacing, write_json
from olq_torch.envs.factory import is_mdp_file
from olq_torch.migrations import folders as migrations
from olq_torch.sweeps.config import Config, build_config
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.plan import Cell

FORMAT = 2  # of config.json
RESULT_FORMAT = 1
RESULTS = ("config.json", "summary.json", "curves.csv", "certificate.json")
_OURS = (*RESULTS, "breakdown.json", "evaluation.json", "runs", "report.html", "figures", "tables")


@dataclass
class Folder:
    path: Path
    config: Config
    # For each MDP file, its copy in the folder: later edits to the original cannot mix into a run.
    inputs: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    # By each cell's path, all options of its `agent` and its `env`. Format 1 did not store them.
    resolved: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    began_in: int = FORMAT
    is_new: bool = True  # nothing is stored yet, so today's defaults apply
    objects: OwnObjects = field(default_factory=OwnObjects)
    approved: set[str] = field(default_factory=set)  # code that may be imported for it
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)  # of this opening, for caches

    @classmethod
    def open(cls, path: Path) -> Self:
        stored = migrations.upgrade_config(read_stored(path / "config.json", FORMAT))
        try:
            folder = cls(
                path=path,
                config=build_config(Config.former_defaults | stored["config"]),
                inputs=stored["inputs"],
                versions=stored["versions"],
                resolved=stored["resolved"],
                began_in=stored["began_in"],
                is_new=False,
            )
            for name in itertools.filterfalse(is_mdp_file, folder.inputs.values()):
                raise InputError(f"{path / 'config.json'} lists {name}, which is no MDP file.")
            agents = [cell["agent"] for cell in folder.resolved.values()]
            folder.config.remember_agents(agents or migrations.agents_of_format_1(path))
            return folder
        except (KeyError, AttributeError, TypeError):
            raise InputError(f"{path / 'config.json'} is not an experiment's config.") from None

    def create(self, cells: list[Cell]) -> None:
        names = dict.fromkeys(cell.env["name"] for cell in cells if is_mdp_file(cell.env["name"]))
        self.inputs = {name: f"inputs/{i}-{Path(name).name}" for i, name in enumerate(names)}
        check_unused(self.path, *self.inputs.values())
        self.versions = current_versions()
        for name in names:
            (self.path / "inputs").mkdir(exist_ok=True)
            with (
                open(name, "rb") as original,
                replacing(self.path / self.inputs[name], "wb") as copy,
            ):
                shutil.copyfileobj(original, copy)
        self.save_config()
        self.is_new = False

    def save_config(self) -> None:
        content = {
            "config": self.config.model_dump(),
            "resolved": self.resolved,
            "began_in": self.began_in,
            "inputs": self.inputs,
            "versions": self.versions,
        }
        write_json(self.path / "config.json", {"format": FORMAT, **content})

    def stored(self, cell: Cell) -> dict[str, dict[str, Any]]:
        """The names and options of a cell's `agent` and `env`, as they were stored."""
        return {"agent": cell.agent, "env": cell.env} | self.resolved.get(cell.path, {})

    def mean_path(self, cell: Cell) -> Path:
        return self.path / "runs" / cell.path / "mean"

    def run_path(self, cell: Cell, seed: int) -> Path:
        return self.path / "runs" / cell.path / f"seed-{seed}"

    def outcome(self, cell: Cell, seed: int) -> dict[str, Any] | None:
        """A run's `result.json`: its `rows`, `summary` and `error`. A failed extension has all."""
        path = self.run_path(cell, seed) / "result.json"
        try:
            outcome = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):  # the checkpoint can make it again
            return None
        check_format(outcome.get("format"), RESULT_FORMAT, str(path))
        return outcome

    def record(self, cell: Cell, seed: int, **outcome: Any) -> None:
        write_json(
            self.run_path(cell, seed) / "result.json", {"format": RESULT_FORMAT, **outcome}, None
        )

    def finished_steps(self, cell: Cell, seed: int) -> int | None:
        """The length of the run that has results. It lags behind while the run is extended."""
        return (self.outcome(cell, seed) or {}).get("summary", {}).get("steps")

    def is_finished(self, cell: Cell, seed: int) -> bool:
        return self.finished_steps(cell, seed) == self.config.steps


def read_stored(path: Path, newest: int) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} is not a run folder: it has no {path.name}.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    check_format(stored.get("format") if isinstance(stored, dict) else None, newest, str(path))
    return stored


def check_unused(path: Path, *more: str) -> None:
    """Refuse a folder that has any name that we would write, or any of `more`."""
    if local_path(path).exists() and not path.is_dir():
        raise InputError(f"{path} is a file, not a folder.")
    for name in (*_OURS, *more):
        if os.path.lexists(path / name):
            advice = ", or `olq resume` it" * (path / "config.json").exists()
            raise InputError(f"{path} already holds results: {name}. Choose another --out{advice}.")


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only process that writes to this folder. The lock dies with its holder."""
    path.mkdir(parents=True, exist_ok=True)
    if (path / ".lock").is_file() and (path / ".lock").stat().st_size:  # locking would empty it
        raise InputError(f"{path / '.lock'} belongs to another program. Choose another --out.")
    try:
        lock = filelock.FileLock(path / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another process is writing to {path}.") from None
    with lock:
        yield


def current_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "gymnasium")}
    return {"olq_torch": olq_torch.__version__, "python": platform.python_version(), **libraries}
