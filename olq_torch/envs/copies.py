"""A copy of an environment that behaves like the original, and leaves the original alone.

`copy.deepcopy` alone is not enough. It parts arrays that share memory, and it copies no functions,
so that a wrapper's lambda would go on reading the original.
"""

import contextlib
import copy
import dis
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.utils import EzPickle

from olq_torch.envs.layers import layers, without_onlookers
from olq_torch.envs.memory import shared_blocks
from olq_torch.envs.snapshot import freeze, thaw
from olq_torch.mdp.model import FiniteMDP

DEPTH = 4  # references that are followed from a function in search of the original
_LIBRARIES = ("gymnasium", "olq_torch", "builtins", "typing", "numpy", "torch")


def faithful_copy(env: Any) -> Any | None:
    """None if there can be no such copy. Outer wrappers that only record are left off."""
    try:
        return _copy(without_onlookers(env))
    except Exception:  # whatever a user's objects raise when they are copied
        return None


def _copy(env: Any) -> Any | None:
    # Models never change, and can be large.
    models = [x for layer in layers(env) for x in vars(layer).values() if isinstance(x, FiniteMDP)]
    memo: dict[int, Any] = {id(model): model for model in models}
    first = dict(memo)
    twin = copy.deepcopy(env, first)
    originals = first[id(first)]  # deepcopy keeps everything that it copied alive in this list
    search = _Search({id(original) for original in originals})

    if any(search.reaches(method) for layer in layers(env) for method in _own_methods(layer)):
        return None
    for function in [x for original in originals for x in _functions_in(original)]:
        if search.reaches(function) and not isinstance(function, types.FunctionType):
            return None
    memo |= {key: place.view(block) for key, (block, place) in shared_blocks(originals).items()}
    if len(memo) > len(models) or search.functions:
        memo |= {id(function): _blank_twin(function) for function in search.functions}
        twin = copy.deepcopy(env, memo)
        for function in list(search.functions):
            _redirect(function, memo, search)
    for original, copied in zip(layers(env), layers(twin), strict=True):
        if isinstance(original, EzPickle):
            _carry_over_settings(original, copied)
    return twin


class _Search:
    """Finds out what leads to the original, and notes the functions along the way."""

    def __init__(self, originals: set[int]) -> None:
        self._originals = originals
        self.functions: set[types.FunctionType] = set()

    def reaches(self, value: Any, depth: int = DEPTH) -> bool:
        if id(value) in self._originals:
            return True
        if depth == 0:
            return False
        found = [self.reaches(part, depth - 1) for part in _referents(value)]  # every one of them
        if any(found) and isinstance(value, types.FunctionType):
            self.functions.add(value)
        return any(found)


def _referents(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        return [*_filled_cells(value).values(), *defaults, *_globals_read(value).values()]
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [value.__self__]
    if isinstance(value, np.ndarray):
        return [value.base]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)[:100]
    if isinstance(value, types.ModuleType | type):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _functions_in(container: Any) -> Iterator[Any]:
    """What `deepcopy` passed over in a dict, a list or a tuple."""
    if isinstance(container, dict | list | tuple):
        for item in container.values() if isinstance(container, dict) else container:
            if isinstance(item, types.FunctionType | types.BuiltinMethodType):
                yield item
            elif isinstance(item, tuple):
                yield from _functions_in(item)


def _own_methods(layer: Any) -> Iterator[Any]:
    for cls in type(layer).__mro__:
        if cls.__module__.partition(".")[0] not in _LIBRARIES:
            yield from (x for x in vars(cls).values() if isinstance(x, types.FunctionType))


def _filled_cells(function: types.FunctionType) -> dict[int, Any]:
    contents = {}
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            contents[index] = cell.cell_contents
    return contents


def _globals_read(function: types.FunctionType) -> dict[str, Any]:
    if (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return {}
    names, codes = set[str](), [function.__code__]
    while codes:
        code = codes.pop()
        names |= {x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"}
        codes += [x for x in code.co_consts if isinstance(x, types.CodeType)]
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _blank_twin(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    return types.FunctionType(function.__code__, dict(function.__globals__), closure=cells)


def _redirect(function: types.FunctionType, memo: dict[int, Any], search: _Search) -> None:
    """Fill in the twin of `function`, with the copy wherever that had the original."""

    def counterpart(value: Any) -> Any:
        return copy.deepcopy(value, memo) if search.reaches(value, DEPTH - 1) else value

    twin = memo[id(function)]
    for index, value in _filled_cells(function).items():
        twin.__closure__[index].cell_contents = counterpart(value)
    twin.__globals__.update({k: counterpart(x) for k, x in _globals_read(function).items()})
    twin.__defaults__ = tuple(map(counterpart, function.__defaults__ or ()))
    twin.__kwdefaults__ = {k: counterpart(x) for k, x in (function.__kwdefaults__ or {}).items()}


def _carry_over_settings(original: Any, copied: Any) -> None:
    """Such a copy is made afresh from the constructor's arguments, and misses later changes."""
    plain = {}
    for name, value in vars(original).items():
        with contextlib.suppress(TypeError):
            freeze(value)
            plain[name] = value
    vars(copied).update(thaw(freeze(plain)))  # all at once, which keeps what they share
