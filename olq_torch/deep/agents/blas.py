"""Keeps NumPy's and SciPy's matrix products on one thread while a deep agent acts or learns.

NumPy and SciPy each bring an OpenBLAS whose idle threads spin. They take the cores from each other
and from torch, so that with their threads an update is several times slower than without.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls)
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `threadpool_limits(1)` around each call, but cheap enough for every step."""

    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        widths = [(pool, n) for pool in _pools() if (n := pool.get_num_threads()) > 1]
        for pool, _ in widths:
            pool.set_num_threads(1)
        try:
            return function(*arguments, **keywords)
        finally:
            for pool, width in widths:
                pool.set_num_threads(width)

    return limited


@functools.cache
def _pools() -> list[Any]:
    """A BLAS on OpenMP shares torch's threads, which a user's torso may need, so it is left out."""
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers
