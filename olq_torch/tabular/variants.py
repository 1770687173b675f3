"""A user's own `bonus(n, variance)` or `step_size(n)`: checking it, compiling it, and calling it.

The kernel calls it through a function pointer. So only the function itself is compiled, and every
variant shares the kernel and the monitor that are already in the cache.
"""

import functools
import inspect
import math
import re
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba.extending import lower_builtin, type_callable

from olq_torch.core.errors import InputError, brief
from olq_torch.core.imports import import_object
from olq_torch.core.jit import JIT_IS_OFF
from olq_torch.core.options import is_placeholder, plain_options

PARAMETERS = {"bonus": ("n", "variance"), "step_size": ("n",)}
# Arguments that nearly every run meets, so that most mistakes show before it starts.
PROBES = ((1, 0.0), *((n, variance) for n in (2, 3, 10, 100) for variance in (0.0, 0.25)))


class OwnFunction:
    """The function given for `option`. Calling it runs the Python, and checks the value."""

    def __init__(self, option: str, given: Callable[..., float] | str) -> None:
        if is_placeholder(given):
            raise InputError(f"{option} was {given}, which cannot be stored. Give it again.")
        self.option, self.name = option, plain_options({option: given})[option]
        self._function = import_object(given) if isinstance(given, str) else given
        self._arity = len(PARAMETERS[option])
        try:
            inspect.signature(self._function).bind(*PARAMETERS[option])
        except (TypeError, ValueError) as error:
            form = f"{option}({', '.join(PARAMETERS[option])})"
            raise InputError(f"{self.name} must be a function like {form}: {error}.") from None
        for n, variance in PROBES:
            self(n, variance)

    def __call__(self, n: Any, variance: Any = 0.0) -> float:
        arguments = (float(n), float(variance))[: self._arity]
        try:
            value = self._function(*arguments)
        except Exception as error:
            raise self._refusal(arguments, f"raised {type(error).__name__}: {error}") from error
        is_bonus = self.option == "bonus"
        try:
            if 0 <= value < math.inf and (is_bonus or value <= 1):
                return float(value)
        except (TypeError, ValueError, RuntimeError):  # it is not one real number
            pass
        wanted = "a finite number, 0 or more" if is_bonus else "a number from 0 to 1"
        raise self._refusal(arguments, f"gave {brief(value)}, and must give {wanted}")

    @property
    def pointer(self) -> Any:
        """What `call` takes: the address of the compiled function."""
        return self if JIT_IS_OFF else self._compiled.address

    @functools.cached_property
    def _compiled(self) -> Any:
        try:
            return _as_c_function(self._function, self._arity)
        except Exception as error:  # Numba's errors have no common base
            lines = re.sub(r"\x1b\[\d*m", "", str(error)).splitlines()
            cause = next((x for x in lines if x.strip() and not x.startswith("Failed in")), "")
            raise InputError(
                f"Numba cannot compile the {self.option} {self.name}: {cause.rstrip('.:')}. Keep "
                "to arithmetic, math and NumPy, or run it slowly with compiled=False."
            ) from error

    def _refusal(self, arguments: tuple[float, ...], what: str) -> InputError:
        named = zip(PARAMETERS[self.option], arguments, strict=True)
        call = f"{self.option}({', '.join(f'{name}={x:.10g}' for name, x in named)})"
        return InputError(f"With {self.name}, {call} {what}.")

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "_compiled"}


def _as_c_function(function: Any, arity: int) -> Any:
    """A C function of (n, variance). An exception cannot cross that border, so it becomes NaN."""
    parameters = list(inspect.signature(function).parameters.values())
    leading, defaults = (), tuple(x.default for x in parameters[arity:] if x.default is not x.empty)
    if isinstance(function, functools.partial):
        function, leading = function.func, function.args
    if not isinstance(getattr(function, "py_func", function), FunctionType):
        raise TypeError("it is not a plain function, or a partial of one")
    inner = _with_helpers(function)

    def entry(n: float, variance: float) -> float:
        try:
            return float(inner(*(leading + (n, variance)[:arity] + defaults)))
        except Exception:
            return math.nan

    return numba.cfunc("float64(float64, float64)")(entry)


def _with_helpers(value: Any) -> Any:
    """A Python function under `numba.njit`, with those that it calls. Other values are kept."""
    if not isinstance(value, FunctionType):
        return value
    code, scope = value.__code__, value.__globals__
    used = {name: _with_helpers(scope[name]) for name in code.co_names if name in scope}
    cells = tuple(CellType(_with_helpers(x.cell_contents)) for x in value.__closure__ or ())
    return numba.njit(FunctionType(code, scope | used, value.__name__, value.__defaults__, cells))


def call(pointer: Any, n: float, variance: float) -> float:
    return pointer(n, variance)  # with Numba switched off; compiled code uses what follows


@type_callable(call)
def _type_call(context: Any) -> Any:
    return lambda pointer, n, variance: numba.float64


@lower_builtin(call, numba.intp, numba.float64, numba.float64)
def _lower_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
    return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
