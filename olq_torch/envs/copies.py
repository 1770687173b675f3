"""One copy of an environment, where `copy.deepcopy` gives one that behaves like the original."""

import contextlib
import copy
import dis
import gc
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium.utils import EzPickle
from gymnasium.vector import AsyncVectorEnv

from olq_torch.envs.layers import all_layers, without_recorders
from olq_torch.envs.memory import shared_blocks
from olq_torch.envs.snapshot import freeze, thaw
from olq_torch.mdp.model import FiniteMDP

DEPTH = 4  # references that are followed from a function in search of the original
_LIBRARIES = ("gymnasium", "olq_torch", "builtins", "typing", "numpy", "scipy", "torch")
# A copy goes on drawing from these, as the original does. SciPy's distributions hold NumPy's.
_GLOBAL_GENERATORS = (random._inst, np.random.mtrand._rand, torch.default_generator)


def faithful_copy(env: Any) -> Any | None:
    """None if there can be no such copy. Outer wrappers that only record are left off."""
    try:
        return _copy(without_recorders(env))
    except Exception:  # whatever a user's objects raise when they are copied
        return None


def _copy(env: Any) -> Any | None:
    stack = all_layers(env)
    if any(isinstance(layer, AsyncVectorEnv) or _drops_state(layer) for layer in stack):
        return None
    # Models and a vector's makers never change, so the copy shares them.
    fields = [field for layer in stack for field in vars(layer).items()]
    fixed = [x for name, x in fields if isinstance(x, FiniteMDP) or name == "env_fns"]
    shared: dict[int, Any] = {id(x): x for x in (*fixed, *_GLOBAL_GENERATORS)}
    twin = copy.deepcopy(env, memo := dict(shared))
    originals = memo[id(memo)]  # deepcopy lists here everything that it copied

    # Functions are not copied, so one that reads the original would do so from the copy too.
    functions = [x for original in originals for x in _functions_in(original)]
    functions += [method for layer in stack for method in _own_methods(layer)]
    ids = set(map(id, originals))
    if any(_reaches(function, ids, DEPTH) for function in functions):
        return None
    if views := shared_blocks(originals):  # deepcopy parts arrays that share memory
        del twin, memo
        twin = copy.deepcopy(env, shared | {k: at.view(block) for k, (block, at) in views.items()})
    for original, copied in zip(stack, all_layers(twin), strict=True):
        if isinstance(original, EzPickle) or vars(original).keys() != vars(copied).keys():
            _carry_over_settings(original, copied)
    return twin


def _drops_state(layer: Any) -> bool:
    """Whether the user's class chooses what is copied, and so may leave something out."""
    return any(method.__name__ == "__getstate__" for method in _own_methods(layer))


def _reaches(value: Any, originals: set[int], depth: int) -> bool:
    if id(value) in originals:
        return True
    return depth > 0 and any(_reaches(x, originals, depth - 1) for x in _referents(value))


def _referents(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        cells = [cell for cell in value.__closure__ or () if gc.get_referents(cell)]  # filled ones
        return [*(cell.cell_contents for cell in cells), *defaults, *_globals_read(value)]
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


def _globals_read(function: types.FunctionType) -> list[Any]:
    if (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return []
    names, codes = set[str](), [function.__code__]
    while codes:
        code = codes.pop()
        names |= {x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"}
        codes += [x for x in code.co_consts if isinstance(x, types.CodeType)]
    return [function.__globals__[name] for name in names if name in function.__globals__]


def _carry_over_settings(original: Any, copied: Any) -> None:
    """Gymnasium rebuilds some classes from their constructor's arguments, and loses the rest."""
    plain = {}
    for name, value in vars(original).items():
        with contextlib.suppress(TypeError):
            freeze(value)
            plain[name] = value
    vars(copied).update(thaw(freeze(plain)))  # all at once, which keeps what they share
