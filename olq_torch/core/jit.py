"""Numba, set up so that its cache is never stale, and never ends a run."""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.sigutils import normalize_signature
from numba.extending import overload

from olq_torch.core.hints import ShortLoops

Function = TypeVar("Function", bound=Callable[..., Any])

# A torch tensor in Python, and a NumPy view of the same memory in compiled code.
Table: TypeAlias = Any

JIT_IS_OFF = bool(cast(Any, numba.config).DISABLE_JIT)  # by NUMBA_DISABLE_JIT=1, for debugging


def jit(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL, so threads run it in parallel."""
    return _compile(function, _nrt=True)


def hot(function: Function) -> Function:
    """Like `jit`, for code that runs on every step. It is inlined, and may not allocate.

    Counting references to each table on each call would cost more than the update itself.
    """
    return _compile(function, _nrt=False, forceinline=True, pipeline_class=ShortLoops)


def rare(function: Function) -> Function:
    """Like `hot`, but for long code that seldom runs, so it is not inlined."""
    return _compile(function, _nrt=False, pipeline_class=ShortLoops)


def _compile(function: Function, **flags: Any) -> Function:
    """Compile one form for calls from Python and one for calls from compiled code, on first use.

    The second needs no code to unpack Python objects, which is most of the work of compiling.
    """
    if JIT_IS_OFF:
        return _interpreted(function)
    options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, **flags}
    compiled = numba.njit(nogil=True, **options)(function)
    if function.__module__.startswith("olq_torch.") and (folder := _cache_folder()):
        config: Any = numba.config
        users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            with contextlib.suppress(OSError, RuntimeError):  # Numba found nowhere to write
                cast(Any, compiled)._cache = _ForgivingCache(function)
        finally:
            config.CACHE_DIR = users_folder

    # Numba knows nothing of a `partial`, so it takes the overload. Python calls one with no frame.
    entry = functools.update_wrapper(functools.partial(compiled), function)
    overload(entry, jit_options=options, strict=False)(lambda *arguments, **keywords: function)
    return cast(Function, entry)


class _ForgivingCache(FunctionCache):
    """What cannot be saved or loaded is compiled afresh."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # whatever a damaged file raises
            found = super().load_overload(sig, target_context)
            # Two processes that save at once may give two signatures the same file.
            if found is None or found.signature.args == tuple(normalize_signature(sig)[0]):
                return found
        with contextlib.suppress(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or an index that is beyond repair
            super().save_overload(sig, data)


def _interpreted(function: Function) -> Function:
    """`function` as plain Python, where integers wrap and 1/0 is infinite, as when compiled."""

    @functools.wraps(function)
    def quiet(*arguments: Any) -> Any:
        with np.errstate(over="ignore", divide="ignore"):
            return function(*arguments)

    return cast(Function, quiet)


def compiled_sources() -> list[Path]:
    """The files with compiled code, and those that they import from: constants are compiled in."""
    package, found = Path(__file__).parents[1], set[Path]()
    for source in package.rglob("*.py"):
        text = source.read_text(encoding="utf-8")
        if "olq_torch.core.jit" in text or "import numba" in text or "from numba" in text:
            modules = re.findall(r"^from olq_torch\.([\w.]+) import", text, re.MULTILINE)
            found |= {source, *(package / f"{name.replace('.', '/')}.py" for name in modules)}
    return sorted(filter(Path.exists, found))


@functools.cache
def _cache_folder() -> Path | None:
    """A folder named after all compiled sources, since Numba misses edits to callees."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in compiled_sources():
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(root)) / "olq_torch" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@hot
def larger(x: float, y: float) -> float:
    """`max` in one instruction: the built-in pays for its care with NaN."""
    return x if x > y else y


@hot
def smaller(x: float, y: float) -> float:
    return x if x < y else y


@hot
def largest(values: Table) -> float:
    """`values.max()`, which is slow to start on rows this short."""
    top = values[0]
    for i in range(1, len(values)):
        top = larger(values[i], top)
    return top
