"""Where environments offer their masks: in `info`, in the observation, or through a method."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from olq_torch.core.errors import InputError
from olq_torch.envs import batches, layers
from olq_torch.envs.masks import Chained

KEY, METHOD = "action_mask", "action_masks"
Method = Callable[..., Any]


def own_mask_method(env: Any) -> Method | None:
    """`action_masks` of the outermost layer that has it."""
    methods = (getattr(layer, METHOD, None) for layer in layers.layers(env))
    return next(filter(callable, methods), None)


def mask_method(env: Any) -> Method | None:
    """What gives the mask of `env`, or for a vector environment a mask for each copy.

    It takes `is_final`, one flag or one for each copy: whether the episode is over.
    """
    base = layers.layers(env)[-1]
    if method := own_mask_method(env):
        if isinstance(env, VectorEnv):
            return lambda is_final: _ask_vector(method, is_final)
        return lambda is_final: Chained(_ask(method, is_final))
    has_members = isinstance(base, SyncVectorEnv | AsyncVectorEnv)
    if not (has_members and any(base.call("has_wrapper_attr", METHOD))):
        return None
    if isinstance(base, AsyncVectorEnv):
        return lambda is_final: _ask_workers(base, np.broadcast_to(is_final, base.num_envs))
    methods = list(map(own_mask_method, base.envs))
    return lambda is_final: [
        Chained(ask and _ask(ask, flag))
        for ask, flag in zip(methods, np.broadcast_to(is_final, len(methods)), strict=True)
    ]


def _ask(method: Method, is_final: Any) -> Any:
    try:
        return method()
    except Exception:  # it need not have an answer once the episode is over
        if not is_final:
            raise
        return None


def _ask_vector(method: Method, is_final: Any) -> Any:
    masks = _ask(method, np.all(is_final))
    return None if masks is None else list(map(Chained, by_env(masks)))


def _ask_workers(env: Any, is_final: np.ndarray) -> list[Chained]:
    """Only those whose episode goes on are asked, since an error would end a worker."""
    if not is_final.any():
        return list(map(Chained, env.call(METHOD)))
    masks = [Chained(None)] * len(is_final)
    for env_index in np.flatnonzero(~is_final):
        env.parent_pipes[env_index].send(("_call", (METHOD, (), {})))
        mask, has_answered = env.parent_pipes[env_index].recv()
        if not has_answered:
            raise InputError(
                f"{METHOD}() failed in worker {env_index}: {env.error_queue.get()[2]!r}."
            )
        masks[env_index] = Chained(mask)
    return masks


def find_mask(observation: Any, info: Any, method: Method | None, is_final: bool) -> Any:
    for place in (info, observation):
        if isinstance(place, Mapping) and place.get(KEY) is not None:
            return place[KEY]
    return method(is_final) if method else None


def find_masks(
    observations: batches.Batch, infos: Any, method: Method | None, is_final: Any
) -> Any:
    """`find_mask` for each copy of a vector environment, or None if no copy has one."""
    if (found := info_entries(infos, KEY)) is not None:
        return by_env(found)
    if isinstance(observations, batches.Nested) and isinstance(observations.entries, dict):
        found = observations.entries.get(KEY)
    return method(is_final) if found is None and method else found


def info_entries(infos: Any, key: str) -> Any:
    """Each copy's `info[key]`, with None where it has none; or just None if no copy has one."""
    if isinstance(infos, list | np.ndarray):
        found = [(info or {}).get(key) for info in infos]
        return found if any(x is not None for x in found) else None
    if not infos or key not in infos:
        return None
    found, has_it = infos[key], infos.get(f"_{key}")
    if has_it is None or all(has_it) or (isinstance(found, dict) and key != KEY):
        return found
    return [x if has else None for x, has in zip(by_env(found), has_it, strict=True)]


def by_env(stacked: Any) -> Any:
    """A vector environment gives a dict or a tuple of batches, for a batch of dicts or tuples."""
    if isinstance(stacked, dict):
        keys = [key for key in stacked if key not in {f"_{x}" for x in stacked}]
        return batches.Nested({key: by_env(stacked[key]) for key in keys})
    return batches.Nested(tuple(map(by_env, stacked))) if isinstance(stacked, tuple) else stacked
