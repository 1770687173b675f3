"""The fast path: `train_step` with the squared error and Adam, compiled, on the CPU.

It works on the memory of the torch tensors, so either path can carry on from the other. A torso
with layers that `layers.py` does not know goes through autograd, and the rest is still compiled.
"""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import nn

from olq_torch.deep.agents.parts import seeded
from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.compiled import kernel
from olq_torch.deep.compiled.layers import gradient_view, mirror, view
from olq_torch.deep.compiled.watches import (
    GLOBAL_HOOKS,
    HOOKS,
    PLAIN_ADAM,
    ModuleWatch,
    TrainingWatch,
    Watch,
    step_hooks,
)
from olq_torch.deep.encoding import as_tensors
from olq_torch.deep.network import QNetwork
from olq_torch.deep.target import FrozenValue
from olq_torch.deep.update import Batch, Outcome, features_for_training

METHODS = {"forward", "heads", "inputs", "add", "learn", "sample", "draw", "read", "feedback"}


class Autograd:
    """Any torso, with the interface of a compiled one."""

    def __init__(self, torso: nn.Module, sample: Any) -> None:
        self.torso = torso
        with seeded(0):
            before = torch.get_rng_state()
            self.forward(sample)
            self.is_random = not torch.equal(before, torch.get_rng_state())
        self.parameters = [p for p in torso.parameters() if p.requires_grad]
        self.slopes = [gradient_view(p) for p in self.parameters]

    def forward(self, x: Any) -> Array:
        with torch.set_grad_enabled(False):
            return np.ascontiguousarray(self.torso(as_tensors(x)).numpy(force=True))

    def forward_for_training(self, x: Any, train_mode: bool) -> Array:
        with torch.enable_grad():  # the caller's loop may be inside `no_grad`
            self.output = features_for_training(self.torso, as_tensors(x), train_mode)
        return np.ascontiguousarray(view(self.output))

    def backward(self, slope: Array) -> None:
        if self.output.requires_grad:
            found = torch.autograd.grad(
                self.output, self.parameters, torch.from_numpy(slope), allow_unused=True
            )
            for mine, gradient in zip(self.slopes, found, strict=True):
                mine[...] = 0 if gradient is None else gradient.to_dense().numpy()


class FastPath:
    """`applies` says whether these parts can be honoured, for as long as `is_current` holds."""

    def __init__(self, network: Any, target: Any, optimizer: Any, sample: Any) -> None:
        self._parts = network, target, optimizer
        self._watches = ModuleWatch(network), ModuleWatch(target), TrainingWatch(network, optimizer)
        self.applies = self._can_honour(network, target, optimizer)
        if self.applies:
            self._torso = _engine(network.torso, sample, trained=True)
            self._frozen_torso = _engine(target.network.torso, sample, trained=False)
            self.is_random = getattr(self._torso, "is_random", False)
            self._weight, self._bias = view(network.weight), view(network.bias)[..., 0]
            self._heads, self._frozen_heads = _as_layer(network), _as_layer(target.network)
            self._slopes = gradient_view(network.weight), gradient_view(network.bias)[..., 0]
            self._all_slopes = [gradient_view(p) for p in network.parameters() if p.requires_grad]
            self._bounds = view(target.ceiling)[None], view(target.level)[None]

    def is_current(self, network: Any, target: Any, optimizer: Any, acting: bool = False) -> bool:
        """Whether the parts are unchanged. For `acting`, only the network matters."""
        watches = self._watches[:1] if acting else self._watches
        return self._parts == (network, target, optimizer) and all(map(Watch.is_calm, watches))

    def q(self, inputs: Any) -> Array:
        """[B, H, A]."""
        values = kernel.affine(self._torso.forward(inputs), *self._heads)
        return values.reshape(len(values), *self._bias.shape)

    def frozen_value(self, inputs: Any, optimism: Optimism) -> Array:
        """V̄, [B]."""
        q = kernel.affine(self._frozen_torso.forward(inputs), *self._frozen_heads)
        return kernel.frozen_value(q, *optimism, *self._bounds)

    def train(
        self, batch: Batch, backward: bool, train_mode: bool, max_grad_norm: float | None
    ) -> Outcome:
        if isinstance(self._torso, Autograd):  # first, since it may move the batch statistics
            features = self._torso.forward_for_training(batch.inputs, train_mode)
            next_features = self._torso.forward(batch.next_inputs)
        else:  # last, since the layers remember their latest pass
            next_features = self._torso.forward(batch.next_inputs)
            features = self._torso.forward(batch.inputs)
        next_value = self.frozen_value(batch.next_inputs, batch.optimism)
        heads, pair = (self._weight, self._bias), (features, batch.actions)
        rewards, (novelty, blocked, ceiling) = batch.rewards, batch.optimism
        if batch.gap_shares is not None:
            rewards = rewards - batch.gap_shares * kernel.gaps(*heads, *pair)
        following = next_features, next_value, rewards, batch.carry
        targets = kernel.sweep(
            *heads, *pair, *following, batch.step_sizes, novelty, blocked, ceiling, backward
        )
        loss, error, slope = kernel.squared_error(*heads, *pair, targets, *self._slopes)
        self._torso.backward(slope)
        return Outcome(loss=loss, gradient_norm=self._descend(max_grad_norm), mean_error=error)

    def _descend(self, max_grad_norm: float | None) -> float:
        norm = None
        if max_grad_norm is not None:
            norm = math.sqrt(sum(np.vdot(slope, slope) for slope in self._all_slopes))
            for slope in self._all_slopes:
                slope *= min(max_grad_norm / (norm + 1e-6), 1.0)
        rate = float(self._parts[2].param_groups[0]["lr"])
        length = kernel.adam(self._adam_arrays, rate)
        return length if norm is None else norm

    @cached_property
    def _adam_arrays(self) -> tuple[tuple[Array, ...], ...]:
        network, _, optimizer = self._parts
        trained, arrays = [p for p in network.parameters() if p.requires_grad], []
        for p, slope in zip(trained, self._all_slopes, strict=True):
            if not optimizer.state[p]:  # Adam would make these in its first step
                moments = {name: torch.zeros_like(p) for name in ("exp_avg", "exp_avg_sq")}
                optimizer.state[p] = {"step": torch.tensor(0.0), **moments}
            state = [view(optimizer.state[p][name]) for name in ("exp_avg", "exp_avg_sq", "step")]
            arrays.append(tuple(array.reshape(-1) for array in (view(p), slope, *state)))
        return tuple(arrays)

    def _can_honour(self, network: Any, target: Any, optimizer: Any) -> bool:
        kinds = type(network), type(target), type(optimizer)
        if kinds != (QNetwork, FrozenValue, torch.optim.Adam) or len(optimizer.param_groups) > 1:
            return False
        group, parameters = optimizer.param_groups[0], list(network.parameters())
        return (
            all(group[name] == value for name, value in PLAIN_ADAM.items())
            and list(map(id, group["params"])) == list(map(id, parameters))
            and "step" not in vars(optimizer)
            and not any((*GLOBAL_HOOKS, *step_hooks(optimizer)))
            and not any(map(_is_altered, (network, target, target.network)))
            and network.weight.requires_grad
            and network.bias.requires_grad
            and all(p.is_cpu and p.dtype == torch.float32 and p.is_contiguous() for p in parameters)
            and not any(p._backward_hooks for p in parameters)
        )


def is_stock(part: Any, kind: type) -> bool:
    """Whether `part` is this very class, with no method replaced and no hook."""
    state = part.__dict__
    is_hooked = state.get("_forward_hooks") or state.get("_forward_pre_hooks")
    return type(part) is kind and not is_hooked and METHODS.isdisjoint(state)


def warm_up(network: QNetwork, target: FrozenValue, inputs: Any) -> None:
    """Compile what these networks need, by training copies of them on two inputs."""
    network, target = copy.deepcopy((network, target))
    path = FastPath(network, target, torch.optim.Adam(network.parameters()), inputs)
    zeros, table = np.zeros(2, np.float32), np.zeros((2, network.weight.shape[1]), np.float32)
    batch = Batch(
        inputs=inputs,
        next_inputs=inputs,
        actions=np.zeros(2, np.int64),
        rewards=zeros,
        carry=zeros,
        optimism=Optimism(novelty=table, blocked=table),
        step_sizes=zeros,
        gap_shares=zeros,
    )
    path.train(batch, backward=True, train_mode=False, max_grad_norm=None)


def _engine(torso: nn.Module, sample: Any, trained: bool) -> Any:
    is_plain = not any(map(_is_altered, torso.modules()))
    parameters = [p for _, p in torso.named_parameters(remove_duplicate=False)]
    is_plain &= len(set(parameters)) == len(parameters)  # no weight is used twice
    is_plain &= all(p.requires_grad == trained for p in parameters)
    return (mirror(torso, sample) if is_plain else None) or Autograd(torso, sample)


def _is_altered(module: nn.Module) -> bool:
    has_own_method = not METHODS.isdisjoint(vars(module))
    return has_own_method or any(getattr(module, name) for name in HOOKS)


def _as_layer(network: QNetwork) -> tuple[Array, Array]:
    return view(network.weight.flatten(0, 1)), view(network.bias.flatten())
