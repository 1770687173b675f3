"""Runs the network and the update: in the compiled twin where that can be, and else in torch."""

import contextlib
from typing import Any, NamedTuple

import torch
from numpy import ndarray as Array

from olq_torch.deep import update
from olq_torch.deep.advantage import SharedAdvantage
from olq_torch.deep.agents.torch_settings import seeded
from olq_torch.deep.compiled.twin import Twin, make_twin, warm_up
from olq_torch.deep.compiled.watches import ModuleWatch, TrainingWatch, Watch, obstacle
from olq_torch.deep.encoding import Encoder, as_arrays, as_tensors, tensors_in


class Parts(NamedTuple):
    """An agent's attributes of these names. They are read at each step, so a user may swap one."""

    encoder: Encoder
    network: Any
    target: Any
    optimizer: Any
    sweep: Any
    loss: Any
    options: Any


class Trainer:
    """Inputs and batches may be arrays or tensors."""

    def __init__(self) -> None:
        self._twin: Twin | None = None
        self._watched: tuple[Any, ...] = ()
        self._obstacle, self._watches = "", list[Watch]()

    def why_not_compiled(self, parts: Parts, only_acting: bool = False) -> str:
        if not getattr(parts.options, "compiled", False):
            has_twin = hasattr(parts.options, "compiled")
            return "the option `compiled` is false" if has_twin else "this agent has no twin"
        if parts.sweep not in (update.backward_sweep, update.joint_sweep) and not only_acting:
            return "the sweep is your own"
        watches = self._watches[:1] if only_acting else self._watches
        if parts[1:4] != self._watched or not all(map(Watch.is_calm, watches)):
            self._look_again(parts)
        return self._obstacle

    def q_and_noise(self, parts: Parts, inputs: Any) -> tuple[Array, Array | None]:
        """[B, H, A], and σ if the network has it."""
        if not self.why_not_compiled(parts, only_acting=True) and self._twin:
            return self._twin.q_and_noise(_arrays(inputs))
        network, inputs, noise = parts.network, as_tensors(inputs, parts.encoder.device), None
        with torch.no_grad():
            if isinstance(network, SharedAdvantage):
                noise = network.noise(network.torso(inputs)).cpu().numpy()
            return network(inputs).permute(2, 0, 1).cpu().numpy(), noise

    def step(self, parts: Parts, batch: update.Batch, seed: int) -> update.Outcome:
        """One update. What torch draws in it, as for dropout, comes from `seed`."""
        o, loss = parts.options, update.find_loss(parts.loss)
        if self.why_not_compiled(parts) or not self._twin:
            with seeded(seed, parts.encoder.device), torch.enable_grad():
                return update.train_step(
                    parts.network,
                    parts.target,
                    parts.optimizer,
                    as_tensors(batch, parts.encoder.device),
                    sweep=parts.sweep,
                    loss=loss,
                    train_mode=o.train_mode,
                    max_grad_norm=o.max_grad_norm,
                )
        if isinstance(tensors_in(batch.inputs)[0], torch.Tensor):
            batch = as_arrays(batch)
        may_draw = o.train_mode or self._twin.may_be_random or loss is not update.SQUARED_ERROR
        with seeded(seed) if may_draw else contextlib.nullcontext():
            is_backward = parts.sweep is update.backward_sweep
            return self._twin.train(batch, is_backward, loss, o.train_mode, o.max_grad_norm)

    def compile(self, parts: Parts) -> None:
        """Now, so that it is off the clock."""
        is_new = self._twin is None
        if not self.why_not_compiled(parts) and is_new:
            with seeded(0):
                warm_up(parts.network, parts.target, _sample(parts.encoder))

    def _look_again(self, parts: Parts) -> None:
        network, target, optimizer = self._watched = parts[1:4]
        self._watches = [
            ModuleWatch(network),
            ModuleWatch(target),
            TrainingWatch(network, optimizer),
        ]
        self._obstacle, self._twin = obstacle(network, target, optimizer), None
        if not self._obstacle:
            with seeded(0):  # it tries the parts out
                self._twin = make_twin(network, target, optimizer, _sample(parts.encoder))

    def __reduce__(self) -> Any:
        return Trainer, ()  # the twin's views would not follow a copy's tensors


def _arrays(inputs: Any) -> Any:
    return inputs if isinstance(inputs, Array) else as_arrays(inputs)


def _sample(encoder: Encoder) -> Any:
    return as_arrays(encoder.inputs(encoder.blank(2)))
