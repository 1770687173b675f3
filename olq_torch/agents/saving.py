"""An agent in one file: what it was made with, and all that it has learned. No pickled objects."""

import os
import pickle
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import torch

from olq_torch.agents.registry import (
    AGENTS,
    agent_name,
    built_in_agent,
    make_agent,
    stored_options,
)
from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format, local_path, replacing
from olq_torch.core.imports import built_in_part, is_import_path
from olq_torch.core.options import Options, is_placeholder, plain_options
from olq_torch.envs.snapshot import freeze, thaw
from olq_torch.envs.space_files import build_space, describe_space
from olq_torch.migrations.deep_options import REFIT

FORMAT = 1
_SPACES = ("observation_space", "action_space")


def save_agent(agent: Any, path: str | os.PathLike[str]) -> None:
    """Write `agent` to one file, from which `load_agent` brings it back."""
    if missing := [name for name in (*_SPACES, "state_dict") if not hasattr(agent, name)]:
        raise InputError(f"To be saved in one file, an agent needs the attribute {missing[0]}.")
    name, options = agent_name(agent), getattr(agent, "options", None)
    content = {
        "format": FORMAT,
        "name": name if name in AGENTS else plain_options({"": type(agent)})[""],
        "seed": getattr(agent, "seed", 0),
        "options": plain_options(dict(options) if isinstance(options, Options | Mapping) else {}),
        "spaces": freeze([describe_space(getattr(agent, space)) for space in _SPACES]),
        "state": state_to_write(agent),
    }
    if (path := local_path(path)).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as agent.pt.")
    if path.exists() and path.stat().st_size and not _is_saved_agent(path):
        raise InputError(f"{path} exists, and is not a saved agent. Name another file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, "wb") as stream:
        _write_loadable(content, stream)


def state_to_write(agent: Any) -> Any:
    """Its state, with no copy of its memory where it can spare one. Write it out at once."""
    return getattr(agent, "borrowed_state", agent.state_dict)()


def read_agent(path: Path, given: Mapping[str, Any]) -> Any:
    """`given` are options that replace the saved ones, and `name` may be the agent's class."""
    try:
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():  # torch itself would not notice
                raise zipfile.BadZipFile(damaged)
        saved = torch.load(path, weights_only=True, map_location="cpu")
    except (zipfile.BadZipFile, pickle.PickleError, RuntimeError, EOFError, ValueError):
        raise InputError(f"{path} is damaged, or was not written by save_agent.") from None
    if not isinstance(saved, dict) or "spaces" not in saved:
        raise InputError(
            f"{path} was not written by save_agent. For a checkpoint, give the experiment's folder."
        )
    check_format(saved.get("format"), FORMAT, path.name)
    options = {**saved["options"], "name": saved["name"]}
    require_own_parts(options, saved["state"], given)
    name = (options | dict(given)).pop("name")
    options = stored_options(name, saved["options"]) | dict(given)
    options.pop("name", None)
    observation_space, action_space = map(build_space, thaw(saved["spaces"]))
    agent = make_agent(name, observation_space, action_space, saved["seed"], **options)
    agent.load_state_dict(saved["state"])
    return agent


def own_code(options: Mapping[str, Any]) -> dict[str, str]:
    """Those of the stored options that name code other than our built-in agents and parts."""
    return {
        key: value
        for key, value in options.items()
        if is_import_path(value)
        and value not in REFIT  # which a migration replaces
        and not (built_in_agent(value) if key == "name" else built_in_part(value))
    }


def require_own_parts(options: Mapping[str, Any], state: Any, given: Mapping[str, Any]) -> None:
    """Refuse stored options that stand for someone's code, unless the caller has `given` them.

    An agent's state has copies of its options, so those are checked too, and set to what is given.
    """
    missing = {key: x for key, x in options.items() if is_placeholder(x)} | own_code(options)
    is_ours = isinstance(state, dict) and "format" in state
    for copy in (state.get("options"), state.get("defaults")) if is_ours else ():
        if isinstance(copy, dict):
            missing |= (named := own_code(copy))
            copy |= {key: given[key] for key in named.keys() & given.keys()}
    for key, value in missing.items():
        if key not in given:
            raise InputError(
                f"This agent's {key} was {value}, which is not stored with it. "
                f"Give it again: load_agent(…, {key}=…)."
            )


def check_saveable(state: Any) -> None:
    """Refuse a state that could be saved but never loaded."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "state.pt").open("wb") as stream:
        _write_loadable(state, stream)


def _write_loadable(state: Any, stream: IO[bytes]) -> None:
    try:
        torch.save(state, stream)
        stream.flush()
        _outline(stream.name)
    except (pickle.PickleError, TypeError, AttributeError):
        raise InputError(
            "An agent's state_dict() may hold only tensors and plain values: no NumPy arrays "
            "or other objects."
        ) from None


def _outline(path: str | Path) -> Any:
    """A file's content, with tensors that are mapped and not read."""
    return torch.load(path, weights_only=True, map_location="cpu", mmap=True)


def _is_saved_agent(path: Path) -> bool:
    try:
        return {"spaces", "options", "state"} <= _outline(path).keys()
    except (pickle.PickleError, RuntimeError, ValueError, AttributeError):
        return False
