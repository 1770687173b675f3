"""An agent in one file: what it was made with, and all that it has learned. No pickled objects."""

import io
import os
import pickle
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from olq_torch.agents.registry import AGENTS, agent_name, make_agent, overridden, stored_options
from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format, local_path, replacing
from olq_torch.core.options import Options, is_placeholder, plain_options
from olq_torch.envs.snapshot import freeze, thaw
from olq_torch.envs.space_files import build_space, describe_space

FORMAT = 1
_SPACES = ("observation_space", "action_space")
_ALWAYS_IMPORTABLE = ("olq_torch", "torch")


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
        "state": agent.state_dict(),
    }
    data = saveable_bytes(content)
    if local_path(path).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as agent.pt.")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with replacing(Path(path), "wb") as stream:
        stream.write(data)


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
    options = {"name": saved["name"], **saved["options"]}
    require_own_parts(options, given, imports=False)
    name = (options | dict(given)).pop("name")
    options = overridden(stored_options(name, saved["options"]), given)
    options.pop("name", None)
    observation_space, action_space = map(build_space, thaw(saved["spaces"]))
    agent = make_agent(name, observation_space, action_space, saved["seed"], **options)
    agent.load_state_dict(saved["state"])
    return agent


def require_own_parts(options: Mapping[str, Any], given: Mapping[str, Any], imports: bool) -> None:
    """Refuse stored options that cannot be brought back. `imports`: whether modules may load."""
    for key, value in options.items():
        module, colon, name = value.partition(":") if isinstance(value, str) else ("", "", "")
        is_name = bool(colon) and name.isidentifier()
        is_at_hand = hasattr(sys.modules.get(module), name) or (
            module != "__main__" and (imports or module.partition(".")[0] in _ALWAYS_IMPORTABLE)
        )
        if key not in given and (is_placeholder(value) or (is_name and not is_at_hand)):
            raise InputError(
                f"This agent's {key} was {value}, which is not stored with it. "
                f"Give it again: load_agent(…, {key}=…)."
            )


def saveable_bytes(state: Any) -> bytes:
    """Refuses a state that could be saved but never loaded."""
    buffer = io.BytesIO()
    try:
        torch.save(state, buffer)
        buffer.seek(0)
        torch.load(buffer, weights_only=True)
    except (pickle.PickleError, TypeError, AttributeError):
        raise InputError(
            "An agent's state_dict() may hold only tensors and plain values: no NumPy arrays "
            "or other objects."
        ) from None
    return buffer.getvalue()
