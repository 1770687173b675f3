"""Saving an environment mid-episode, as tensors and plain values that load without pickle."""

import collections
import enum
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.envs.registration import EnvSpec

from olq_torch.core.options import Options
from olq_torch.envs.layers import WRAPPERS, layers
from olq_torch.envs.memory import Place, is_plain, shared_blocks
from olq_torch.envs.spaces import leaves
from olq_torch.mdp.model import FiniteMDP

# Fixed when the environment is made, so a new one has them already.
_CONSTANT_TYPES = (gymnasium.Space, EnvSpec, FiniteMDP, Options)
_CONSTANT_NAMES = ("_saved_kwargs", "_metadata", "metadata", "_ezpickle_args", "_ezpickle_kwargs")
_SPACE_STREAMS = "streams of the spaces"  # no attribute can have this name
_CONTAINERS = {"list": list, "tuple": tuple, "set": set}
_DICTS = (dict, collections.OrderedDict)
_SEQUENCES = (*_CONTAINERS.values(), collections.deque)


def snapshot(env: Any) -> list[Any] | None:
    """The state of `env` and its wrappers, or None if some of it is not plain data."""
    try:
        states = [_layer_state(layer) for layer in layers(env)]
        return list(map(_Freezer(states), states))
    except (TypeError, RecursionError):
        return None


def restore(env: Any, saved: list[Any]) -> None:
    thawer = _Thawer()
    for layer, state in zip(layers(env), map(thawer, saved), strict=True):
        if _saves_itself(layer):
            layer.load_state_dict(state)
            continue
        for space, stream in zip(_spaces(layer), state.pop(_SPACE_STREAMS, ()), strict=False):
            space._np_random = stream
        vars(layer).update(state)


def freeze(value: Any) -> Any:
    """`value` in the types that `torch.load(weights_only=True)` accepts. Lists carry a tag."""
    return _Freezer(value)(value)


def thaw(frozen: Any) -> Any:
    return _Thawer()(frozen)


class _Freezer:
    """Keeps what is shared: an object met twice is saved once, and views stay views."""

    def __init__(self, whole: Any) -> None:
        parts = list(_mutable_parts(whole, set()))
        self._views = shared_blocks(parts)
        _refuse_tensors_on_arrays(parts)
        times = collections.Counter(map(id, parts))
        self._shared = {key for key, count in times.items() if count > 1}
        self._shared |= {id(block) for block, _ in self._views.values()}
        self._numbers: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._shared:
            return self._content(value)
        if id(value) in self._numbers:
            return ["again", self._numbers[id(value)]]
        content = self._content(value)  # a cycle recurses without end, and so is refused
        self._numbers[id(value)] = number = len(self._numbers)
        return ["shared", number, content]

    def _content(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str, torch.Tensor):
            return value
        if id(value) in self._views:
            block, place = self._views[id(value)]
            return ["view", self(block), tuple(place)]
        if (kind is np.ndarray or isinstance(value, np.generic)) and is_plain(value):
            data = torch.tensor(np.frombuffer(value.tobytes(), np.uint8), device="cpu")
            return ["array", data, value.dtype.str, list(value.shape), kind is not np.ndarray]
        if isinstance(value, enum.Enum):
            return ["enum", kind.__qualname__, value.name, self(value.value)]
        if kind in _DICTS:
            items = [[self(key), self(item)] for key, item in value.items()]
            return ["dict" if kind is dict else "ordered", items]
        if kind in _CONTAINERS.values():
            return [kind.__name__, [self(item) for item in value]]
        if kind is collections.deque:
            return ["deque", [self(item) for item in value], value.maxlen]
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            return ["generator", value.bit_generator.state]
        raise TypeError(f"cannot save a {kind.__name__}")


class _Thawer:
    def __init__(self) -> None:
        self._shared: dict[int, Any] = {}

    def __call__(self, frozen: Any) -> Any:
        match frozen:
            case ["shared", number, content]:
                self._shared[number] = self(content)
                return self._shared[number]
            case ["again", number]:
                return self._shared[number]
            case ["view", block, place]:
                return Place(*place).view(self(block))
            case ["array", data, dtype, shape, is_scalar]:
                array = np.frombuffer(data.numpy().tobytes(), dtype).reshape(shape).copy()
                return array[()] if is_scalar else array
            case ["enum", class_name, name, value]:
                return _enum_member(class_name, name, self(value))
            case ["dict" | "ordered" as tag, items]:
                pairs = [(self(key), self(item)) for key, item in items]
                return dict(pairs) if tag == "dict" else collections.OrderedDict(pairs)
            case ["deque", items, longest]:
                return collections.deque(map(self, items), longest)
            case ["generator", state]:
                generator = np.random.default_rng(0)
                generator.bit_generator.state = state
                return generator
            case [container, items]:
                return _CONTAINERS[container](map(self, items))
        return frozen


def _mutable_parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """Each time that something which can change is met inside `value`."""
    kind = type(value)
    if kind in (*_DICTS, *_SEQUENCES, np.ndarray, np.random.Generator, torch.Tensor):
        if kind is not tuple:
            yield value
        if kind is tuple or id(value) not in seen:
            seen.add(id(value))
            for item in value.values() if kind in _DICTS else value if kind in _SEQUENCES else ():
                yield from _mutable_parts(item, seen)


def _refuse_tensors_on_arrays(parts: list[Any]) -> None:
    arrays = [part for part in parts if type(part) is np.ndarray]
    for tensor in (part for part in parts if type(part) is torch.Tensor and part.is_cpu):
        if any(np.may_share_memory(tensor.detach().numpy(), array) for array in arrays):
            raise TypeError("cannot save a tensor that shares an array's memory")


def _enum_member(class_name: str, name: str, value: Any) -> Any:
    """Looked for among the classes that exist already, since loading must import nothing."""
    found, classes = value, [enum.Enum]
    while classes:
        cls = classes.pop(0)
        classes += cls.__subclasses__()
        member = cls.__members__.get(name) if cls.__qualname__ == class_name else None
        if member is not None and member.value == value:
            found = member
    return found


def _saves_itself(layer: Any) -> bool:
    return hasattr(type(layer), "state_dict") and hasattr(type(layer), "load_state_dict")


def _spaces(layer: Any) -> list[Any]:
    own = (value for _, value in sorted(vars(layer).items()) if isinstance(value, gymnasium.Space))
    return [leaf for space in own for leaf in leaves(space)]


def _layer_state(layer: Any) -> Any:
    if _saves_itself(layer):
        return layer.state_dict()
    if any(vars(cls).get("__slots__") for cls in type(layer).__mro__):
        raise TypeError("cannot save slots")
    constant = {*_CONSTANT_NAMES, *(["env"] if isinstance(layer, WRAPPERS) else [])}
    state = {
        name: value
        for name, value in vars(layer).items()
        if name not in constant and not isinstance(value, _CONSTANT_TYPES)
    }
    # An environment may draw its observations with `space.sample()`.
    return state | {_SPACE_STREAMS: [space._np_random for space in _spaces(layer)]}
