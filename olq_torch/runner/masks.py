"""Which actions a state has, in a real environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, allowed_by, read_mask, read_masks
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

    def read(self, observation: Any, info: Any, is_final: bool = False) -> Mask:
        """`is_final`: the episode is over, so the state may have no action at all."""
        offered = info.get("action_mask") if isinstance(info, Mapping) else None
        self.was_offered |= offered is not None
        if self._obeys and offered is not None:
            return read_mask(offered, self._actions.size, may_be_empty=is_final)
        if self._model:
            return self._model.available[self._states.index(observation)].copy()
        return None

    def read_lanes(self, observations: Batch, infos: Any, is_final: Any = False) -> Mask:
        """`read` for a vector environment. `is_final` is one flag, or one for each lane."""
        offered = lane_entries(infos, "action_mask")
        self.was_offered |= offered is not None
        masks = read_masks(offered, self._actions.size, is_final) if self._obeys else None
        if not self._model:
            return masks
        known = self._model.available[self._states.indices(observations)]
        return known if masks is None else np.where(masks.any(axis=1, keepdims=True), masks, known)

    def playable(self, observations: Batch, actions: Batch, masks: Mask) -> Batch:
        """`actions`, with a stand-in for each that its state lacks."""
        if masks is None:
            return actions
        numbers = self._actions.indices(actions)
        lacking = np.flatnonzero(~allowed_by(masks)[np.arange(len(numbers)), numbers])
        if not len(lacking):
            return actions
        self.stood_in, numbers, masks = True, numbers[lacking], masks[lacking]
        if self._model and self._model.stand_in is not None:
            states = self._states.indices(batches.select(observations, lacking))
            numbers = self._model.stand_in[states, numbers]
        numbers = np.where(masks[np.arange(len(masks)), numbers], numbers, masks.argmax(axis=1))
        return batches.replace(actions, lacking, self._actions.elements(numbers))


def lane_entries(infos: Any, key: str) -> Any:
    """Each lane's `info[key]`, with None where it has none; or just None if no lane has one."""
    if isinstance(infos, list):
        found = [(info or {}).get(key) for info in infos]
        return found if any(x is not None for x in found) else None
    if not infos or key not in infos:
        return None
    found, has_it = infos[key], infos.get(f"_{key}")
    if has_it is None or isinstance(found, dict) or all(has_it):
        return found
    return [x if has else None for x, has in zip(found, has_it, strict=True)]


def mask_notes(task: Task, was_offered: bool, stood_in: bool) -> list[str]:
    was_offered |= task.offers_masks
    lacks_actions = task.model is not None and task.model.stand_in is not None
    notes = [STAND_IN_NOTE] if stood_in else []
    if was_offered != task.obeys_masks and not lacks_actions:
        notes.append(IGNORED_NOTE if was_offered else ABSENT_NOTE)
    return notes
