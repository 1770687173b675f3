"""How a sweep and its workers talk: through files, which threads, processes and clusters share."""

import contextlib
import re
import shutil
import uuid
from pathlib import Path
from typing import NamedTuple, Self


class WorkerChannel(NamedTuple):
    """Workers go on while the file `go` exists. Deleting a file works even on a full disk."""

    path: Path

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Also stops any worker left over from an earlier sweep in this folder."""
        for old in folder.glob(".live/*"):
            if re.fullmatch("[0-9a-f]{32}", old.name):
                shutil.rmtree(old, ignore_errors=True)
        path = folder.resolve() / ".live" / uuid.uuid4().hex
        path.mkdir(parents=True)
        (path / "go").touch()
        return cls(path)

    def is_open(self) -> bool:
        return (self.path / "go").exists()

    def stop(self) -> None:
        (self.path / "go").unlink(missing_ok=True)

    def close(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        with contextlib.suppress(OSError):  # it may hold someone else's files
            self.path.parent.rmdir()

    def report(self, job: int, steps: int) -> None:
        with contextlib.suppress(OSError):  # progress is only for show
            (self.path / f"{job}.steps").write_text(str(steps))

    def warn(self, job: int, text: str) -> None:
        with contextlib.suppress(OSError):  # the run's notes will say it again
            (self.path / f"{job}.warning").write_text(f"{text}\n")

    def take_warnings(self) -> list[str]:
        """Those that have been written in full since the last call."""
        found = []
        for path in self.path.glob("*.warning"):
            with contextlib.suppress(OSError):
                if (text := path.read_text()).endswith("\n"):
                    found.append(text.strip())
                    path.unlink()
        return found

    def has_started(self, job: int) -> bool:
        return (self.path / f"{job}.steps").exists()

    def forget(self, job: int) -> None:
        (self.path / f"{job}.steps").unlink(missing_ok=True)

    def steps_by_job(self) -> dict[int, int]:
        """Of the runs that are under way."""
        steps = {}
        for path in self.path.glob("*.steps"):
            with contextlib.suppress(OSError, ValueError):  # being written or removed
                steps[int(path.stem)] = int(path.read_text())
        return steps
