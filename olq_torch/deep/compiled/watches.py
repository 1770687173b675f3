"""Noticing that a user has swapped a layer or a tensor, or added a hook, since the last step.

This runs at each step, so the loops are left to `map` and to comparing lists.
"""

from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import nn
from torch.nn.modules import module as all_modules
from torch.utils.hooks import RemovableHandle

HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
GLOBAL_HOOKS = [getattr(all_modules, f"_global{name}") for name in HOOKS]
PLAIN_ADAM = {"betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0, "amsgrad": 0, "maximize": 0}
_TRAINING_FLAGS = attrgetter("requires_grad", "_backward_hooks")


def step_hooks(optimizer: Any) -> list[Any]:
    return [optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks]


class Watch:
    def __init__(self, hooks: list[Any], tables: list[Any]) -> None:
        self._hooks, self._hook_copies = hooks, list(map(dict, hooks))
        self._tables, self._copies = tables, list(map(dict, tables))
        self._first, self._next_hook = self._look(), None if any(hooks) else RemovableHandle.next_id

    def is_calm(self) -> bool:
        if self._next_hook != RemovableHandle.next_id:  # torch numbers all the hooks that are added
            if self._hooks != self._hook_copies:
                return False
            self._next_hook = None if any(self._hooks) else RemovableHandle.next_id
        return self._tables == self._copies and self._look() == self._first

    def _look(self) -> list[Any]:
        raise NotImplementedError


class ModuleWatch(Watch):
    """What decides a module's output."""

    def __init__(self, module: nn.Module) -> None:
        modules = list(module.modules())
        self._parameter_views = [m._parameters.values() for m in modules if m._parameters]
        self._tensors: list[torch.Tensor] = list(module.parameters())
        self._namespaces = list(map(vars, modules))
        hooks = [getattr(m, name) for m in modules for name in HOOKS]
        super().__init__(hooks + GLOBAL_HOOKS, [m._modules for m in modules])

    def _look(self) -> list[Any]:
        return [
            *map(id, chain(*self._parameter_views)),
            *map(torch.Tensor.data_ptr, self._tensors),
            *map(len, self._namespaces),
        ]


class TrainingWatch(Watch):
    """What decides how its weights are stepped."""

    def __init__(self, network: nn.Module, optimizer: Any) -> None:
        self._trained, self._optimizer = list(network.parameters()), optimizer
        super().__init__(step_hooks(optimizer), [])

    def _look(self) -> list[Any]:
        optimizer = self._optimizer
        seen = [len(vars(optimizer)), *map(_TRAINING_FLAGS, self._trained)]
        for group in optimizer.param_groups:
            seen += [*map(group.get, PLAIN_ADAM), len(group["params"])]
        return seen + [id(state.get("exp_avg")) for state in optimizer.state.values()]
