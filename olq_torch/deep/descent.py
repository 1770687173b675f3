"""The optimiser's step. Plain Adam's is part of the update's graph, and any other runs after it."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from olq_torch.deep.compiling import mark_static

SETTINGS = ("amsgrad", "betas", "eps", "maximize", "weight_decay", "decoupled_weight_decay")
NEGLIGIBLE = 1e-25, 1e-35  # of Adam's mean gradient, and of its mean square
FLUSH_EVERY = 256  # updates, in which neither can decay from there to a subnormal number


class Descent:
    """`optimizer`, with its parameters as they are now."""

    def __init__(self, optimizer: Any, lr: Tensor | None = None) -> None:
        """`lr` is where the graph finds the learning rate. Without it, the step comes after."""
        self._lr: Any = lr
        self._rate: float | None = None
        self.optimizer, groups = optimizer, optimizer.param_groups
        every = [p for group in groups for p in group["params"]]
        self.parameters = [p for p in every if p.requires_grad]
        for parameter in every:  # or one that has been frozen would go on moving
            parameter.grad = None
        self.has_gradient_hooks = has_gradient_hooks(self.parameters)
        is_traced = lr is not None and not self.has_gradient_hooks and _is_plain_adam(optimizer)
        self._moments = self._adam_state() if is_traced else None
        self.is_in_graph = bool(self._moments)
        # A copy, since a graph that read the optimiser would serve no other agent.
        self._settings = {name: groups[0][name] for name in SETTINGS if is_traced}

    def set_rate(self, lr_scale: float) -> None:
        rate = self.optimizer.param_groups[0]["lr"] * lr_scale
        if self.is_in_graph and rate != self._rate:
            self._lr.fill_(rate)
        self._rate = rate

    def in_graph(self, gradients: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
        """Take the step if it is Adam's. Otherwise the gradients are returned, for `finish`."""
        if not self._moments:
            return gradients
        used = [i for i, gradient in enumerate(gradients) if gradient is not None]
        lists: Any = ([x[i] for i in used] for x in (self.parameters, gradients, *self._moments))
        parameters, found, means, squares, steps = lists
        settings, is_eager = dict(self._settings), not torch.compiler.is_compiling()
        settings["beta1"], settings["beta2"] = settings.pop("betas")
        settings |= {
            "lr": self._lr,
            "foreach": False,
            "fused": is_eager,
            "capturable": not is_eager,
        }
        if is_eager:
            found = list(map(_laid_out_as, parameters, found))
        adam(parameters, found, means, squares, [], steps, **settings)
        return []

    def finish(self, gradients: Sequence[Tensor | None], lr_scale: float = 1.0) -> None:
        """The rates are put back afterwards, so decay works on top of a user's own schedule."""
        if self.is_in_graph:
            return
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else _laid_out_as(parameter, gradient)
            for hook in (parameter._post_accumulate_grad_hooks or {}).values():
                hook(parameter)
        groups = self.optimizer.param_groups
        rates = [group["lr"] for group in groups]
        for group in groups:
            group["lr"] = group["lr"] * lr_scale
        try:
            self.optimizer.step()
        finally:
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate

    def flush_moments(self) -> None:
        """Set tiny moments to 0. Those of an idle weight would turn subnormal, which is slow."""
        for moments, least in zip(self._moments or (), NEGLIGIBLE, strict=False):
            for moment in moments:
                moment.masked_fill_(moment.abs() < least, 0)

    def _adam_state(self) -> list[list[Tensor]]:
        states = [self.optimizer.state[p] for p in self.parameters]
        for p, state in zip(self.parameters, states, strict=True):
            if not state:
                state.update(
                    step=p.new_zeros(()),
                    exp_avg=torch.zeros_like(p),
                    exp_avg_sq=torch.zeros_like(p),
                )
            mark_static(state.values())
        return [[state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step")]


def has_gradient_hooks(parameters: Iterable[Any]) -> bool:
    """A compiled graph would not call them."""
    return any(p._backward_hooks or p._post_accumulate_grad_hooks for p in parameters)


def _laid_out_as(parameter: Tensor, gradient: Tensor) -> Tensor:
    """A fused optimiser reads both in the order of their memory."""
    is_alike = gradient.stride() == parameter.stride()
    return gradient if is_alike else torch.empty_like(parameter).copy_(gradient)


def _is_plain_adam(optimizer: Any) -> bool:
    """A scheduler replaces the method `step`."""
    if type(optimizer) is not torch.optim.Adam or "step" in vars(optimizer):
        return False
    has_hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    has_hooks = has_hooks or _global_optimizer_pre_hooks or _global_optimizer_post_hooks
    first, *others = optimizer.param_groups
    return bool(first["fused"]) and not (has_hooks or others or first["amsgrad"])
