"""The torso's part of the twin: without autograd, for the layers that `kernel.py` knows.

Each class here mirrors a torch module, and works on the memory of its parameters and gradients.
"""

from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray as Array
from torch import nn

from olq_torch.deep.compiled import kernel
from olq_torch.deep.compiled.watches import is_altered
from olq_torch.deep.encoding import as_tensors, standard, tensors_in, torsos
from olq_torch.deep.update import features_for_training

SPARSE_CHANNELS = 16  # with more, torch's own convolution is likely to be quicker


class Layer(Protocol):
    def forward(self, x: Any) -> Array:
        """The output. The layer remembers what `backward` needs."""

    def backward(self, slope: Array) -> Any:
        """Write the gradients of the last `forward`, and return the slope in its input."""


def view(tensor: torch.Tensor) -> Array:
    return tensor.detach().numpy()


def gradient_view(parameter: torch.Tensor) -> Array:
    if parameter.grad is None:
        parameter.grad = torch.zeros_like(parameter)
    return view(parameter.grad)


def write_gradients(slopes: list[Array], gradients: Any) -> None:
    for slope, gradient in zip(slopes, gradients, strict=True):
        slope[...] = 0 if gradient is None else gradient.to_dense().numpy()


class _Weighted:
    has_relu = False  # one that follows is folded in

    def __init__(self, module: Any) -> None:
        self.weight, self.bias = view(module.weight), view(module.bias)
        if module.weight.requires_grad:
            self.slopes = gradient_view(module.weight), gradient_view(module.bias)


class Linear(_Weighted):
    def __init__(self, module: nn.Linear, is_first: bool) -> None:
        super().__init__(module)
        self.is_first = is_first

    def forward(self, x: Array) -> Array:
        self.x = np.ascontiguousarray(x)
        self.y = kernel.dense(self.x, self.weight, self.bias, self.has_relu)
        return self.y

    def backward(self, slope: Array) -> Array | None:
        kernel.dense_gradient(self.x, self.y, self.has_relu, slope, *self.slopes)
        return None if self.is_first else kernel.product(slope, self.weight)


class Standardise:
    def __init__(self, module: standard.Standardise) -> None:
        self.scaling = view(module.unit), view(module.centre), view(module.scale), standard.LARGEST
        self.reading = None if module.reading is None else view(module.reading)

    def forward(self, x: Array) -> Array:
        x, names = x.reshape(len(x), -1), 0 if self.reading is None else len(self.reading)
        numbers = np.ascontiguousarray(x if self.reading is None else x @ self.reading)
        out = np.empty((len(x), 2 * numbers.shape[1] + names), np.float32)
        kernel.standardise(numbers, *self.scaling, out)
        if names:
            np.multiply(x, standard.NAME_SIZE, out=out[:, -names:])
        return out

    def backward(self, slope: Array) -> None:
        pass


class Lookup(_Weighted):
    def forward(self, x: Array) -> Array:
        self.x, self.y = x, kernel.lookup(x, self.weight, self.bias, self.has_relu)
        return self.y

    def backward(self, slope: Array) -> None:
        kernel.lookup_gradient(self.x, self.y, self.has_relu, slope, *self.slopes)


class Convolution(_Weighted):
    """A first layer on boards, which skips their zeros. `Codes` before it is folded in."""

    def __init__(self, module: nn.Conv2d, codes: torsos.Codes | None) -> None:
        super().__init__(module)
        self.codes = (codes.bound, torsos.CODES) if codes else (0.0, 1)

    def forward(self, x: Array) -> Array:
        self.boards = np.ascontiguousarray(x.transpose(0, 2, 3, 1))
        sides = [length - self.weight.shape[-1] + 1 for length in x.shape[2:]]
        self.shape = (len(x), kernel.FILTERS, *sides)
        out, taps = np.empty(self.shape, np.float32), _as_taps(self.weight).copy()
        kernel.convolve(self.boards, *self.codes, taps, self.bias, out, False)
        return out

    def backward(self, slope: Array) -> None:
        weight_slope, bias_slope = _as_taps(self.slopes[0]), self.slopes[1]
        taps, bias_slope[:] = np.zeros(weight_slope.shape, np.float32), 0
        kernel.convolve(self.boards, *self.codes, taps, bias_slope, slope.reshape(self.shape), True)
        weight_slope[:] = taps


def _as_taps(weight: Array) -> Array:
    return weight[:, :, ::-1, ::-1].transpose(1, 2, 3, 0)


class ReLU:
    def forward(self, x: Array) -> Array:
        kernel.rectify(x)
        self.output = x
        return x

    def backward(self, slope: Array) -> Array:
        kernel.gate(slope, self.output)
        return slope


class SmoothReLU:
    def forward(self, x: Array) -> Array:
        self.x = x
        return kernel.smooth(x, torsos.LEAK, torsos.BEND)

    def backward(self, slope: Array) -> Array:
        kernel.smooth_gate(slope, self.x, torsos.LEAK, torsos.BEND)
        return slope


class Flatten:
    def forward(self, x: Array) -> Array:
        return x.reshape(len(x), -1)

    def backward(self, slope: Array) -> Array:
        return slope


class Chain:
    def __init__(self, layers: list[Layer]) -> None:
        self.layers = layers

    def forward(self, x: Any) -> Array:
        for layer in self.layers:
            x = layer.forward(x)
        return x

    def backward(self, slope: Any) -> None:
        for layer in reversed(self.layers):
            slope = None if slope is None else layer.backward(slope)


class Branches:
    def __init__(self, branches: list[Chain]) -> None:
        self.branches = branches

    def forward(self, x: Any) -> Array:
        outputs = [b.forward(entry) for b, entry in zip(self.branches, tensors_in(x), strict=True)]
        self.widths = [output.shape[1] for output in outputs]
        return np.concatenate(outputs, axis=1)

    def backward(self, slope: Array) -> None:
        start = 0
        for branch, width in zip(self.branches, self.widths, strict=True):
            branch.backward(slope[:, start : start + width].copy())
            start += width


class Autograd:
    """Any torso, with the interface of a compiled one."""

    def __init__(self, torso: nn.Module, sample: Any) -> None:
        self.torso, before = torso, torch.get_rng_state()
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
            write_gradients(self.slopes, found)


def mirror_torso(torso: nn.Module, sample: Any, trained: bool) -> Any:
    """For inputs like `sample`."""
    is_plain = not any(map(is_altered, torso.modules()))
    parameters = [p for _, p in torso.named_parameters(remove_duplicate=False)]
    is_plain &= len(set(parameters)) == len(parameters)  # no weight is used twice
    is_plain &= all(p.requires_grad == trained for p in parameters)
    return (_mirror(torso, sample) if is_plain else None) or Autograd(torso, sample)


def _mirror(torso: nn.Module, sample: Any) -> Chain | None:
    if type(torso) is not nn.Sequential:
        return None
    layers: list[Layer] = []
    modules: list[Any] = list(torso)
    is_flat, has_weights = getattr(sample, "ndim", 0) == 2, False
    codes = modules.pop(0) if modules and type(modules[0]) is torsos.Codes else None
    if codes and not (modules and _is_plain_convolution(modules[0], codes)):
        return None
    for module in modules:
        kind = type(module)
        if kind is nn.Linear and module.bias is not None and is_flat:
            layers.append(Linear(module, is_first=not has_weights))
        elif kind is nn.ReLU and layers and isinstance(layers[-1], Linear | Lookup):
            layers[-1].has_relu = True
        elif kind is torsos.SmoothReLU and has_weights:
            layers.append(SmoothReLU())
        elif kind is nn.ReLU and has_weights:  # it works in place, so never on the inputs
            layers.append(ReLU())
        elif kind is nn.Flatten and (module.start_dim, module.end_dim) == (1, -1):
            layers.append(Flatten())
        elif kind is standard.Standardise and not layers:
            layers.append(Standardise(module))
        elif kind is torsos.Lookup and not layers:
            layers.append(Lookup(module))
        elif not layers and _is_plain_convolution(module, codes):
            layers.append(Convolution(module, codes))
        elif kind is torsos.Branches and not layers:
            pairs = zip(module.branches, tensors_in(sample), strict=True)
            branches: list[Any] = [_mirror(branch, entry) for branch, entry in pairs]
            if None in branches:
                return None
            layers.append(Branches(branches))
        else:
            return None
        is_flat |= kind in (nn.Flatten, standard.Standardise, torsos.Lookup, torsos.Branches)
        has_weights |= next(module.parameters(), None) is not None
    return Chain(layers)


def _is_plain_convolution(module: Any, codes: torsos.Codes | None) -> bool:
    return (
        type(module) is nn.Conv2d
        and module.bias is not None
        and module.out_channels == kernel.FILTERS
        and module.in_channels <= SPARSE_CHANNELS * (torsos.CODES if codes else 1)
        and module.kernel_size[0] == module.kernel_size[1]
        and (module.stride, module.dilation, module.padding) == ((1, 1), (1, 1), (0, 0))
        and module.groups == 1
    )
