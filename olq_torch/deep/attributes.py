"""Saving what a user's part adds to the class that it extends, so that resuming stays exact."""

import contextlib
import copy
from collections.abc import Collection
from typing import Any

from torch import Tensor, nn

from olq_torch.envs.snapshot import freeze, thaw

OWN_BY_MODULE = frozenset(vars(nn.Module()))


def save_attributes(part: object, skip: Collection[str]) -> dict[str, Any]:
    """Those attributes of `part` that are plain data, or have a `state_dict`."""
    saved = {}
    for name, value in vars(part).items():
        if name in skip:
            continue
        if hasattr(value, "state_dict"):
            saved[name] = ["state", copy.deepcopy(value.state_dict())]
        else:
            with contextlib.suppress(TypeError):  # such as a function, which a new part has too
                saved[name] = ["data", copy.deepcopy(freeze(_detached(value)))]
    return saved


def load_attributes(part: object, saved: dict[str, Any]) -> None:
    for name, (kind, content) in copy.deepcopy(saved).items():
        present = getattr(part, name, None)
        if kind == "state":
            getattr(part, name).load_state_dict(content)
        elif isinstance(present, Tensor) and isinstance(content, Tensor):
            setattr(part, name, content.to(present.device))
        else:
            setattr(part, name, thaw(content))


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value
