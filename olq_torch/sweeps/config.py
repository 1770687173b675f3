"""Experiment configs: reading TOML, and applying the command line's overrides."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import ConfigDict, Field, PrivateAttr, field_validator

import olq_torch
from olq_torch.agents.registry import AGENTS, options_class
from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief, unknown
from olq_torch.core.files import check_format, read_text
from olq_torch.core.options import NonNegative, Options, check_seed, is_placeholder
from olq_torch.envs.factory import is_mdp_file
from olq_torch.runner.evaluation import BRIEF_STEPS
from olq_torch.runner.options import RunOptions

FORMAT = 1
COMPARISONS = 10  # with a rule, in the course of a run
Grid = dict[str, Annotated[list[Any], Field(min_length=1)]]


class EnvSpec(Options):
    """Keys other than `name` are the environment's options."""

    model_config = ConfigDict(extra="allow")
    name: str


class AgentSpec(Options):
    """Keys other than these are the agent's options."""

    model_config = ConfigDict(extra="allow")
    name: str
    label: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    grid: Grid = Field(default={})


class Config(RunOptions):
    format: int = FORMAT
    """The version of this format."""
    seeds: list[int] = Field([0, 1, 2, 3], min_length=1)
    """A list, or a number K for 0 to K − 1. Every learner gets the same."""
    envs: Annotated[int, Field(ge=1, le=4096)] = 1
    """Copies of the environment that one agent plays at once."""
    checkpoint_seconds: NonNegative = 30.0
    """The least time between checkpoints. Slow ones are spaced to take 2% of the run."""
    env: EnvSpec
    """`name`, and that environment's options. A list of such tables runs each of them."""
    agents: list[AgentSpec] = Field(default_factory=lambda: [AgentSpec(name="olq")], min_length=1)
    """For each: `name`, its options, and optionally a `label` and a `grid` of options."""
    grid: Grid = Field(default={})
    """Lists of values for `env.KEY` or `agent.KEY`. Every combination is run."""
    _stored_agents: list[dict[str, Any]] | None = PrivateAttr(None)

    @property
    def has_rule(self) -> bool:
        return any(spec.name == "rule" for spec in self.agents)

    @property
    def has_means(self) -> bool:
        """Whether each learner has a `mean` in TensorBoard. It holds the gain over a rule too."""
        return len(self.seeds) > 1 or self.has_rule

    def for_run(self) -> RunOptions:
        """With a rule, the greedy policies are compared along the way unless told otherwise."""
        if self.eval_every or not self.has_rule:
            return self
        # Never so often that evaluating takes more steps than learning does.
        every = max(self.steps // COMPARISONS, self.eval_steps or BRIEF_STEPS)
        return self.model_copy(update={"eval_every": every})

    def remember_agents(self, agents: list[dict[str, Any]]) -> None:
        """Keep the names and options that a stored experiment's learners were made with."""
        self._stored_agents = agents

    def takes_option(self, agent: str, option: str) -> bool:
        """A stored experiment answers from its record, since asking the class would import it."""
        if self._stored_agents is None or agent in AGENTS:
            return _takes_option(agent, option)
        made = [options for options in self._stored_agents if options["name"] == agent]
        return not made or any(option in options for options in made)

    @field_validator("seeds", mode="before")
    @classmethod
    def _list_seeds(cls, seeds: Any) -> list[int]:
        if isinstance(seeds, list | tuple | range):
            if len(set(map(check_seed, seeds))) < len(seeds):
                raise ValueError("a seed is repeated")
            return list(map(int, seeds))
        if not isinstance(seeds, int | float) or not 1 <= seeds <= limits.RUNS or seeds % 1:
            raise ValueError(f"give a number of seeds from 1 to {limits.RUNS:,}, or a list")
        return list(range(int(seeds)))

    @field_validator("grid", mode="before")
    @classmethod
    def _dot_keys(cls, grid: Any) -> Any:
        flat = dict(_flatten(grid)) if isinstance(grid, dict) else {}
        if any(not key.startswith(("env.", "agent.")) for key in flat):
            raise ValueError("each key is env.KEY or agent.KEY")
        return flat or grid


def shipped_configs() -> dict[str, Path]:
    """They are inside the package in a wheel, and beside it in a checkout."""
    package = Path(olq_torch.__file__).parent
    folder = next(p for p in (package / "configs", package.parent / "configs") if p.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_config(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a TOML file, or of the shipped config with this name."""
    path = Path(source)
    if not os.path.isfile(path) and path.name == str(source):
        if path.stem not in shipped_configs():
            raise unknown("config", str(source), shipped_configs())
        path = shipped_configs()[path.stem]
    try:
        raw = tomllib.loads(read_text(path, limits.CONFIG_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name}: {error}") from None

    def locate(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(locate, name))
        if isinstance(name, dict) and "name" in name:
            return name | {"name": locate(name["name"])}
        beside = isinstance(name, str) and is_mdp_file(name) and os.path.isfile(path.parent / name)
        return str(path.parent / name) if beside else name

    raw = _long_form(raw)
    if "name" in raw["env"]:
        raw["env"]["name"] = locate(raw["env"]["name"])
    if isinstance(grid := raw.get("grid"), dict):
        raw["grid"] = {k: locate(v) if k == "env.name" else v for k, v in _flatten(grid)}
    return raw


def build_config(
    raw: Mapping[str, Any],
    env: str | None = None,
    agents: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    rules: Sequence[str] = (),
) -> Config:
    """Validate `raw` after overrides. `settings` has `agent.KEY`, `env.KEY` or top-level keys."""
    check_format(raw.get("format", FORMAT), FORMAT, "The config")
    config, settings = _long_form(raw), dict(settings or {})
    if env is not None:
        config["env"] = config["env"] if env == config["env"].get("name") else {"name": env}
    if agents:  # an agent that the config has keeps its options
        listed = config["agents"]
        config["agents"] = [
            spec
            for name in dict.fromkeys(agents)
            for spec in [s for s in listed if s.get("name") == name] or [{"name": name}]
        ]
    if rules:  # they take the place of the config's own
        config["agents"] = [spec for spec in config["agents"] if spec.get("name") != "rule"]
        config["agents"] += [_rule_spec(rule, len(set(rules))) for rule in dict.fromkeys(rules)]
    for key, value in settings.items():
        scope, _, option = key.partition(".")
        if scope == "agent" and option:
            for spec in _agents_taking(option, config["agents"]):
                spec[option] = value
        elif scope == "env" and option:
            config["env"][option] = value
        else:
            config = _long_form({**config, key: value})
    if isinstance(grid := config.get("grid"), dict):  # a value given outright ends its sweep
        fixed = {*settings, *(["env.name"] if env else [])}
        config["grid"] = {key: values for key, values in _flatten(grid) if key not in fixed}
    for key in config.keys() - Config.model_fields.keys():
        raise unknown("config key", key, Config.model_fields)
    for spec, owner in [(config["env"], "[env]"), *((s, "[[agents]]") for s in config["agents"])]:
        if "name" not in spec:
            raise InputError(
                f"{owner} needs a name. Give it in the config, or use --env and --agent."
            )
    return Config.parse(config, "config")


def _takes_option(agent: str, option: str) -> bool:
    declared = None if is_placeholder(agent) else options_class(agent)
    return declared is None or option in declared.model_fields or option in AgentSpec.model_fields


def _rule_spec(function: str, rules: int) -> dict[str, Any]:
    label = {"label": f"rule {function.rpartition(':')[2]}"} if rules > 1 else {}
    return {"name": "rule", "policy": function, **label}


def _agents_taking(option: str, specs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """If none takes it, all do, so that the first of them names the nearest valid option."""
    return [spec for spec in specs if _takes_option(str(spec.get("name")), option)] or specs


def _long_form(raw: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in which `env = "x"` and `agents = ["y"]` are tables."""

    def table(spec: Any, key: str) -> dict[str, Any]:
        if isinstance(spec, str | os.PathLike):
            return {"name": os.fspath(spec)}
        if not isinstance(spec, Mapping):
            raise InputError(f"{key} must be a name or a table, not {brief(spec)}.")
        return dict(spec)

    agents = raw.get("agents", ["olq"])
    agents = agents if isinstance(agents, list | tuple) else [agents]
    if isinstance(envs := raw.get("env"), list | tuple) and envs:  # short for a grid of env.name
        tables, grid = [table(spec, "Each of env") for spec in envs], raw.get("grid", {})
        first = {key: x for key, x in tables[0].items() if key == "name"}
        grid = {"env.name": tables, **grid} if isinstance(grid, dict) else grid
        raw = {**raw, "env": first, "grid": grid}
    env = table(raw.get("env", {}), "env")
    return {**raw, "env": env, "agents": [table(spec, "Each of agents") for spec in agents]}


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and not prefix:
            yield from _flatten(value, f"{key}.")
        else:
            yield prefix + key, value
