"""The code that a stored experiment names. Only commands that play import it."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from olq_torch.agents.saving import own_code
from olq_torch.core.errors import InputError
from olq_torch.core.imports import module_locations
from olq_torch.envs.factory import is_mdp_file
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell


def agent_code(folder: Folder, cell: Cell) -> dict[str, str]:
    """The options of a learner that name code other than ours."""
    return own_code(folder.stored(cell)["agent"])


def env_code(folder: Folder, cell: Cell) -> list[str]:
    """The environment's name, if it includes a module."""
    name = folder.stored(cell)["env"]["name"]
    return [name] if ":" in name and not is_mdp_file(name) else []


def approve(folder: Folder, names: Iterable[str], say: Callable[[str], None]) -> None:
    """Refuse code that may have come with the folder, and `say` what is about to be imported."""
    for name in dict.fromkeys(names):
        if name in folder.approved:
            continue
        module, place = name.rpartition(":")[0], None
        # Refuse the standard library: it has no agents, and has functions that run commands.
        if module.partition(".")[0] in sys.stdlib_module_names:
            raise _refusal(folder, name, "which is part of Python's standard library")
        for place in module_locations(module):
            if _is_inside(place, folder.path):
                reason = f"which lies inside it, in {place}. If you trust that file, move it out"
                raise _refusal(folder, name, reason)
        if place:
            say(f"Importing {name} from {place}")
        folder.approved.add(name)


def _is_inside(place: Path, folder: Path) -> bool:
    """Either the file itself or a link to it."""
    return any(x.resolve().is_relative_to(folder.resolve()) for x in (place, place.parent))


def _refusal(folder: Folder, name: str, reason: str) -> InputError:
    return InputError(f"Nothing was run: the experiment in {folder.path} names {name}, {reason}.")
