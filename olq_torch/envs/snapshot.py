"""Saving an environment mid-episode, as tensors and plain values that load without pickle."""

import collections
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.envs.registration import EnvSpec

from olq_torch.core.options import Options
from olq_torch.mdp.model import FiniteMDP

# Fixed when the environment is made, so a new one has them already.
_CONSTANT_TYPES = (gymnasium.Space, EnvSpec, FiniteMDP, Options)
_CONSTANT_NAMES = ("_saved_kwargs", "_metadata", "metadata", "_ezpickle_args", "_ezpickle_kwargs")
_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


def snapshot(env: Any) -> list[Any] | None:
    """The state of `env` and its wrappers, or None if some of it is not plain data."""
    try:
        return [freeze(_layer_state(layer)) for layer in _layers(env)]
    except (TypeError, RecursionError):
        return None


def restore(env: Any, saved: list[Any]) -> None:
    for layer, state in zip(_layers(env), saved, strict=True):
        if _saves_itself(layer):
            layer.load_state_dict(thaw(state))
        else:
            vars(layer).update(thaw(state))


def freeze(value: Any) -> Any:
    """`value` in the types that `torch.load(weights_only=True)` accepts. Lists carry a tag."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, torch.Tensor):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufSU":
        data = torch.tensor(np.frombuffer(value.tobytes(), np.uint8))
        return ["array", data, value.dtype.str, list(value.shape), isinstance(value, np.generic)]
    if kind in (dict, collections.OrderedDict):
        return ["dict", [[freeze(key), freeze(item)] for key, item in value.items()]]
    if kind in _CONTAINERS.values():
        return [kind.__name__, [freeze(item) for item in value]]
    if kind is collections.deque:
        return ["deque", [freeze(item) for item in value], value.maxlen]
    if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
        return ["generator", value.bit_generator.state]
    raise TypeError(f"cannot save a {kind.__name__}")


def thaw(frozen: Any) -> Any:
    match frozen:
        case ["array", data, dtype, shape, is_scalar]:
            array = np.frombuffer(data.numpy().tobytes(), dtype).reshape(shape).copy()
            return array[()] if is_scalar else array
        case ["dict", items]:
            return {thaw(key): thaw(item) for key, item in items}
        case ["deque", items, longest]:
            return collections.deque(map(thaw, items), longest)
        case ["generator", state]:
            generator = np.random.default_rng(0)
            generator.bit_generator.state = state
            return generator
        case [container, items]:
            return _CONTAINERS[container](map(thaw, items))
    return frozen


def _layers(env: Any) -> list[Any]:
    return [env, *_layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def _saves_itself(layer: Any) -> bool:
    return hasattr(type(layer), "state_dict") and hasattr(type(layer), "load_state_dict")


def _layer_state(layer: Any) -> Any:
    if _saves_itself(layer):
        return layer.state_dict()
    constant = {*_CONSTANT_NAMES}
    if isinstance(layer, gymnasium.Wrapper):
        constant.add("env")
    if type(layer).__module__.startswith("gymnasium.envs.toy_text"):
        constant.add("P")  # large
    return {
        name: value
        for name, value in vars(layer).items()
        if name not in constant and not isinstance(value, _CONSTANT_TYPES)
    }
