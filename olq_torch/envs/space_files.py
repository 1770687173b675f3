"""Gymnasium spaces as plain data, so that a saved agent needs no environment to be loaded."""

from typing import Any

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError
from olq_torch.envs.spaces import Space


def describe_space(space: Space) -> dict[str, Any]:
    """Plain values and NumPy arrays."""
    if isinstance(space, spaces.Discrete):
        return {"kind": "Discrete", "n": int(space.n), "start": int(space.start)}
    if isinstance(space, spaces.Box):
        low, high = (
            x.flat[0] if x.size and (x == x.flat[0]).all() else x for x in (space.low, space.high)
        )
        return {
            "kind": "Box",
            "low": low,
            "high": high,
            "shape": space.shape,
            "dtype": low.dtype.str,
        }
    if isinstance(space, spaces.MultiDiscrete):
        return {"kind": "MultiDiscrete", "nvec": space.nvec, "start": space.start}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "n": space.n}
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [describe_space(part) for part in space]}
    if isinstance(space, spaces.Dict):
        return {"kind": "Dict", "parts": {key: describe_space(x) for key, x in space.items()}}
    return {"kind": "Text"}  # or anything else that no agent reads, such as a mission


def build_space(description: dict[str, Any]) -> Space:
    match description:
        case {"kind": "Discrete", "n": n, "start": start}:
            return spaces.Discrete(n, start=start)
        case {"kind": "Box", "low": low, "high": high, "shape": shape, "dtype": dtype}:
            low, high = np.full(shape, low, dtype), np.full(shape, high, dtype)
            return spaces.Box(low, high, shape=shape, dtype=np.dtype(dtype).type)
        case {"kind": "MultiDiscrete", "nvec": sizes, "start": start}:
            return spaces.MultiDiscrete(sizes, dtype=sizes.dtype, start=start)
        case {"kind": "MultiBinary", "n": n}:
            return spaces.MultiBinary(n)
        case {"kind": "Tuple", "parts": parts}:
            return spaces.Tuple(map(build_space, parts))
        case {"kind": "Dict", "parts": parts}:  # given as pairs, the keys keep their order
            return spaces.Dict([(key, build_space(part)) for key, part in parts.items()])
        case {"kind": "Text"}:
            return spaces.Text(2**16)
    raise InputError(f"Unknown kind of space: {description.get('kind')}.")
