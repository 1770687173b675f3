"""The task that an agent has learned on, and how another one differs from it."""

import functools
import json
import math
import zlib
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from olq_torch.core.errors import InputError, brief
from olq_torch.envs.spaces import Indexer, Space, digit_ranges, is_finite, leaves
from olq_torch.envs.task import Task
from olq_torch.mdp.model import FiniteMDP

_MISLEADS = "What it learned there can mislead it for long, so a new agent may do better."
_CATEGORIES = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Tuple


class Background(NamedTuple):
    """A field is None or empty where the task did not tell."""

    state_names: list[str] | None
    action_names: list[str] | None
    model: int | None  # a checksum
    origin: str
    time_limit: int | None
    has_masks: bool

    @classmethod
    def of(cls, task: Task) -> Self:
        model = task.model
        lacks_actions = model is not None and model.stand_in is not None
        return cls(
            state_names=list(map(str, model.state_names)) if model and model.state_names else None,
            action_names=(
                list(map(str, model.action_names)) if model and model.action_names else None
            ),
            model=_checksum(model) if model else None,
            origin=task.origin,
            time_limit=task.limit_in_force and int(task.limit_in_force),
            has_masks=task.obeys_masks and (task.gives_masks or lacks_actions),
        )

    def to_text(self) -> str:
        """One string, since torch would take seconds to load a long list of names."""
        return json.dumps(self._asdict())

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls(**json.loads(text))

    def check_names(self, model: FiniteMDP | None) -> None:
        """An agent knows states and actions by number, so each name must have kept its own."""
        if model:
            _check_order("state", self.state_names, model.state_names)
            _check_order("action", self.action_names, model.action_names)

    def has_other_model(self, model: FiniteMDP | None) -> bool:
        return model is not None and self.model not in (None, _checksum(model))

    def differences(self, new: Self) -> list[str]:
        notes = []
        if self.model is not None and new.model is not None:
            if self.model != new.model:
                notes.append(f"The model has changed since the agent last learned. {_MISLEADS}")
        elif self.origin and new.origin and self.origin != new.origin:
            notes.append(f"The agent last learned on {self.origin}, not {new.origin}. {_MISLEADS}")
        if self.time_limit != new.time_limit:
            before, now = (f"{x.time_limit:,}" if x.time_limit else "none" for x in (self, new))
            notes.append(f"The time limit was {before} when the agent last learned, and is {now}.")
        if self.has_masks and not new.has_masks and new.model is None:
            notes.append(
                "The agent learned with masks, and this run gives it none. In states that it "
                "remembers, it keeps to the actions that they allowed."
            )
        return notes


def check_spaces(made_for: tuple[Space, Space], task: Task) -> list[str]:
    """Refuses spaces that the agent would misread, and has a note for those that only differ."""
    if task.spaces is None:
        return []
    (observations, actions), (met, offered) = made_for, task.spaces
    if actions != offered and not (
        _numbering(actions) and _numbering(actions) == _numbering(offered)
    ):
        raise _other_spaces("actions", actions, offered)
    if observations == met:
        return []
    is_listed = task.model and is_finite(observations)
    if not _can_read(observations, met) or (
        is_listed and Indexer(observations).size != Indexer(met).size
    ):
        raise _other_spaces("observations", observations, met)
    if _readable_leaves(observations) == _readable_leaves(met):
        return []
    return [f"The agent was made for the observations {brief(observations)}, not {brief(met)}."]


def _other_spaces(kind: str, own: Space, met: Space) -> InputError:
    return InputError(
        f"This agent was made for other spaces: its {kind} are {brief(own)}, and the "
        f"environment's are {brief(met)}."
    )


def _numbering(space: Space) -> list[range] | None:
    if not is_finite(space):
        return None
    return [digit for leaf in leaves(space) for digit in digit_ranges(leaf)]


def _readable_leaves(space: Space) -> list[Space]:
    """A saved agent does not keep the details of others, such as a Text."""
    return [leaf for leaf in leaves(space) if leaf.shape is not None]


def _can_read(own: Any, met: Any) -> bool:
    """Other bounds of a Box will do, and so will fewer categories, or more entries of a Dict."""
    if isinstance(own, spaces.Dict):
        has_keys = isinstance(met, spaces.Dict) and own.keys() <= met.keys()
        return has_keys and all(_can_read(own[key], met[key]) for key in own)
    if isinstance(own, spaces.Tuple) and isinstance(met, spaces.Tuple):
        return len(own) <= len(met) and all(map(_can_read, own, met))
    ours, theirs = (isinstance(x, _CATEGORIES) and _numbering(x) for x in (own, met))
    if ours and theirs:
        pairs = zip(ours, theirs, strict=False)
        return len(ours) == len(theirs) and all(y[0] in x and y[-1] in x for x, y in pairs)
    if own.shape is None or met.shape is None:
        return own.shape is None or not isinstance(met, spaces.Dict)
    return math.prod(own.shape) == math.prod(met.shape)


def _check_order(kind: str, before: list[str] | None, now: Any) -> None:
    if not before or not now or before == list(now):
        return
    places = {name: place for place, name in enumerate(before)}
    for place, name in enumerate(map(str, now)):
        if places.get(name, place) != place and before[place : place + 1] != [name]:
            raise InputError(
                f"The agent learned with the {kind}s in another order: {brief(name)} was number "
                f"{places[name]}, and is now number {place}. A table numbers them as they first "
                "appear, so keep its rows in the earlier order, or make a new agent."
            )


@functools.lru_cache(maxsize=2)
def _checksum(model: FiniteMDP) -> int:
    """In single precision, so that rounding seldom counts as a change."""
    columns = model.offsets, model.next_state, model.terminal, model.probability, model.start
    checksum = zlib.crc32(model.reward_noise.encode())
    for column in (*columns, np.arcsinh(model.reward)):  # a reward may be beyond that range
        checksum = zlib.crc32(column.astype("<f4").tobytes(), checksum)
    return checksum
