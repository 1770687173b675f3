"""Where environments offer their masks: in `info`, in the observation, or through a method."""

from collections.abc import Callable, Mapping
from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from olq_torch.envs import batches, layers
from olq_torch.envs.masks import Chained

KEY, METHOD = "action_mask", "action_masks"
Method = Callable[[], Any]


def own_mask_method(env: Any) -> Method | None:
    """`action_masks` of the outermost layer that has it."""
    methods = (getattr(layer, METHOD, None) for layer in layers.layers(env))
    return next(filter(callable, methods), None)


def mask_method(env: Any) -> Method | None:
    """What gives the mask of `env`, or for a vector environment a mask for each lane."""
    base = layers.layers(env)[-1]
    if method := own_mask_method(env):
        if isinstance(env, VectorEnv):
            return lambda: list(map(Chained, by_lane(method())))
        return lambda: Chained(method())
    has_members = isinstance(base, SyncVectorEnv | AsyncVectorEnv)
    if has_members and all(base.call("has_wrapper_attr", METHOD)):
        return lambda: list(map(Chained, base.call(METHOD)))
    return None


def offered_mask(observation: Any, info: Any, method: Method | None) -> Any:
    for place in (info, observation):
        if isinstance(place, Mapping) and place.get(KEY) is not None:
            return place[KEY]
    return method() if method else None


def offered_masks(observations: batches.Batch, infos: Any, method: Method | None) -> Any:
    """`offered_mask` for each lane of a vector environment, or None if no lane has one."""
    if (found := lane_entries(infos, KEY)) is not None:
        return by_lane(found)
    if isinstance(observations, batches.Nested) and isinstance(observations.entries, dict):
        found = observations.entries.get(KEY)
    return method() if found is None and method else found


def lane_entries(infos: Any, key: str) -> Any:
    """Each lane's `info[key]`, with None where it has none; or just None if no lane has one."""
    if isinstance(infos, list):
        found = [(info or {}).get(key) for info in infos]
        return found if any(x is not None for x in found) else None
    if not infos or key not in infos:
        return None
    found, has_it = infos[key], infos.get(f"_{key}")
    if has_it is None or all(has_it) or (isinstance(found, dict) and key != KEY):
        return found
    return [x if has else None for x, has in zip(by_lane(found), has_it, strict=True)]


def by_lane(stacked: Any) -> Any:
    """A vector environment gives a dict or a tuple of batches, for a batch of dicts or tuples."""
    if isinstance(stacked, dict):
        keys = [key for key in stacked if key not in {f"_{x}" for x in stacked}]
        return batches.Nested({key: by_lane(stacked[key]) for key in keys})
    return batches.Nested(tuple(map(by_lane, stacked))) if isinstance(stacked, tuple) else stacked
