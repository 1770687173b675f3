"""Which actions a state has, in a real environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from olq_torch.envs import layers
from olq_torch.envs.batches import Batch
from olq_torch.envs.mask_sources import find_mask, find_masks, mask_method
from olq_torch.envs.masks import Mask, first_allowed, joint_masks, read_mask, read_masks
from olq_torch.envs.spaces import Indexer, index_any_actions
from olq_torch.envs.task import Task

IGNORED_NOTE = (
    "The environment offers masks, which this run was set to ignore. The default, "
    "action_mask = true, obeys them."
)
STAND_IN_NOTE = (
    "The agent asked for actions that a state lacks, and the state's first action was played "
    "instead. An agent can avoid that by taking a `mask`."
)


class Masks:
    """From the environment where the run obeys it, and else from a model with missing actions."""

    def __init__(self, task: Task, envs: Sequence[Any]) -> None:
        """`envs` are single environments, or one vector environment."""
        observation_space, action_space = layers.single_spaces(envs[0])
        self._obeys, self._is_joint = task.obeys_masks, task.model is not None
        self._model = task.model if task.model and task.model.stand_in is not None else None
        if self._model:
            self._states = Indexer(observation_space)
        self.actions: Any = index_any_actions(action_space)
        methods = list(map(mask_method, envs))
        self._methods = methods if self._obeys else [None] * len(envs)
        self.saw_masks, self.stood_in = any(methods), False

    def read(self, observation: Any, info: Any, is_final: bool = False, env_index: int = 0) -> Mask:
        """`is_final`: the episode is over, so the state may have no action at all."""
        offered = find_mask(observation, info, self._methods[env_index], is_final)
        self.saw_masks |= offered is not None
        if self._obeys and offered is not None:
            return self._in_form(read_mask(offered, self.actions, may_be_empty=is_final))
        if self._model:
            return self._model.available[self._states.index(observation)].copy()
        return None

    def read_vector(
        self, observations: Batch, infos: Any, is_final: Any = False, is_past: bool = False
    ) -> Mask:
        """`read` for a vector environment. `is_final` is one flag, or one for each copy.

        `is_past`: the environment has moved on, so that its method would tell of other states.
        """
        method = None if is_past else self._methods[0]
        offered = find_masks(observations, infos, method, is_final)
        self.saw_masks |= offered is not None
        masks = self._in_form(read_masks(offered, self.actions, is_final)) if self._obeys else None
        if not self._model:
            return masks
        known = self._model.available[self._states.indices(observations)]
        return known if masks is None else np.where(masks.any(axis=1, keepdims=True), masks, known)

    def playable(self, observations: Batch, actions: Batch, masks: Mask) -> Batch:
        """`actions`, with a stand-in for each that its state lacks."""
        if masks is None or (played := first_allowed(actions, masks, self.actions)) is actions:
            return actions
        self.stood_in = True
        if self._model and self._model.stand_in is not None:  # a model names its own stand-ins
            pairs = self._states.indices(observations), self.actions.indices(actions)
            named = self.actions.elements(self._model.stand_in[pairs])
            played = first_allowed(named, masks, self.actions)
        return played

    def _in_form(self, masks: Mask) -> Mask:
        """Beside a model they are joint, as the model's own are."""
        return joint_masks(masks, self.actions) if self._is_joint else masks


def mask_notes(task: Task, saw_masks: bool, stood_in: bool) -> list[str]:
    saw_masks |= task.gives_masks
    lacks_actions = task.model is not None and task.model.stand_in is not None
    notes = [STAND_IN_NOTE] if stood_in else []
    if saw_masks and not task.obeys_masks and not lacks_actions:
        notes.append(IGNORED_NOTE)
    return notes
