"""What the twin cannot honour, and noticing that a user has changed a part since the last step.

The watches run at each step, so their loops are left to `map` and to comparing lists.
"""

from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import nn
from torch.nn.modules import module as all_modules
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils.hooks import RemovableHandle

from olq_torch.deep.advantage import SharedAdvantage
from olq_torch.deep.network import QNetwork, has_plain_heads, head_parameters
from olq_torch.deep.target import FrozenValue

HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
GLOBAL_HOOKS = [getattr(all_modules, f"_global{name}") for name in HOOKS]
PLAIN_ADAM = {"betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0, "amsgrad": 0, "maximize": 0}
_GRADIENT_HOOKS = attrgetter("_backward_hooks", "_post_accumulate_grad_hooks")
_IS_TRAINED = attrgetter("requires_grad")


def obstacle(network: Any, target: Any, optimizer: Any) -> str:
    """Why the twin cannot stand in for torch with these parts, or nothing."""
    if type(network).forward is not QNetwork.forward:
        return "the network has a `forward` of its own"
    if type(target) is not FrozenValue:
        return "the target is your own"
    parameters, group = list(network.parameters()), optimizer.param_groups[0]
    if not all(p.is_cpu and p.dtype == torch.float32 and p.is_contiguous() for p in parameters):
        return "the network is not on the CPU in contiguous float32"
    if has_plain_heads(network) and not all(map(_IS_TRAINED, (network.weight, network.bias))):
        return "the heads are frozen"
    if isinstance(network, SharedAdvantage) and len(head_parameters(network)) != 4:
        return "some of the heads' weights are frozen"
    is_plain_adam = (
        type(optimizer) is torch.optim.Adam
        and "step" not in vars(optimizer)
        and all(group[name] == value for name, value in PLAIN_ADAM.items())
        and [list(map(id, g["params"])) for g in optimizer.param_groups] == [[*map(id, parameters)]]
    )
    if not is_plain_adam:
        return "the optimiser is not plain Adam on all of the network"
    if any(map(is_altered, (network, target, target.network))) or any(GLOBAL_HOOKS):
        return "the network or the target has a hook, or a replaced `forward`"
    if any(_training_hooks(parameters, optimizer)):
        return "the optimiser or a gradient has a hook"
    return ""


def is_altered(module: nn.Module) -> bool:
    return "forward" in vars(module) or any(getattr(module, name) for name in HOOKS)


def _tables(module: nn.Module) -> tuple[Any, ...]:
    return module._parameters, module._buffers, module._modules


def _training_hooks(parameters: list[Any], optimizer: Any) -> list[Any]:
    own = optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks
    everywhere = _global_optimizer_pre_hooks, _global_optimizer_post_hooks
    return [*own, *everywhere, *chain(*map(_GRADIENT_HOOKS, parameters))]


class Watch:
    def __init__(self) -> None:
        self._first, self._hook_counts = self._look(), self._count_hooks()
        self._next_hook = RemovableHandle.next_id

    def is_calm(self) -> bool:
        # Torch numbers all the hooks that are added, but one can be removed unseen.
        if self._next_hook != RemovableHandle.next_id or any(self._hook_counts):
            if self._count_hooks() != self._hook_counts:
                return False
            self._next_hook = RemovableHandle.next_id
        return self._look() == self._first

    def _count_hooks(self) -> list[int]:
        counts = [len(hooks or ()) for hooks in self._hooks()]
        return counts if any(counts) else []

    def _hooks(self) -> list[Any]:
        raise NotImplementedError

    def _look(self) -> list[Any]:
        raise NotImplementedError


class ModuleWatch(Watch):
    """What decides a module's output."""

    def __init__(self, module: nn.Module) -> None:
        self._modules = list(module.modules())
        tables = [table for m in self._modules for table in _tables(m) if table]
        self._members = [table.values() for table in tables]
        self._tensors: list[Any] = list(module.parameters())
        self._namespaces = list(map(vars, self._modules))
        super().__init__()

    def _hooks(self) -> list[Any]:
        return [getattr(m, name) for m in self._modules for name in HOOKS] + GLOBAL_HOOKS

    def _look(self) -> list[Any]:
        return [
            *map(id, chain(*self._members)),
            *map(torch.Tensor.data_ptr, self._tensors),
            *map(len, self._namespaces),
        ]


class TrainingWatch(Watch):
    """What decides how its weights are stepped."""

    def __init__(self, network: nn.Module, optimizer: Any) -> None:
        self._parameters, self._optimizer = list(network.parameters()), optimizer
        self._states = [list(state.values()) for state in optimizer.state.values()]  # so ids stay
        super().__init__()

    def _hooks(self) -> list[Any]:
        return _training_hooks(self._parameters, self._optimizer)

    def _look(self) -> list[Any]:
        optimizer = self._optimizer
        seen = [len(vars(optimizer)), *map(_IS_TRAINED, self._parameters)]
        for group in optimizer.param_groups:
            seen += [*map(group.get, PLAIN_ADAM), len(group["params"])]
        return [*seen, *map(id, chain(*map(dict.values, optimizer.state.values())))]
