"""A torch module as a policy. It gives action values [B, A], or the actions themselves."""

import inspect
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.utils import _pytree as pytree

from olq_torch.core.errors import DivergenceError, InputError, brief
from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, allowed_by
from olq_torch.envs.spaces import Space, index_actions


class ModulePolicy:
    def __init__(self, module: nn.Module, observation_space: Space, action_space: Space) -> None:
        self._module, self._space = module, observation_space
        self._actions = index_actions(action_space)
        self._is_plain = isinstance(action_space, spaces.Discrete) and action_space.start == 0
        self._weight = next((x for x in module.parameters() if x.is_floating_point()), None)
        self._in_training = [part for part in module.modules() if part.training]
        self._dtype: torch.dtype | None = None  # for a module that cannot take the space's own
        self._program = _Program(module) if hasattr(module, "range_constraints") else None
        self._takes_mask = "mask" in inspect.signature(module.forward).parameters

    def __call__(self, observations: Batch, masks: Mask, env_indices: np.ndarray) -> Batch:
        shape = len(env_indices), self._actions.size
        allowed = None if masks is None else allowed_by(masks)
        # The flags are set directly, since a module from `torch.export` refuses `eval`.
        for part in self._in_training:
            part.__dict__["training"] = False
        try:
            with torch.no_grad():
                output = self._output(observations, allowed, shape)
        finally:
            for part in self._in_training:
                part.__dict__["training"] = True
        if self._are_actions(output, len(env_indices)):
            return batches.from_vector(self._actions.space, output, len(env_indices))
        if not isinstance(output, torch.Tensor) or output.shape != shape:
            found = list(output.shape) if isinstance(output, torch.Tensor) else brief(output)
            raise InputError(
                f"The module must give action values {list(shape)}, or an action in whole numbers "
                f"for each observation, not {found}."
            )
        scores = (output if output.dtype == torch.float64 else output.float()).cpu().numpy()
        if np.isnan(scores.max()):
            raise DivergenceError("The module's action values hold a NaN.")
        if allowed is not None:
            lowest = np.finfo(scores.dtype).min  # so that an allowed action wins even at −inf
            scores = np.where(allowed, np.maximum(scores, lowest), -np.inf)
        best = scores.argmax(axis=1)
        return best if self._is_plain else self._actions.elements(best)

    def _are_actions(self, output: Any, num_envs: int) -> bool:
        space = self._actions.space
        if space.shape is None:
            return isinstance(output, dict | tuple | list)
        is_whole = isinstance(output, torch.Tensor) and not output.is_floating_point()
        return is_whole and output.shape == (num_envs, *space.shape)

    def _output(self, observations: Batch, allowed: Mask, shape: tuple[int, int]) -> Any:
        inputs = [self._tensors(self._space, observations)]
        if self._program.takes_mask if self._program else self._takes_mask:
            mask = torch.from_numpy(np.ones(shape, np.bool_) if allowed is None else allowed)
            inputs.append(mask if self._weight is None else mask.to(self._weight.device))
        if self._program:
            return self._program(inputs, self._actions.sizes)
        try:
            return self._module(inputs[0], **{"mask": inputs[1]} if self._takes_mask else {})
        except RuntimeError:
            if self._dtype is not None or self._weight is None:
                raise
            self._dtype = self._weight.dtype
            return self._output(observations, allowed, shape)

    def _tensors(self, space: Any, batch: Batch) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: self._tensors(space[key], batches.entry(batch, key)) for key in space}
        if isinstance(space, spaces.Tuple):
            return tuple(self._tensors(x, batches.entry(batch, i)) for i, x in enumerate(space))
        if not isinstance(space, batches.ARRAY_SPACES):
            return list(batch)
        tensor = torch.from_numpy(np.asarray(batch, space.dtype))
        return tensor if self._weight is None else tensor.to(self._weight.device, self._dtype)


class _Program:
    """A module from `torch.export` takes only the dtypes and batch sizes that it was traced for."""

    def __init__(self, module: Any) -> None:
        self._module = module
        traced = [node.meta.get("val") for node in module.graph.nodes if node.op == "placeholder"]
        self._by_place, self._by_name = pytree.tree_unflatten(traced, module._in_spec)
        self._examples = [*self._by_place, *self._by_name.values()]
        self.takes_mask = len(self._examples) > 1 and self._examples[1] is not None
        size = traced[0].shape[0]
        self._least = self._most = size
        if not isinstance(size, int):
            bounds = module.range_constraints[size.node.expr]
            self._least = int(bounds.lower) if bounds.lower > 2 else 1  # torch writes 2 for "any"
            self._most = int(min(bounds.upper, 2**31))

    def __call__(self, inputs: list[Any], entry_sizes: tuple[int, ...]) -> Any:
        """`inputs` are the observations, and the mask [B, A] if the program takes one."""
        if self.takes_mask and self._examples[1].shape[1] != inputs[1].shape[1]:
            joint = inputs[1].reshape(-1, *entry_sizes)  # it takes the entries' masks end to end
            entries = (joint.movedim(i, 1)[..., None].flatten(2) for i in range(1, joint.ndim))
            inputs = [inputs[0], torch.cat([entry.any(2) for entry in entries], 1)]
        size = len(pytree.tree_leaves(inputs)[0])
        if self._least <= size <= self._most:
            return self._call(inputs, slice(None))
        # Call it on pieces, and fill up a short one by repeating the last row.
        rows = torch.arange(
            -(-size // self._most) * self._most if size > self._most else self._least
        )
        pieces = [self._call(inputs, part) for part in rows.clamp(max=size - 1).split(self._most)]
        return pytree.tree_map(lambda *parts: torch.cat(parts)[:size], *pieces)

    def _call(self, inputs: list[Any], rows: Any) -> Any:
        given = [*inputs, *self._examples[len(inputs) :]]
        values = [_like(example, x, rows) for example, x in zip(self._examples, given, strict=True)]
        places = len(self._by_place)
        named = dict(zip(self._by_name, values[places:], strict=True))
        return self._module(*values[:places], **named)


def _like(example: Any, value: Any, rows: Any) -> Any:
    if isinstance(example, dict):
        return {key: _like(part, value[key], rows) for key, part in example.items()}
    if isinstance(example, tuple | list):
        return type(example)(_like(*pair, rows) for pair in zip(example, value, strict=True))
    if isinstance(example, torch.Tensor):
        return value[rows].to(example.device, example.dtype)
    return example
