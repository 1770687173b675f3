"""Checkpoint files: atomic, versioned, checksummed, and free of pickled objects."""

import io
import zlib
from pathlib import Path
from typing import Any

import torch

from olq_torch.core.files import check_format, replacing

FORMAT = 2


class Checkpoints:
    """The two latest checkpoints of a run, named `checkpoint-STEP-CRC32.pt`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._good: Path | None = None
        self.damaged: list[str] = []

    def save(self, step: int, state: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        torch.save({"format": FORMAT, **state}, buffer)
        path = self._folder / f"checkpoint-{step:016d}-{_checksum(buffer.getbuffer())}.pt"
        with replacing(path, "wb") as stream:
            stream.write(buffer.getbuffer())
        for old in set(self._paths()) - {path, self._good}:  # only now is it safe to drop any
            old.unlink()
        self._good = path

    def load(self) -> dict[str, Any] | None:
        """The latest undamaged state, if any."""
        for path in reversed(self._paths()):
            data = path.read_bytes()
            if not path.stem.endswith(_checksum(data)):
                self.damaged.append(path.name)
                continue
            state = torch.load(io.BytesIO(data), weights_only=True, map_location="cpu")
            check_format(state.get("format"), FORMAT, path.name)
            self._good = path
            return state
        return None

    def _paths(self) -> list[Path]:
        return sorted(self._folder.glob("checkpoint-*.pt"))


def _checksum(data: Any) -> str:
    return f"{zlib.crc32(data):08x}"
