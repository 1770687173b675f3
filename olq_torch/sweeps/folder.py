"""An experiment's folder: what is stored where, and who may write to it."""

import json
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
from olq_torch.sweeps.config import Config, build_config
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.plan import Cell

FORMAT = 2  # of config.json
RESULT_FORMAT = 1
_OURS = (
    *("config.json", "summary.json", "curves.csv", "report.html", "certificate.json"),
    *("breakdown.json", "evaluation.json", "runs", "figures", "tables"),
)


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
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)  # of this opening, for caches

    @classmethod
    def open(cls, path: Path) -> Self:
        stored = read_stored(path / "config.json", FORMAT)
        try:
            return cls(
                path=path,
                config=build_config(stored["config"]),
                inputs=stored["inputs"],
                versions=stored["versions"],
                resolved=stored["resolved"] if stored["format"] > 1 else {},
                began_in=stored["began_in"] if stored["format"] > 1 else 1,
                is_new=False,
            )
        except (KeyError, AttributeError):
            raise InputError(f"{path / 'config.json'} is not an experiment's config.") from None

    def create(self, cells: list[Cell]) -> None:
        check_unused(self.path)
        self.versions = current_versions()
        names = dict.fromkeys(cell.env["name"] for cell in cells if is_mdp_file(cell.env["name"]))
        for number, name in enumerate(names):
            self.inputs[name] = f"inputs/{number}-{Path(name).name}"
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

    def mean_path(self, cell: Cell) -> Path:
        return self.path / "runs" / cell.path / "mean"

    def run_path(self, cell: Cell, seed: int) -> Path:
        return self.path / "runs" / cell.path / f"seed-{seed}"

    def outcome(self, cell: Cell, seed: int) -> dict[str, Any] | None:
        """A run's `result.json`: its `rows`, and its `summary` or its `error`."""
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

    def is_finished(self, cell: Cell, seed: int) -> bool:
        summary = (self.outcome(cell, seed) or {}).get("summary", {})
        return summary.get("steps") == self.config.steps


def read_stored(path: Path, newest: int) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} is not a run folder: it has no {path.name}.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    check_format(stored.get("format") if isinstance(stored, dict) else None, newest, str(path))
    return stored


def check_unused(path: Path) -> None:
    if local_path(path).exists() and not path.is_dir():
        raise InputError(f"{path} is a file, not a folder.")
    if any((path / name).exists() for name in _OURS):
        raise InputError(f"{path} already holds results. Choose another --out, or `olq resume` it.")


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only process that writes to this folder. The lock dies with its holder."""
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(path / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another process is writing to {path}.") from None
    with lock:
        yield


def current_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "gymnasium")}
    return {"olq_torch": olq_torch.__version__, "python": platform.python_version(), **libraries}
