"""The update: lines 12 to 14 of Algorithm 1 on a batch, and the gradient for the optimiser."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from olq_torch.core.errors import InputError
from olq_torch.deep.actions import pick
from olq_torch.deep.descent import Descent
from olq_torch.deep.heads import QNetwork
from olq_torch.deep.targets import Batch, Estimates, FrozenValue, td_targets

Loss = Callable[[Tensor, Tensor], Tensor]
Sweep = Callable[[QNetwork, Tensor, Tensor, Tensor, Batch], Tensor]


class Outcome(NamedTuple):
    loss: Tensor
    gradient_norm: Tensor  # before clipping
    errors: Tensor  # [H, B]: the TD errors
    gradients: list[Tensor | None]
    drift: Tensor | None = None  # how much the values rise with each head, from V̄ to head 1


def q_loss(q: Tensor, targets: Tensor) -> Tensor:
    """The loss that the optimiser descends, from [H, B] values and their targets."""
    return nn.functional.mse_loss(q, targets)


def huber_loss(q: Tensor, targets: Tensor) -> Tensor:
    """Like `q_loss` for errors up to 1, and linear beyond."""
    return 2 * nn.functional.huber_loss(q, targets)


def backward_sweep(
    network: QNetwork, features: Tensor, next_features: Tensor, next_value: Tensor, batch: Batch
) -> Tensor:
    """Step the heads in the order H … 1, each toward the one just stepped. Returns the targets.

    `next_value` is V̄, which head H uses. The torso is left as it is.
    """
    taken = network.taken(features, batch)
    next_q, optimism = network.ahead(next_features, batch.optimism)
    step = network.head_step(features, next_features, taken, batch, next_q.shape[1])
    targets_of = head_targets(network, features, next_q, batch)
    q, ahead, horizon = taken.q.unbind(), next_q.unbind(), len(next_q)
    targets = [targets_of(horizon - 1, last_q(next_value, batch))]
    for h in range(horizon - 1, 0, -1):  # line 12
        stepped = step.effect(ahead[h], targets[0] - q[h])
        targets.insert(0, targets_of(h - 1, optimism(stepped)))  # lines 13 and 14
    stacked = torch.stack(targets)
    step.take(stacked - taken.q)
    return stacked


def joint_sweep(
    network: QNetwork, features: Tensor, next_features: Tensor, next_value: Tensor, batch: Batch
) -> Tensor:
    """Like `backward_sweep`, but every target comes from the heads as they were."""
    taken = network.taken(features, batch)
    targets = no_sweep(network, features, next_features, next_value, batch)
    actions = network.heads(next_features[:1]).shape[1]
    network.head_step(features, next_features, taken, batch, actions).take(targets - taken.q)
    return targets


def no_sweep(
    network: QNetwork, features: Tensor, next_features: Tensor, next_value: Tensor, batch: Batch
) -> Tensor:
    """The targets of all heads, [H, B], with no step."""
    next_q, optimism = network.ahead(next_features, batch.optimism)
    targets_of = head_targets(network, features, next_q, batch)
    ahead = [*optimism(next_q[1:]).unbind(), last_q(next_value, batch)]
    return torch.stack([targets_of(h, q) for h, q in enumerate(ahead)])


def head_targets(
    network: QNetwork, features: Tensor, next_q: Tensor, batch: Batch
) -> Callable[[int, Tensor], Tensor]:
    """A function from h and Q^{h+1}(s′, ·) to the targets of head h."""

    def targets_of(h: int, ahead: Tensor) -> Tensor:
        estimates = Estimates(ahead, h, lambda: network.heads(features), next_q, batch)
        targets = batch.targets(batch, estimates)
        if not isinstance(targets, Tensor) or targets.shape != batch.rewards.shape:
            raise InputError("`targets` must return a tensor with one number for each transition.")
        return targets

    return targets_of


def last_q(next_value: Tensor, batch: Batch) -> Tensor:
    """Q^{H+1}(s′, ·), whose best is V̄."""
    return next_value[None] if batch.frozen_gaps is None else next_value - batch.frozen_gaps


def gradients(
    network: QNetwork,
    target: FrozenValue,
    batch: Batch,
    parameters: Sequence[Tensor],
    *,
    sweep: Sweep = backward_sweep,
    loss: Loss = q_loss,
    train_mode: bool = False,
    max_grad_norm: float | None = None,
    with_drift: bool = False,
) -> Outcome:
    """Sweep the heads, then take the gradient of the loss against the sweep's targets."""
    features = forward_for_training(network.torso, batch.inputs, train_mode)
    with torch.no_grad():
        fixed, next_features = features.detach(), network.torso(batch.next_inputs)
        next_value, batch = bootstrap(network, target, fixed, batch)
        shares = sample_shares(network, fixed, next_features, next_value, batch, loss)
        swept = batch if shares is None else batch._replace(step_sizes=batch.step_sizes * shares)
        targets = sweep(network, fixed, next_features, next_value, swept)
        drift = _drift(network, next_features, next_value, batch) if with_drift else None
    with torch.enable_grad():
        taken, weights = network.taken(features, batch), batch.weights
        if taken.sigma is not None:  # unweighted, long queues would drown the short ones
            weights = (1 if weights is None else weights) / taken.sigma
        besides = network.sigma_loss(features, taken, targets - taken.q.detach())
    outcome = differentiate(taken.q, targets, weights, loss, parameters, max_grad_norm, besides)
    return outcome._replace(drift=drift)


def differentiate(
    q: Tensor,
    targets: Tensor,
    weights: Tensor | None,
    loss: Loss,
    parameters: Sequence[Tensor],
    max_grad_norm: float | None,
    besides: Tensor | None = None,
) -> Outcome:
    """The clipped gradient of `loss`, and of another loss `besides`."""
    with torch.enable_grad():
        if weights is not None:  # scaling the gradient works even for a loss that is one number
            q = q.detach() + weights * (q - q.detach())
        value = _evaluate(loss, q, targets)
        total = value if besides is None else value + besides
        found: list[Any] = list(torch.autograd.grad(total, parameters, allow_unused=True))
    norm = vector_norm(torch.stack([vector_norm(x) for x in found if x is not None]))
    if max_grad_norm is not None:
        share = (max_grad_norm / (norm + 1e-6)).clamp(max=1)
        found = [x if x is None else x * share for x in found]
    return Outcome(value.detach(), norm, targets - q.detach(), found)


def train_step(
    network: QNetwork,
    target: FrozenValue,
    optimizer: torch.optim.Optimizer,
    batch: Batch,
    **settings: Any,
) -> Outcome:
    """One whole update, for a loop of your own. The settings are those of `gradients`."""
    descent = Descent(optimizer)
    outcome = gradients(network, target, batch, descent.parameters, **settings)
    descent.finish(outcome.gradients)
    return outcome


def forward_for_training(module: nn.Module, inputs: Any, train_mode: bool) -> Tensor:
    """With `train_mode`, this one pass has dropout and batch statistics. Targets never do."""
    with torch.enable_grad():
        if not train_mode:
            return module(inputs)
        try:
            return module.train()(inputs)
        finally:
            module.eval()


def bootstrap(
    network: QNetwork, target: FrozenValue, features: Tensor, batch: Batch
) -> tuple[Tensor, Batch]:
    """V̄(s′), and `batch` with all else that its targets need."""
    if batch.targets is not td_targets:  # those need only the best value, which saves this pass
        batch = batch._replace(frozen_gaps=target.gaps(batch.next_inputs, batch.optimism))
    if batch.gap_shares is not None:  # advantage learning: a reward loses a share of its gap
        q = network.heads(features).mean(0, keepdim=True)
        gaps = (q.amax(1) - pick(q, batch.actions))[0]
        batch = batch._replace(rewards=batch.rewards - batch.gap_shares * gaps, gap_shares=None)
    return target(batch.next_inputs, batch.optimism), batch


def sample_shares(
    network: QNetwork,
    features: Tensor,
    next_features: Tensor,
    next_value: Tensor,
    batch: Batch,
    loss: Loss,
) -> Tensor | None:
    """[B], from 0 to 1: how much each transition counts in the sweep.

    That is a least-squares step. Weighted by how hard the loss pulls, it follows the loss too.
    """
    if loss is q_loss:
        return batch.weights
    targets = no_sweep(network, features, next_features, next_value, batch)
    q = network.taken(features, batch).q
    slope = torch.func.grad(lambda x: _evaluate(loss, x, targets))(q)
    squared_pull = 2 * (q - targets).square().mean(0) / q.shape[1]
    shares = (slope * (q - targets)).sum(0) / squared_pull.clamp(min=1e-20)
    shares = shares.relu() / shares.max().clamp(min=1)
    return shares if batch.weights is None else shares * batch.weights


def _drift(network: QNetwork, next_features: Tensor, next_value: Tensor, batch: Batch) -> Tensor:
    """Each head looks one step further ahead, so this is the gain of the rewards in `batch`."""
    next_q, optimism = network.ahead(next_features, batch.optimism)
    return (optimism(next_q[0]).amax(0) - next_value).mean() / len(next_q)


def _evaluate(loss: Loss, q: Tensor, targets: Tensor) -> Tensor:
    value = loss(q, targets)
    if not isinstance(value, Tensor) or not value.requires_grad:
        raise InputError("A loss must return a tensor that is computed from q, its first argument.")
    return value.mean() if value.ndim else value
