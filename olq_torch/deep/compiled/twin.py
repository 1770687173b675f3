"""`train_step` with Adam, compiled, on the CPU. It takes the same `Batch`, as arrays.

It works on the memory of the torch tensors, so either can carry on from the other. A torso that
`layers.py` does not know, and heads or a loss of one's own, go through autograd on their own.
"""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from olq_torch.deep.advantage import SharedAdvantage
from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.compiled import advantage, kernel
from olq_torch.deep.compiled.advantage import SharedHeads
from olq_torch.deep.compiled.heads import mirror_heads
from olq_torch.deep.compiled.layers import Autograd, gradient_view, mirror_torso, view
from olq_torch.deep.head_steps import level_steps
from olq_torch.deep.network import QNetwork
from olq_torch.deep.target import FrozenValue
from olq_torch.deep.update import SQUARED_ERROR, Batch, Loss, Outcome, loss_slope, pull_shares


class Twin:
    """For parts in which `watches.obstacle` finds nothing, and until they change."""

    mirror: Any = staticmethod(mirror_heads)

    def __init__(self, network: Any, target: Any, optimizer: Any, sample: Any) -> None:
        self._optimizer = optimizer
        self._torso = mirror_torso(network.torso, sample, trained=True)
        self._heads = self.mirror(network)
        self._frozen_torso = mirror_torso(target.network.torso, sample, trained=False)
        self._frozen_heads = self.mirror(target.network)
        self._bounds = view(target.ceiling)[None], view(target.level)[None]
        self._trained = [p for p in network.parameters() if p.requires_grad]
        self._slopes = list(map(gradient_view, self._trained))
        self.may_be_random = getattr(self._torso, "is_random", False) or self._heads.calls_torch

    def q_and_noise(self, inputs: Any) -> tuple[Array, Array | None]:
        """[B, H, A], and σ if the network has it."""
        return self._heads.values(self._torso.forward(inputs)), None

    def train(
        self, batch: Batch, backward: bool, loss: Loss, train_mode: bool, max_grad_norm: Any
    ) -> Outcome:
        if isinstance(self._torso, Autograd):  # first, since it may move the batch statistics
            features = self._torso.forward_for_training(batch.inputs, train_mode)
            next_features = self._torso.forward(batch.next_inputs)
        else:  # last, since the layers remember their latest pass
            next_features = self._torso.forward(batch.next_inputs)
            features = self._torso.forward(batch.inputs)
        frozen = self._frozen_torso.forward(batch.next_inputs)
        outcome, slope = self._train_heads(features, next_features, frozen, batch, backward, loss)
        self._torso.backward(slope)
        return Outcome(outcome.loss, self._descend(max_grad_norm), *outcome[2:])

    def _train_heads(
        self,
        features: Array,
        next_features: Array,
        frozen: Array,
        batch: Batch,
        backward: bool,
        loss: Loss,
    ) -> tuple[Outcome, Array]:
        """Sweep them, and write their gradients. Also returns the slope in the features."""
        frozen_q = self._frozen_heads.values(frozen)
        next_value = kernel.frozen_value(frozen_q, *batch.optimism, *self._bounds)
        targets = self._sweep(features, next_features, next_value, batch, backward, loss)
        outcome, slope = _judge(self._heads.forward(features, batch.actions), targets, batch, loss)
        return outcome, self._heads.backward(slope)

    def _sweep(
        self,
        features: Array,
        next_features: Array,
        next_value: Array,
        batch: Batch,
        backward: bool,
        loss: Loss,
    ) -> Array:
        q, next_q = self._heads.values_for_step(features, next_features)
        actions, rewards, sizes = batch.actions, batch.rewards, batch.step_sizes
        if batch.gap_shares is not None:
            rewards = rewards - batch.gap_shares * kernel.gaps(q, actions)
        steps = q, next_q, features, next_features, actions, next_value, rewards, batch.carry
        if loss is not SQUARED_ERROR:
            targets = kernel.sweep(*steps, sizes, *batch.optimism, False)[0]
            taken = q[np.arange(len(q)), :, actions].T.copy()
            sizes = sizes * pull_shares(_loss_slope(loss, taken, targets)[1], taken - targets)
        if batch.weights is not None:
            sizes = sizes * batch.weights
        targets, pulls, plain_step = kernel.sweep(*steps, sizes, *batch.optimism, backward)
        self._heads.step(actions, pulls, plain_step)
        return targets

    def _descend(self, max_grad_norm: float | None) -> float:
        norm = None
        if max_grad_norm is not None:
            norm = math.sqrt(sum(np.vdot(slope, slope) for slope in self._slopes))
            for slope in self._slopes:
                slope *= min(max_grad_norm / (norm + 1e-6), 1.0)
        length = kernel.adam(self._adam_arrays, float(self._optimizer.param_groups[0]["lr"]))
        return length if norm is None else norm

    @cached_property
    def _adam_arrays(self) -> tuple[tuple[Array, ...], ...]:
        states, arrays = self._optimizer.state, []
        for p, slope in zip(self._trained, self._slopes, strict=True):
            if not states[p]:  # Adam would make these in its first step
                moments = {name: torch.zeros_like(p) for name in ("exp_avg", "exp_avg_sq")}
                states[p] = {"step": p.new_zeros(()), **moments}
            state = [view(states[p][name]) for name in ("exp_avg", "exp_avg_sq", "step")]
            arrays.append(tuple(array.reshape(-1) for array in (view(p), slope, *state)))
        return tuple(arrays)


class SharedTwin(Twin):
    """For `SharedAdvantage`."""

    mirror = SharedHeads

    def q_and_noise(self, inputs: Any) -> tuple[Array, Array | None]:
        values, gaps, noise = self._heads.read(self._torso.forward(inputs))
        return advantage.spell_out(values, gaps), noise

    def _train_heads(
        self,
        features: Array,
        next_features: Array,
        frozen: Array,
        batch: Batch,
        backward: bool,
        loss: Loss,
    ) -> tuple[Outcome, Array]:
        heads, actions, rewards = self._heads, batch.actions, batch.rewards
        frozen_best = self._frozen_heads.best(frozen, batch.optimism)
        next_value = advantage.frozen_value(frozen_best, *self._bounds)
        next_best = heads.best(next_features, batch.optimism)
        values, gaps, noise = heads.read(features)
        distances = gaps
        if batch.blocked is not None:
            gaps -= (gaps - batch.blocked).min(1, keepdims=True)
            distances = gaps - batch.blocked
        chances = advantage.usual_play(distances, noise)
        if batch.gap_shares is not None:
            rewards = rewards - batch.gap_shares * gaps[np.arange(len(gaps)), actions]
        steps = values, gaps, actions, next_best, next_value, rewards, batch.carry
        doubt = advantage.doubt(gaps, noise, actions)
        sizes = batch.step_sizes if batch.weights is None else batch.step_sizes * batch.weights
        if loss is not SQUARED_ERROR:
            targets, q, _ = advantage.sweep(*steps, np.zeros_like(sizes), False)
            sizes = sizes * pull_shares(_loss_slope(loss, q, targets)[1], q - targets)
        targets, q, rises = advantage.sweep(*steps, level_steps(sizes, 1 / doubt), backward)
        heads.levels += rises
        outcome, slope = _judge(q, targets, batch, loss)
        noise_slope = heads.noise_slope(outcome.errors, noise, doubt)
        return outcome, heads.backward(slope / doubt, actions, chances, noise_slope)


def make_twin(network: Any, target: Any, optimizer: Any, sample: Any) -> Twin:
    kind = SharedTwin if isinstance(network, SharedAdvantage) else Twin
    return kind(network, target, optimizer, sample)


def warm_up(network: QNetwork, target: FrozenValue, inputs: Any) -> None:
    """Compile what these networks need, by training copies of them on two inputs."""
    network, target = copy.deepcopy((network, target))
    twin = make_twin(network, target, torch.optim.Adam(network.parameters()), inputs)
    zeros, table = np.zeros(2, np.float32), np.zeros_like(twin.q_and_noise(inputs)[0][:, 0])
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
    twin.train(batch, backward=True, loss=SQUARED_ERROR, train_mode=False, max_grad_norm=None)


def _judge(q: Array, targets: Array, batch: Batch, loss: Loss) -> tuple[Outcome, Array]:
    """The outcome, but for its gradient's length, and the loss's slope in `q`."""
    errors = targets - q
    mean_error, value = kernel.moments(errors)
    if loss is SQUARED_ERROR:
        slope = errors * (-2 / errors.size)
    else:
        value, slope = _loss_slope(loss, q, targets)
    weighted = slope if batch.weights is None else slope * batch.weights
    return Outcome(value, 0.0, mean_error, errors), weighted


def _loss_slope(loss: Loss, q: Array, targets: Array) -> tuple[float, Array]:
    value, slope = loss_slope(loss, torch.from_numpy(q), torch.from_numpy(targets))
    return value.item(), np.ascontiguousarray(slope.numpy())
