"""The deep update in torch: lines 12 to 15 of Algorithm 1, on a batch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from olq_torch.deep.network import QNetwork
from olq_torch.deep.target import FrozenValue


class Batch(NamedTuple):
    """B transitions: tensors here, and arrays in the compiled update."""

    inputs: Any
    next_inputs: Any
    taken: Any  # [A, B], one-hot
    rewards: Any  # [B]: r + b_n
    carry: Any  # [B]: the weight of what follows; 0 after termination
    next_novelty: Any  # [A, B]: added inside each max
    step_sizes: Any  # [B]


def sweep_heads(network: QNetwork, v_target: FrozenValue, batch: Batch, backward: bool) -> Tensor:
    """Step the heads toward their targets, and return the loss that is left for the optimiser.

    The torso sees each observation once; the sweep touches only the linear heads.
    """
    features = network.torso(batch.inputs)
    with torch.no_grad():
        next_features = network.torso(batch.next_inputs)
        q = (network.heads(features) * batch.taken).sum(1)
        steps = _normalised_steps(batch, features)
        next_value, targets = v_target(batch.next_inputs, batch.next_novelty), torch.empty_like(q)
        offsets = network.bias + batch.next_novelty
        for h in reversed(range(len(q))):
            weight = network.weight[h]
            source = weight if backward else weight.clone()  # joint: the head as it was
            targets[h] = target = torch.addcmul(batch.rewards, batch.carry, next_value)
            weight.addmm_(steps * (target - q[h]), features)
            next_value = torch.addmm(offsets[h], source, next_features.T).amax(0)
    return q_loss((network.heads(features) * batch.taken).sum(1), targets)


def q_loss(q: Tensor, targets: Tensor) -> Tensor:
    """The loss that the optimiser descends, from [H, B] values and their targets."""
    return torch.nn.functional.mse_loss(q, targets)


def _normalised_steps(batch: Batch, features: Tensor) -> Tensor:
    """[A, B] gradient steps, shrunk by how much each sample overlaps those of the same action.

    So the heads never overshoot, and on one-hot features a step of α is the tabular update.
    """
    size = features.abs()
    overlap = (batch.taken @ size) @ size.T
    return batch.taken * batch.step_sizes / overlap.clamp_(min=1e-6)
