"""The heads' part of the twin: compiled if they are plain, and else through the network."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.deep.compiled import kernel
from olq_torch.deep.compiled.layers import gradient_view, view, write_gradients
from olq_torch.deep.head_steps import share_of_step
from olq_torch.deep.network import QNetwork, has_plain_heads, head_parameters


def mirror_heads(network: QNetwork) -> Any:
    return PlainHeads(network) if has_plain_heads(network) else OwnHeads(network)


class PlainHeads:
    calls_torch = False

    def __init__(self, network: QNetwork) -> None:
        self._weight, self._bias = view(network.weight), view(network.bias)[..., 0]
        self._as_layer = view(network.weight.flatten(0, 1)), view(network.bias.flatten())
        if network.weight.requires_grad:
            self._slopes = gradient_view(network.weight), gradient_view(network.bias)[..., 0]

    def values(self, features: Array) -> Array:
        """[B, H, A]."""
        return kernel.affine(features, *self._as_layer).reshape(len(features), *self._bias.shape)

    def values_for_step(self, features: Array, next_features: Array) -> tuple[Array, Array]:
        return self.values(features), self.values(next_features)

    def step(self, actions: Array, pulls: Array, plain_step: Array) -> None:
        """`step_heads`, at the features of the last `values_for_step`."""
        self._weight += plain_step

    def forward(self, features: Array, actions: Array) -> Array:
        """[H, B]: the values of the actions."""
        self._seen = features, actions
        return kernel.taken(self._weight, self._bias, features, actions)

    def backward(self, slope: Array) -> Array:
        """Write the gradients of the last `forward`, and return the slope in its features."""
        return kernel.taken_gradient(self._weight, *self._seen, slope, *self._slopes)


class OwnHeads:
    """The same methods by autograd. All around `network.heads` stays in NumPy, which is quicker."""

    calls_torch = True

    def __init__(self, network: QNetwork) -> None:
        self._network, self._parameters = network, head_parameters(network)
        self._slopes = list(map(gradient_view, self._parameters))
        bias = getattr(network, "bias", None)
        self._stepped = [p for p in self._parameters if p is not bias]
        self._stepped_views = list(map(view, self._stepped))

    def values(self, features: Array) -> Array:
        with torch.set_grad_enabled(False):
            return _by_sample(self._network.heads(torch.from_numpy(features)))

    def values_for_step(self, features: Array, next_features: Array) -> tuple[Array, Array]:
        self._run(torch.from_numpy(np.concatenate((features, next_features))))
        q = _by_sample(self._q)
        return q[: len(features)], q[len(features) :]

    def step(self, actions: Array, pulls: Array, plain_step: Array) -> None:
        if self._stepped:
            steps = [view(x) for x in self._gradients(self._stepped, actions, pulls)]
            share = share_of_step(plain_step, np.concatenate(steps, axis=None))
            for weight, step in zip(self._stepped_views, steps, strict=True):
                weight += share * step

    def forward(self, features: Array, actions: Array) -> Array:
        self._features, self._actions = torch.from_numpy(features).requires_grad_(), actions
        self._run(self._features)
        return np.ascontiguousarray(view(self._q)[:, actions, np.arange(len(actions))])

    def backward(self, slope: Array) -> Array:
        *found, last = self._gradients([*self._parameters, self._features], self._actions, slope)
        write_gradients(self._slopes, found)
        return view(last).copy()

    def _run(self, features: torch.Tensor) -> None:
        with torch.set_grad_enabled(True):  # the caller's loop may be inside `no_grad`
            self._q = self._network.heads(features)

    def _gradients(self, tensors: list[Any], actions: Array, slope: Array) -> Any:
        spread = np.zeros(self._q.shape, np.float32)
        spread[:, actions, np.arange(len(actions))] = slope
        slopes = torch.from_numpy(spread)
        return torch.autograd.grad(self._q, tensors, slopes, materialize_grads=True)


def _by_sample(q: torch.Tensor) -> Array:
    return view(q).transpose(2, 0, 1).copy()
