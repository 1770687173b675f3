"""Keeps what a user has set for all of torch out of an agent, and an agent's seed out of torch."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import has_torch_function_unary

Method = TypeVar("Method", bound=Callable[..., Any])

CPU = torch.device("cpu")
_GLOBAL_STATE = threading.RLock()


def in_plain_torch(method: Method, for_storage: bool = False) -> Method:
    """Run an agent's method in float32 with no gradient, whatever the caller's torch settings are.

    The default device is the CPU, unless it is the agent's own, which a user's torso may count on.
    """

    @functools.wraps(method)
    def shielded(agent: Any, *arguments: Any, **keywords: Any) -> Any:
        is_plain = torch.get_default_dtype() is torch.float32 and not (
            has_torch_function_unary(None)  # as under a default device
            or torch.is_inference_mode_enabled()
            or torch._C._is_any_autocast_enabled()
        )
        if is_plain:
            had_grad = torch.is_grad_enabled()
            try:
                torch._C._set_grad_enabled(False)  # `no_grad` costs several times as much
                return method(agent, *arguments, **keywords)
            finally:
                torch._C._set_grad_enabled(had_grad)
        device = torch.empty(0).device
        stays = not for_storage and device == agent.device
        with _float32(), torch.inference_mode(False), torch.no_grad(), device if stays else CPU:
            return method(agent, *arguments, **keywords)

    return cast(Method, shielded)


def in_main_memory(method: Method) -> Method:
    """`in_plain_torch` for a method that makes parts or a state, which begin on the CPU."""
    return in_plain_torch(method, for_storage=True)


def to_device(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A contiguous tensor. `torch.as_tensor` takes several times as long, at every step."""
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(np.ascontiguousarray(values))
        if device == CPU and dtype in (None, values.dtype):
            return values
    return values.to(device, dtype).contiguous()


@contextlib.contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Borrow torch's global stream, the only one that layers can draw from, and restore it.

    Another `device` has a stream of its own, which is borrowed too.
    """
    backend: Any = getattr(torch, device.type, None)
    has_stream = device.type != "cpu" and hasattr(backend, "get_rng_state")
    with _GLOBAL_STATE:
        before = torch.get_rng_state()
        torch.default_generator.manual_seed(seed)
        if has_stream:
            on_device = backend.get_rng_state(device)
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        try:
            yield
        finally:
            torch.set_rng_state(before)
            if has_stream:
                backend.set_rng_state(on_device, device)


@contextlib.contextmanager
def _float32() -> Iterator[None]:
    no_autocast = [torch.autocast(kind, enabled=False) for kind in ("cpu", "cuda")]
    with _GLOBAL_STATE, no_autocast[0], no_autocast[1]:
        before = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            yield
        finally:
            torch.set_default_dtype(before)
