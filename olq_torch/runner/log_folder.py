"""Choosing a folder in `log_dir`: the agent's own earlier one, or else a new one."""

import contextlib
import itertools
import re
import weakref
from pathlib import Path
from typing import Any

from olq_torch.core.options import plain_options
from olq_torch.runner.board import TAGS, as_typed, read_events
from olq_torch.runner.logbook import fingerprint
from olq_torch.runner.player import Player
from olq_torch.runner.points import Row

AUTHOR_TAG = "agent"  # a text entry, which says whose run a folder holds
_CARRIED = {TAGS[name]: name for name in ("regret", "gap_regret")}
# By the id of each living agent that has been logged: the folders that it has written to.
_FOLDERS: dict[int, set[Path]] = {}


def author(player: Player) -> str:
    options = fingerprint(plain_options(player.options))
    return as_typed(f"{player.name}, seed {player.seed}, options #{options}")


def find_log_folder(log_dir: Path, player: Player) -> tuple[Path, Row]:
    """The folder, and the `step` and regrets that the agent's earlier runs there came to."""
    name = re.sub(r"[^\w.-]+", "_", player.name)
    later = (log_dir / f"{name}-{number}" for number in itertools.count(2))
    folders = itertools.chain([log_dir], later)
    used = list(itertools.takewhile(lambda path: any(path.glob("events.out.*")), folders))
    own = _folders_of(player.agent)
    for folder in sorted(used, key=lambda path: path.resolve() not in own):
        written_by, totals = _last_entries(folder)
        # An agent that was saved and loaded is another object, but has the same steps and options.
        was_reloaded = written_by == author(player) and player.steps == totals["step"] > 0
        is_behind = player.steps is not None and player.steps < totals["step"]
        if (folder.resolve() in own and not is_behind) or was_reloaded:
            break
    else:
        folder, totals = log_dir / f"{name}-{len(used) + 1}" if used else log_dir, {"step": 0}
    for paths in list(_FOLDERS.values()):  # whoever wrote there before can no longer carry on
        paths.discard(folder.resolve())
    own.add(folder.resolve())
    return folder, totals | {"step": max(player.steps or 0, totals["step"])}


def _folders_of(agent: Any) -> set[Path]:
    if id(agent) not in _FOLDERS:
        with contextlib.suppress(TypeError):  # not every object can be followed
            weakref.finalize(agent, _FOLDERS.pop, id(agent))
            _FOLDERS[id(agent)] = set()
    return _FOLDERS.get(id(agent), set())


def _last_entries(folder: Path) -> tuple[str, Row]:
    written_by, totals = "", {"step": 0.0}
    for event in read_events(folder):
        totals["step"] = max(totals["step"], event.step)
        for value in event.summary.value:
            if value.tag in _CARRIED:
                totals[_CARRIED[value.tag]] = value.simple_value
            elif value.tag == AUTHOR_TAG:
                written_by = value.tensor.string_val[0].decode()
    return written_by, totals
