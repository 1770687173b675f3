"""An agent, a torch module or a function of one observation, as a policy over a round of lanes."""

import functools
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from olq_torch.agents.rule import Rule
from olq_torch.core.errors import DivergenceError, InputError, brief
from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, allowed_by, split_masks
from olq_torch.envs.spaces import Space, index_actions
from olq_torch.runner.player import Player
from olq_torch.runner.sources import Policy


def is_agent(policy: Any) -> bool:
    return all(callable(getattr(policy, name, None)) for name in ("act", "update"))


def as_policy(policy: Any, observation_space: Space, action_space: Space) -> Policy:
    if is_agent(policy):
        if getattr(policy, "action_space", None) not in (None, action_space):
            raise InputError("The agent was made for other actions than this environment's.")
        return functools.partial(Player(policy).act, greedy=True)
    if isinstance(policy, torch.export.ExportedProgram):
        policy = policy.module()
    if isinstance(policy, nn.Module):
        return ModulePolicy(policy, observation_space, action_space)
    if not callable(policy) and not (isinstance(policy, str) and ":" in policy):
        raise InputError(
            "A policy is an agent, an exported module or a function of one observation, "
            f"not {brief(policy)}."
        )
    rule = Rule(policy, action_space)

    def follow_rule(observations: Batch, masks: Mask, lanes: np.ndarray) -> Batch:
        return list(map(rule, batches.listed(observations), split_masks(masks, len(lanes))))

    return follow_rule


class ModulePolicy:
    """The best allowed action, by a module from raw observations [B, …] to values [B, A]."""

    def __init__(self, module: nn.Module, observation_space: Space, action_space: Space) -> None:
        self._module, self._space = module, observation_space
        self._actions = index_actions(action_space)
        self._is_plain = isinstance(action_space, spaces.Discrete) and action_space.start == 0
        self._weight = next((x for x in module.parameters() if x.is_floating_point()), None)
        self._in_training = [part for part in module.modules() if part.training]
        self._dtype: torch.dtype | None = None  # for a module that cannot take the space's own

    def __call__(self, observations: Batch, masks: Mask, lanes: np.ndarray) -> Batch:
        values, shape = self._values(observations), (len(lanes), self._actions.size)
        if not isinstance(values, torch.Tensor) or values.shape != shape:
            found = list(values.shape) if isinstance(values, torch.Tensor) else brief(values)
            raise InputError(f"The module must give action values {list(shape)}, not {found}.")
        scores = (values if values.dtype == torch.float64 else values.float()).cpu().numpy()
        if np.isnan(scores.max()):
            raise DivergenceError("The module's action values hold a NaN.")
        if masks is not None:
            lowest = np.finfo(scores.dtype).min  # so that an allowed action wins even at −inf
            scores = np.where(allowed_by(masks), np.maximum(scores, lowest), -np.inf)
        best = scores.argmax(axis=1)
        return best if self._is_plain else self._actions.elements(best)

    def _values(self, observations: Batch) -> Any:
        # The flags are set directly, since a module from `torch.export` refuses `eval`.
        for part in self._in_training:
            part.__dict__["training"] = False
        try:
            with torch.no_grad():
                return self._module(self._tensors(self._space, observations))
        except RuntimeError:
            if self._dtype is not None or self._weight is None:
                raise
            self._dtype = self._weight.dtype
            return self._values(observations)
        finally:
            for part in self._in_training:
                part.__dict__["training"] = True

    def _tensors(self, space: Any, batch: Batch) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: self._tensors(space[key], batches.entry(batch, key)) for key in space}
        if isinstance(space, spaces.Tuple):
            return tuple(self._tensors(x, batches.entry(batch, i)) for i, x in enumerate(space))
        if not isinstance(space, batches.ARRAY_SPACES):
            return list(batch)
        tensor = torch.from_numpy(np.asarray(batch, space.dtype))
        return tensor if self._weight is None else tensor.to(self._weight.device, self._dtype)
