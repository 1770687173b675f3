"""Which actions a state has, in a real environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from olq_torch.envs.rules import read_mask
from olq_torch.envs.spaces import Indexer, Space, index_actions
from olq_torch.envs.task import Task

IGNORED_NOTE = (
    'The environment gives info["action_mask"], which this run ignored. '
    "Set action_mask = true to obey it."
)
ABSENT_NOTE = 'action_mask is set, but the environment never gave info["action_mask"].'
STAND_IN_NOTE = (
    "The agent asked for actions that a state lacks, and the state's first action was played "
    "instead. An agent can avoid that by taking a `mask`."
)


class Masks:
    """From `info` where the run obeys that, and else from a model with missing actions."""

    def __init__(self, task: Task, observation_space: Space, action_space: Space) -> None:
        self._obeys = task.obeys_masks
        self._model = task.model if task.model and task.model.stand_in is not None else None
        if self._model:
            self._states = Indexer(observation_space)
        if self._model or self._obeys:
            self._actions = index_actions(action_space)
        self.was_offered = self.stood_in = False

    def read(self, observation: Any, info: Any, is_final: bool = False) -> np.ndarray | None:
        """`is_final`: the episode is over, so the state may have no action at all."""
        offered = info.get("action_mask") if isinstance(info, Mapping) else None
        self.was_offered |= offered is not None
        if self._obeys and offered is not None:
            return read_mask(offered, self._actions.size, may_be_empty=is_final)
        if self._model:
            return self._model.available[self._states.index(observation)].copy()
        return None

    def playable(self, observation: Any, action: Any, mask: np.ndarray | None) -> Any:
        """`action`, or its stand-in if the state lacks it."""
        if mask is None or mask[a := self._actions.index(action)]:
            return action
        self.stood_in = True
        if self._model and self._model.stand_in is not None:
            a = int(self._model.stand_in[self._states.index(observation), a])
        return self._actions.element(a if mask[a] else int(mask.argmax()))


def mask_notes(task: Task, was_offered: bool, stood_in: bool) -> list[str]:
    was_offered |= task.offers_masks
    lacks_actions = task.model is not None and task.model.stand_in is not None
    notes = [STAND_IN_NOTE] if stood_in else []
    if was_offered != task.obeys_masks and not lacks_actions:
        notes.append(IGNORED_NOTE if was_offered else ABSENT_NOTE)
    return notes
