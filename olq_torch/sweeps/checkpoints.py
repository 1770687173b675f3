"""Checkpoint files: atomic, versioned, checksummed, and free of pickled objects."""

import pickle
import time
from pathlib import Path
from typing import Any

import torch

from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format, checksum, replacing

FORMAT = 2
TIME_SHARE = 0.02  # the most of a run's time that its checkpoints may take


class Checkpoints:
    """The two latest checkpoints of a run, named `checkpoint-STEP-CRC32.pt`.

    The one at `finished_step` stays too: it has the agent that the stored results are of.
    """

    def __init__(self, folder: Path, finished_step: int | None = None) -> None:
        self._folder, self._finished_step = folder, finished_step
        self._good: Path | None = None
        self._saved_at, self._cost = time.monotonic(), 0.0
        self.damaged: list[str] = []

    def is_due(self, least_seconds: float) -> bool:
        return time.monotonic() - self._saved_at >= max(least_seconds, self._cost / TIME_SHARE)

    def save(self, run: Any) -> None:
        """Stream `run.state_dict()` to the disk, with no copy in memory."""
        began, unnamed = time.monotonic(), self._folder / ".checkpoint"
        with replacing(unnamed, "wb") as stream:
            torch.save({"format": FORMAT, **run.state_dict()}, stream)
        name = f"checkpoint-{run.steps:016d}-{checksum(unnamed):08x}.pt"
        path = unnamed.replace(self._folder / name)
        kept = {path, self._good, *self._paths_at(self._finished_step)}
        for old in set(self._paths()) - kept:  # only now is it safe to drop any
            old.unlink()
        self._good, self._saved_at = path, time.monotonic()
        self._cost = self._saved_at - began

    def drop_all_but_two(self) -> None:
        for old in set(self._paths()[:-2]) - {self._good}:
            old.unlink()

    def load(self, step: int | None = None) -> dict[str, Any] | None:
        """The undamaged state at `step`, or else the latest, if any."""
        for path in [*self._paths_at(step), *reversed(self._paths())]:
            if not path.stem.endswith(f"{checksum(path):08x}"):
                self.damaged.append(path.name)
                continue
            try:
                state = torch.load(path, weights_only=True, map_location="cpu")
            except pickle.UnpicklingError:
                raise InputError(f"{path} holds more than tensors and plain values.") from None
            check_format(state.get("format"), FORMAT, path.name)
            self._good = path
            return state
        return None

    def _paths(self) -> list[Path]:
        return sorted(self._folder.glob(f"checkpoint-{'[0-9]' * 16}-????????.pt"))

    def _paths_at(self, step: int | None) -> list[Path]:
        return [path for path in self._paths() if int(path.stem.split("-")[1]) == step]
