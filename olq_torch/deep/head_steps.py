"""How the sweep steps one head toward its targets: the tabular step, made fit for a network."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from olq_torch.deep.advantage import SharedAdvantage
from olq_torch.deep.network import QNetwork, has_plain_heads, head_parameters


class HeadStep(NamedTuple):
    effect: Callable[[Tensor], Tensor]  # from one head's errors, [B], to the change in its next Q
    take: Callable[[Tensor], Any]  # steps all heads, by their errors, [H, B]


def head_step(
    network: QNetwork, features: Tensor, next_features: Tensor, batch: Any, actions: int
) -> HeadStep:
    if isinstance(network, SharedAdvantage):  # its heads share most weights, but not their levels
        shares = level_steps(batch.step_sizes, network.weights(features, batch))
        return HeadStep(
            effect=lambda errors: errors @ shares,
            take=lambda errors: network.bias.add_((errors @ shares)[:, None, None]),
        )
    steps = normalised_steps(features, next_features, batch, actions)
    return HeadStep(
        effect=lambda errors: steps * errors @ features @ next_features.T,
        take=lambda errors: step_heads(network, features, steps * errors[:, None]),
    )


def level_steps(step_sizes: Any, weights: Any) -> Any:
    """[B]. With step sizes of 1, a head rises by the weighted mean of its errors."""
    return step_sizes * weights / weights.sum()


def normalised_steps(features: Tensor, next_features: Tensor, batch: Any, actions: int) -> Tensor:
    """[A, B] gradient steps, shrunk by how much each sample overlaps those of the same action.

    So the heads never overshoot, and on one-hot features a step of α is the tabular update.
    Nor may a sample move any next value by more than its own error: that would grow from head to
    head, as it can when an action's only sample has small features.
    """
    chosen = nn.functional.one_hot(batch.actions, actions).T.to(features.dtype)
    size = features.abs()
    overlap = (chosen @ size) @ size.T
    reach = batch.step_sizes * features.norm(dim=1) * next_features.norm(dim=1).max()
    return chosen * batch.step_sizes / torch.maximum(overlap, reach).clamp_(min=1e-6)


@torch.no_grad()
def step_heads(network: QNetwork, features: Tensor, pulls: Tensor) -> None:
    """A gradient step on the heads alone, which raises Q where `pulls`, [H, A, B], is positive."""
    plain_step = pulls @ features
    if has_plain_heads(network):
        network.weight.add_(plain_step)
        return
    bias = getattr(network, "bias", None)
    if weights := [p for p in head_parameters(network) if p is not bias]:
        with torch.enable_grad():
            q = network.heads(features)
            steps = torch.autograd.grad(q, weights, pulls, materialize_grads=True)
        share = share_of_step(plain_step, torch.cat([step.flatten() for step in steps]))
        for weight, step in zip(weights, steps, strict=True):
            weight.add_(step, alpha=share)


def share_of_step(plain_step: Any, own_step: Any) -> float:
    """How much of a gradient step heads of one's own may take, to move Q as plain ones would.

    A gradient step moves Q along the pulls by its own squared length.
    """
    plain, own = (float(x @ x) for x in (plain_step.reshape(-1), own_step))
    return plain / own if own > plain else 1.0
