"""Making the environments, the agent and the session of one run of an experiment."""

import dataclasses
import threading
from collections.abc import Iterable
from typing import Any

import gymnasium

from olq_torch.agents.registry import AGENTS, make_agent, options_class, stored_options
from olq_torch.core.errors import InputError
from olq_torch.core.imports import import_object
from olq_torch.core.options import is_placeholder, plain_options
from olq_torch.envs import calls
from olq_torch.envs.catalog import BUILT_INS
from olq_torch.envs.copies import faithful_copy
from olq_torch.envs.factory import FileOptions, make_env
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.snapshot import restore, thaw
from olq_torch.envs.space_files import build_space
from olq_torch.envs.task import Task, describe_task
from olq_torch.envs.trust.models import has_model
from olq_torch.migrations import checkpoint_1
from olq_torch.migrations.mdp_files import load_stored_mdp
from olq_torch.runner.durations import USUAL_KEY
from olq_torch.runner.player import Player
from olq_torch.runner.session import Session
from olq_torch.runner.stage import Stage
from olq_torch.runner.trial import settle_task
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import Cell

VARYING_NOTE = (
    "This environment has another model each time that it is made. Each run is scored on the one "
    "that it played, so the learners did not meet the same problems."
)

_BUILDING = threading.RLock()  # with `_LATEST`, lets successive runs share one solved model
_LATEST: dict[tuple[str, str], FiniteMDPEnv] = {}


def make_session(
    folder: Folder, cell: Cell, seed: int, saved: dict[str, Any] | None = None
) -> Session:
    """At its start, or where the checkpoint `saved` left it."""
    config = folder.config
    envs = [make_environment(folder, cell) for _ in range(config.envs)]
    spaces = envs[0].observation_space, envs[0].action_space
    player = Player(_make_agent(folder, cell, seed, spaces, {}))
    # Restore these first, since a map that was drawn at random is part of their state.
    for env, snapshot in zip(envs, saved["driver"].get("envs", ()) if saved else (), strict=False):
        if snapshot is not None:
            calls.reset(env, seed=0)
            restore(env, snapshot)
    with _BUILDING:
        task = describe_task(envs, player.objective(config.objective), config.action_mask)
        _ = task.optimum
    stage = Stage(envs, spare=lambda: make_environment(folder, cell))
    task = _as_saved(task, saved) if saved else settle_task(task, player, stage, config)
    session = Session(player, envs, task, config.for_run(), seed, stage=stage)
    if saved and saved["format"] == 1:
        saved = checkpoint_1.upgrade(saved, task, envs, not model_varies(folder, cell, session))
    if saved:
        session.load_state_dict(saved)
    elif model_varies(folder, cell, session):
        session.driver.events.append(VARYING_NOTE)
    return session


def restore_agent(
    folder: Folder, cell: Cell, seed: int, saved: dict[str, Any], own: dict[str, Any]
) -> Any:
    """The agent of a checkpoint. `own` are options that take the place of the stored ones."""
    name = (agent_spec(folder, cell) | own)["name"]
    # Ours store all that `prepare` tells them, so they need no environment, which may be gone.
    if "spaces" in saved and name in AGENTS:
        agent = _make_agent(folder, cell, seed, map(build_space, thaw(saved["spaces"])), own)
    else:
        env = make_environment(folder, cell)
        agent = _make_agent(folder, cell, seed, (env.observation_space, env.action_space), own)
        player, config = Player(agent), folder.config
        task = describe_task(env, player.objective(config.objective), config.action_mask)
        player.prepare(_as_saved(task, saved), config.steps)
    agent.load_state_dict(saved["agent"])
    return agent


def _as_saved(task: Task, saved: dict[str, Any]) -> Task:
    """A run keeps the objective that it had come to. Older checkpoints have the task's default."""
    if saved.get("is_timed"):
        task = dataclasses.replace(task, objective="per-step").timed()
    task = dataclasses.replace(task, duration=saved.get("duration"))
    if task.is_stated or task.duration not in (None, USUAL_KEY):
        return dataclasses.replace(task, is_stated=True)
    return dataclasses.replace(task, objective=saved.get("objective", task.objective))


def _make_agent(
    folder: Folder, cell: Cell, seed: int, spaces: Iterable[Any], own: dict[str, Any]
) -> Any:
    options = folder.objects.attach(agent_spec(folder, cell) | own)
    observation_space, action_space = spaces
    return make_agent(options.pop("name"), observation_space, action_space, seed, **options)


def make_environment(folder: Folder, cell: Cell) -> Any:
    key = folder.identity, repr(cell.env)
    with _BUILDING:
        if key in _LATEST:
            return FiniteMDPEnv(_LATEST[key].model, _LATEST[key].objective)
        options = folder.objects.attach(env_spec(folder, cell))
        name = options.pop("name")
        if isinstance(name, gymnasium.Env):
            if options or (env := faithful_copy(name)) is None:
                raise InputError("Give a function that makes the environment, in place of itself.")
            return env
        if callable(name):
            return name(**options)
        if copy := folder.inputs.get(cell.env["name"]):
            encoding = FileOptions.parse(options, "MDP file").encoding
            name, options = load_stored_mdp(folder.path / copy, folder.began_in, encoding), {}
        env = make_env(name, **options)
        if type(env) is FiniteMDPEnv:
            _LATEST.clear()
            _LATEST[key] = env
        return env


def model_varies(folder: Folder, cell: Cell, session: Session) -> bool:
    model = session.task.model
    return model is not None and not has_model(make_environment(folder, cell), model)


def agent_spec(folder: Folder, cell: Cell) -> dict[str, Any]:
    """The name and the options that the experiment was begun with, whatever today's defaults."""
    if folder.is_new:
        declared = options_class(folder.objects.attach(cell.agent["name"]))
        return declared.from_config(cell.agent) if declared else cell.agent
    stored = folder.resolved.get(cell.path, {}).get("agent", cell.agent)
    if is_placeholder(stored["name"]):
        return stored
    return stored_options(folder.objects.attach(stored["name"]), stored)


def env_spec(folder: Folder, cell: Cell) -> dict[str, Any]:
    if folder.is_new:
        return cell.env
    stored = folder.resolved.get(cell.path, {}).get("env", cell.env)
    recipe = _recipe(stored["name"])
    return recipe.former_defaults | stored if recipe else stored


def resolve(folder: Folder, cell: Cell, player: Player) -> dict[str, dict[str, Any]]:
    """Every option of a cell. What a run fills in from the model is left to each run."""
    options, given = dict(player.first_options), agent_spec(folder, cell)
    if options.get("constants") == "tuned":  # these are filled in too, but owe nothing to a model
        tuned = getattr(player.agent, "tuned", {})
        options |= {key: x for key, x in tuned.items() if options.get(key, 0) is None}
    options |= {key: player.options[key] for key in getattr(player.agent, "open_options", ())}
    declared = options_class(folder.objects.attach(given["name"]))
    agent = plain_options(options if declared else {})
    agent |= {key: x for key, x in given.items() if x is not None or key not in agent}
    return {"agent": agent, "env": resolved_env(folder, cell)}


def resolved_env(folder: Folder, cell: Cell) -> dict[str, Any]:
    env = env_spec(folder, cell)
    if not (recipe := _recipe(env["name"])):
        return dict(env)
    defaults = {key: field.default for key, field in recipe.model_fields.items()}
    return plain_options(defaults) | env


def _recipe(name: str) -> Any:
    home = BUILT_INS.get(name.replace("_", "-"))
    return home and import_object(home)
