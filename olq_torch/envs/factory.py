"""`make_env`: from a name, a Gymnasium id or a file to an environment."""

import os
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.envs.registration import parse_env_id

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.imports import import_module, import_object
from olq_torch.core.options import Count, Options
from olq_torch.envs.built_in.vector import SimulatedVectorEnv
from olq_torch.envs.catalog import BUILT_INS, SIMULATED, gymnasium_id
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.reading.files import SUFFIXES, load_mdp

Env = gymnasium.Env[Any, Any]
VectorEnv = gymnasium.vector.VectorEnv[Any, Any, Any]


class FileOptions(Options):
    encoding: str | None = None
    """The code page of a text file that is not in UTF-8 or UTF-16, if the guess is wrong."""


class VectorOptions(Options):
    num_envs: Count


def make_env(name: str | os.PathLike[str] | FiniteMDP, /, **options: Any) -> Env:
    """An environment from a built-in name, a Gymnasium id (`module:Id` too), a file or a model."""
    if isinstance(name, FiniteMDP):
        Options.parse(options, "environment")
        return FiniteMDPEnv(name)
    name = os.fspath(name)
    if (built_in := name.replace("_", "-")) in BUILT_INS:
        return build(built_in, **options)
    if is_mdp_file(name):
        return FiniteMDPEnv(load_mdp(name, FileOptions.parse(options, "MDP file").encoding))
    return _from_gymnasium(name, options)


def is_mdp_file(name: str) -> bool:
    path = Path(name)
    return path.suffix.lower() in SUFFIXES or (bool(path.suffix) and os.path.isfile(path))


def build(name: str, render_mode: None = None, **options: Any) -> Env:
    """A built-in environment; Gymnasium's entry point for them all."""
    return import_object(BUILT_INS[name]).parse(options, name).environment()


def build_vector(
    name: str, num_envs: int, render_mode: None = None, device: Any = None, **options: Any
) -> VectorEnv:
    """Gymnasium's entry point for the native vector forms. With a `device`, it gives tensors."""
    copies = VectorOptions.parse({"num_envs": num_envs}, name).num_envs
    if device is None and options.keys() & {"max_episode_steps", "disable_env_checker"}:
        return gymnasium.make_vec(gymnasium_id(name), copies, "sync", **options)  # for wrappers
    recipe = import_object(SIMULATED[name]).parse(options, name)
    if device is not None:
        from olq_torch.envs.built_in.on_device import SimulatedTensorEnv  # it imports torch

        return SimulatedTensorEnv(recipe, copies, device)
    return SimulatedVectorEnv(recipe, copies)


def _from_gymnasium(name: str, options: dict[str, Any]) -> Env:
    module, _, env_id = name.rpartition(":")
    if module:
        import_module(module)
    try:
        namespace, stem, version = parse_env_id(env_id)
    except gymnasium.error.Error:
        namespace, stem, version = None, "", None
    specs = gymnasium.registry.values()
    versions = [spec.id for spec in specs if (spec.namespace, spec.name) == (namespace, stem)]
    if not versions:
        raise unknown("environment", env_id, [*BUILT_INS, *gymnasium.registry])
    if version is not None and env_id not in versions:
        raise InputError(f"This Gymnasium has no {env_id}. Use {versions[-1]}.")
    try:
        return gymnasium.make(env_id, **options)
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, KeyError) as error:
        cause = str(error).split(" was raised from")[0].strip()
        raise InputError(f"Cannot make {env_id}: {cause}") from None
