"""`olq list`: names and options, read from the code that defines them."""

import inspect
import json
from typing import Any

from olq_torch.agents.registry import AGENTS, agent_class
from olq_torch.cli import display
from olq_torch.core.errors import unknown
from olq_torch.core.imports import import_object
from olq_torch.envs.catalog import BUILT_INS
from olq_torch.sweeps.config import Config, shipped_configs


def show_all() -> None:
    sections = {
        "Agents": {name: _headline(agent_class(name)) for name in AGENTS},
        "Environments": {name: _headline(import_object(home)) for name, home in BUILT_INS.items()},
        "Configs": {
            name: path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
            for name, path in shipped_configs().items()
        },
    }
    for title, entries in sections.items():
        display.show_table(title, ["", ""], entries.items(), numbers=False)
    print(
        "`olq list NAME` shows the options of an agent or an environment; `olq list "
        "config`, the keys."
    )


def show_options(name: str) -> None:
    display.show_table(
        f"Options of {name}", ["Option", "Default", "Meaning"], option_rows(name), numbers=False
    )


def option_rows(name: str) -> list[list[str]]:
    tuned: dict[str, Any] = {}
    if name in AGENTS:
        options, tuned = agent_class(name).Options, getattr(agent_class(name), "tuned", {})
    elif (built_in := name.replace("_", "-")) in BUILT_INS:
        options = import_object(BUILT_INS[built_in])
    elif name == "config":
        options = Config
    else:
        raise unknown("name", name, [*AGENTS, *BUILT_INS, "config"])
    rows = []
    for key, field in options.model_fields.items():
        default = (
            None if field.is_required() or field.default_factory else tuned.get(key, field.default)
        )
        shown = f"{default:.4g}" if isinstance(default, float) else json.dumps(default)
        rows.append([key, "–" if default is None else shown, _help(options, key)])
    return rows


def _help(options: Any, key: str) -> str:
    """A subclass that changes only a default keeps its parent's help."""
    fields = (getattr(cls, "model_fields", {}).get(key) for cls in options.__mro__)
    return next(
        (" ".join(field.description.split()) for field in fields if field and field.description), ""
    )


def _headline(cls: type) -> str:
    return (inspect.getdoc(cls) or "").splitlines()[0]
