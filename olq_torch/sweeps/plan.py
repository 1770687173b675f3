"""From a config to the list of its runs."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

from olq_torch.core import limits
from olq_torch.core.errors import InputError
from olq_torch.envs.factory import is_mdp_file
from olq_torch.sweeps.config import AgentSpec, Config


class Cell(NamedTuple):
    """One learner on one environment. Each seed of it is a run."""

    env: dict[str, Any]  # name and options
    agent: dict[str, Any]
    env_label: str
    label: str
    swept: dict[str, Any]  # the values that a grid gave
    path: str  # its folder, under runs/

    @property
    def is_rule(self) -> bool:
        return self.agent["name"] == "rule"


def plan(config: Config) -> list[Cell]:
    env_grid = {key: values for key, values in config.grid.items() if key.startswith("env.")}
    agent_grids = [_agent_grid(config, spec) for spec in config.agents]
    count = _size(env_grid) * sum(map(_size, agent_grids)) * len(config.seeds)
    if count > limits.RUNS:
        raise InputError(f"This grid has {count:,} runs, over the limit of {limits.RUNS:,}.")

    learners = []
    shared_names = Counter(spec.name for spec in config.agents if not spec.label)
    for spec, grid in zip(config.agents, agent_grids, strict=True):
        own = spec.model_extra or {}
        stem = spec.label or _label(spec.name, own if shared_names[spec.name] > 1 else {})
        for swept, options in _combinations(grid):
            learners.append(({"name": spec.name, **own, **options}, _label(stem, options), swept))
    envs = []
    for swept, options in _combinations(env_grid):
        if isinstance(table := options.get("name"), dict):  # one of a list of environments
            if not isinstance(table.get("name"), str):
                raise InputError("Each of several environments needs a name.")
            options = table | options | {"name": table["name"]}
        env = config.env.model_dump() | options
        name = str(env["name"])
        stem = PurePath(name).stem if is_mdp_file(name) else name.rpartition(":")[2]
        envs.append((env, _label(stem, {k: v for k, v in options.items() if k != "name"}), swept))

    env_folders = folder_names([label for _, label, _ in envs])
    agent_folders = folder_names([label for _, label, _ in learners])
    return [
        Cell(
            env=env,
            agent=agent,
            env_label=env_label,
            label=label,
            swept=env_swept | agent_swept,
            path=f"{env_folders[env_label]}/" * (len(envs) > 1) + agent_folders[label],
        )
        for env, env_label, env_swept in envs
        for agent, label, agent_swept in learners
    ]


def folder_names(labels: list[str]) -> dict[str, str]:
    """For each label a distinct, harmless file name, also where letter case is ignored."""
    names: dict[str, str] = {}
    used: Counter[str] = Counter()
    for label in labels:
        if label in names:
            raise InputError(f"Two entries are both called '{label}'. Give each its own label.")
        name = re.sub(r"[^A-Za-z0-9=.+-]+", "_", label).strip("._")[:80] or "unnamed"
        used[name.lower()] += 1
        names[label] = name if used[name.lower()] == 1 else f"{name}~{used[name.lower()]}"
    return names


def _agent_grid(config: Config, spec: AgentSpec) -> dict[str, list[Any]]:
    grid = {}
    for key, values in config.grid.items():
        scope, _, option = key.partition(".")
        if scope != "agent":
            continue
        takers = [s for s in config.agents if config.takes_option(s.name, option)]
        if spec in (takers or config.agents):
            grid[key] = values
    return grid | {f"agent.{option}": values for option, values in spec.grid.items()}


def _size(grid: Mapping[str, list[Any]]) -> int:
    return math.prod(map(len, grid.values()))


def _combinations(grid: Mapping[str, list[Any]]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each combination, by full key and by option name."""
    for values in itertools.product(*grid.values()):
        swept = dict(zip(grid, values, strict=True))
        yield swept, {key.partition(".")[2]: value for key, value in swept.items()}


def _label(stem: str, options: Mapping[str, Any]) -> str:
    label = " ".join([stem, *(f"{key}={value}" for key, value in options.items())])
    return re.sub(r"<([^<>]*) of your own>", r"\1", label)
