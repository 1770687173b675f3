"""A torch module as a policy. It gives action values, whole or by entry, or else the actions."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.utils import _pytree as pytree

from olq_torch.agents.rule import takes
from olq_torch.core.errors import DivergenceError, InputError, brief
from olq_torch.envs import batches
from olq_torch.envs.batches import Batch
from olq_torch.envs.masks import Mask, allowed_by, is_joint
from olq_torch.envs.spaces import (
    Space,
    can_be_masked,
    is_bounded,
    is_float,
)
from olq_torch.envs.tensors import TensorIndexer


class ModulePolicy:
    def __init__(self, module: nn.Module, observation_space: Space, action_space: Space) -> None:
        self._module, self._space = module, observation_space
        self._action_space = action_space
        # Two levels stand in for a float entry's, which only the module knows.
        self._actions: Any = TensorIndexer(action_space, 2) if is_bounded(action_space) else None
        self._weight = next((x for x in module.parameters() if x.is_floating_point()), None)
        self._in_training = [part for part in module.modules() if part.training]
        self._dtype: torch.dtype | None = None  # for a module that cannot take the space's own
        self._program = _Program(module) if hasattr(module, "range_constraints") else None
        self._takes_mask = takes(module.forward, "mask") and can_be_masked(action_space)

    def __call__(self, observations: Batch, masks: Mask, env_indices: np.ndarray) -> Batch:
        size, allowed = len(env_indices), None if masks is None else torch.tensor(allowed_by(masks))
        # The flags are set directly, since a module from `torch.export` refuses `eval`.
        for part in self._in_training:
            part.__dict__["training"] = False
        try:
            with torch.no_grad():
                output = self._output(observations, allowed)
        finally:
            for part in self._in_training:
                part.__dict__["training"] = True
        if self._are_actions(output, size):
            return batches.from_vector(self._action_space, output, size)
        host = self._actions and self._actions.host
        widths = dict.fromkeys([host.size, sum(host.sizes)] if host and not host.floats else [])
        found = list(output.shape) if isinstance(output, torch.Tensor) else brief(output)
        if found not in (shapes := [[size, width] for width in widths]):
            values = f"action values {' or '.join(map(str, shapes))}, or " * bool(shapes)
            raise InputError(
                f"The module must give {values}an action of {brief(self._action_space)} for each "
                f"observation, as export_policy() does, not {found}."
            )
        values = (output if output.dtype == torch.float64 else output.float()).cpu()
        if values.isnan().any():
            raise DivergenceError("The module's action values hold a NaN.")
        if allowed is None and isinstance(self._action_space, spaces.Discrete):
            return values.numpy().argmax(axis=1) + self._action_space.start  # the quick usual case
        best = self._actions.best(values, allowed, by_entry=values.shape[1] != host.size)
        return batches.from_vector(self._action_space, best, size)

    def _are_actions(self, output: Any, size: int) -> bool:
        space = self._action_space
        if space.shape is None:
            return isinstance(output, dict | tuple | list)
        if not isinstance(output, torch.Tensor) or output.shape != (size, *space.shape):
            return False
        return is_float(space) or not output.is_floating_point()

    def _mask(self, allowed: torch.Tensor | None, size: int) -> torch.Tensor:
        """For a module that takes one: as wide as a program was traced for."""
        host = self._actions.host
        usual = sum(host.mask_sizes) if host.keeps_entry_masks else host.size
        width = self._program.mask_width if self._program else None
        if allowed is None:
            return torch.ones(size, width or usual, dtype=torch.bool)
        if width in (None, allowed.shape[1]):
            return allowed
        is_whole = is_joint(allowed, host)
        return self._actions.entry_masks(allowed) if is_whole else self._actions.joint(allowed)

    def _output(self, observations: Batch, allowed: torch.Tensor | None) -> Any:
        inputs = [self._tensors(self._space, observations)]
        if self._program.mask_width if self._program else self._takes_mask:
            mask = self._mask(allowed, len(observations))
            inputs.append(mask if self._weight is None else mask.to(self._weight.device))
        if self._program:
            return self._program(inputs)
        try:
            return self._module(inputs[0], **{"mask": inputs[1]} if self._takes_mask else {})
        except RuntimeError:
            if self._dtype is not None or self._weight is None:
                raise
            self._dtype = self._weight.dtype
            return self._output(observations, allowed)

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
        takes_mask = len(self._examples) > 1 and self._examples[1] is not None
        self.mask_width = self._examples[1].shape[1] if takes_mask else None
        size = traced[0].shape[0]
        self._least = self._most = size
        if not isinstance(size, int):
            bounds = module.range_constraints[size.node.expr]
            self._least = int(bounds.lower) if bounds.lower > 2 else 1  # torch writes 2 for "any"
            self._most = int(min(bounds.upper, 2**31))

    def __call__(self, inputs: list[Any]) -> Any:
        """`inputs` are the observations, and the mask if the program takes one."""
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
