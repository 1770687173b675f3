"""The deep update in torch: lines 12 to 14 of Algorithm 1, on a batch."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import import_object
from olq_torch.deep.advantage import SharedAdvantage
from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.head_steps import head_step
from olq_torch.deep.network import QNetwork, taken
from olq_torch.deep.target import backward_targets, joint_targets

Loss = Callable[[Tensor, Tensor], Tensor]


class Batch(NamedTuple):
    """B transitions, ready to learn from, as tensors. The compiled twin takes them as arrays."""

    inputs: Any
    next_inputs: Any
    actions: Any  # [B]
    rewards: Any  # [B]: r + b_n, scaled
    carry: Any  # [B]: the weight of what follows; 0 after termination
    optimism: Optimism  # applied inside each max over the next actions
    step_sizes: Any  # [B]
    weights: Any = None  # [B], if some transitions are to count for less
    gap_shares: Any = None  # [B], for `widen_gaps`
    blocked: Any = None  # [B, A], for shared gaps: −inf for an action that `inputs` lacks, else 0


class Outcome(NamedTuple):
    loss: float
    gradient_norm: float  # before clipping
    mean_error: float = 0.0
    errors: Any = None  # [H, B]: targets less values


def q_loss(q: Tensor, targets: Tensor) -> Tensor:
    """The loss that the optimiser descends, from [H, B] values and their targets."""
    return nn.functional.mse_loss(q, targets)


def huber_loss(q: Tensor, targets: Tensor) -> Tensor:
    """Like `q_loss` for errors up to 1, and linear beyond."""
    return 2 * nn.functional.huber_loss(q, targets)


SQUARED_ERROR = q_loss


def find_loss(choice: Any) -> Loss:
    """The loss of this name. `mse` is looked up afresh, so that replacing `q_loss` takes effect."""
    if choice == "mse":
        public = getattr(sys.modules["olq_torch.deep"], "q_loss", q_loss)
        return q_loss if public is SQUARED_ERROR else public
    if choice == "huber":
        return huber_loss
    if isinstance(choice, str) and ":" not in choice:
        raise unknown("loss", choice, ["mse", "huber"])
    return import_object(choice) if isinstance(choice, str) else choice


def taken_values(network: QNetwork, features: Tensor, batch: Batch) -> Tensor:
    """[H, B]: Q of the batch's actions."""
    if isinstance(network, SharedAdvantage):
        return network.values(features)[:, 0] - network.taken_gaps(features, batch)
    return taken(network.heads(features), batch.actions)


@torch.no_grad()
def backward_sweep(
    network: QNetwork, features: Tensor, next_features: Tensor, next_value: Tensor, batch: Batch
) -> Tensor:
    """Step the heads in the order H … 1, each toward the one just stepped. Returns the targets.

    `next_value` is V̄, which head H uses. The torso is left as it is.
    """
    q, next_q = taken_values(network, features, batch), network.heads(next_features)
    step = head_step(network, features, next_features, batch, actions=next_q.shape[1])

    def learned(h: int, targets: Tensor) -> Tensor:
        return step.effect(targets - q[h])

    targets = backward_targets(
        batch.rewards, batch.carry, next_q, next_value, batch.optimism, learned
    )
    step.take(targets - q)
    return targets


@torch.no_grad()
def joint_sweep(
    network: QNetwork, features: Tensor, next_features: Tensor, next_value: Tensor, batch: Batch
) -> Tensor:
    """Like `backward_sweep`, but every target comes from the heads as they were."""
    q, next_q = taken_values(network, features, batch), network.heads(next_features)
    step = head_step(network, features, next_features, batch, actions=next_q.shape[1])
    targets = joint_targets(batch.rewards, batch.carry, next_q, next_value, batch.optimism)
    step.take(targets - q)
    return targets


def train_step(
    network: QNetwork,
    target: nn.Module,
    optimizer: torch.optim.Optimizer,
    batch: Batch,
    *,
    sweep: Callable[..., Tensor] = backward_sweep,
    loss: Any = "mse",
    train_mode: bool = False,
    max_grad_norm: float | None = None,
) -> Outcome:
    """Sweep the heads, then take one step of the optimiser against the sweep's targets."""
    loss = find_loss(loss)
    features = features_for_training(network.torso, batch.inputs, train_mode)
    with torch.no_grad():
        next_features = network.torso(batch.next_inputs)
        next_value = target(batch.next_inputs, batch.optimism)
        batch = widen_gaps(network, features, batch)
        shares = sample_shares(network, features, next_features, next_value, batch, loss)
        swept = batch._replace(step_sizes=batch.step_sizes * shares)
        targets = sweep(network, features.detach(), next_features, next_value, swept)
    q = taken_values(network, features, batch)
    if not isinstance(network, SharedAdvantage):
        return descend(optimizer, q, targets, batch.weights, loss, max_grad_norm)
    with torch.no_grad():
        weights = network.weights(features, batch)
        weights *= 1 if batch.weights is None else batch.weights
    noise_loss = network.noise_loss(features, batch, targets - q.detach())
    return descend(optimizer, q, targets, weights, loss, max_grad_norm, besides=noise_loss)


def descend(
    optimizer: torch.optim.Optimizer,
    q: Tensor,
    targets: Tensor,
    weights: Tensor | None,
    loss: Loss,
    max_grad_norm: float | None,
    besides: Tensor | float = 0.0,
) -> Outcome:
    """One step of the optimiser on `loss`, and on another loss `besides`."""
    if weights is not None:  # scaling the gradient works even for a loss that is one number
        q = q.detach() + weights * (q - q.detach())
    value = evaluate_loss(loss, q, targets)
    optimizer.zero_grad()
    (value + besides).backward()
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    norm = nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
    if max_grad_norm is not None:
        nn.utils.clip_grads_with_norm_(parameters, max_grad_norm, norm)
    optimizer.step()
    errors = targets - q.detach()
    return Outcome(
        loss=value.item(), gradient_norm=norm.item(), mean_error=errors.mean().item(), errors=errors
    )


def features_for_training(torso: nn.Module, inputs: Any, train_mode: bool) -> Tensor:
    """With `train_mode`, this one pass has dropout and batch statistics. Targets never do."""
    if not train_mode:
        return torso(inputs)
    try:
        return torso.train()(inputs)
    finally:
        torso.eval()


def widen_gaps(network: QNetwork, features: Tensor, batch: Batch) -> Batch:
    """Advantage learning: each reward loses a share of its action's gap to the best.

    The best action keeps its value, and the others fall further behind, out of reach of noise.
    """
    if batch.gap_shares is None:
        return batch
    q = network.heads(features).mean(0)
    gaps = q.amax(0) - taken(q[None], batch.actions)[0]
    return batch._replace(rewards=batch.rewards - batch.gap_shares * gaps, gap_shares=None)


def sample_shares(
    network: QNetwork,
    features: Tensor,
    next_features: Tensor,
    next_value: Tensor,
    batch: Batch,
    loss: Loss,
) -> Any:
    """[B], from 0 to 1: how much each transition counts in the sweep and the refit.

    Those are least-squares steps. Weighted like this, they follow the loss and the weights too.
    """
    weights = 1.0 if batch.weights is None else batch.weights
    if loss is SQUARED_ERROR:
        return weights
    q, next_q = taken_values(network, features, batch), network.heads(next_features)
    targets = joint_targets(batch.rewards, batch.carry, next_q, next_value, batch.optimism)
    return weights * pull_shares(loss_slope(loss, q, targets)[1], (q - targets).detach())


def pull_shares(slope: Any, excess: Any) -> Any:
    """[B]: how hard a loss pulls, beside the squared error. It takes tensors or arrays, [H, B]."""
    squared_pull = 2 * (excess * excess).mean(0) / excess.shape[1]
    shares = (slope * excess).sum(0) / squared_pull.clip(min=1e-20)
    return shares.clip(min=0) / max(float(shares.max()), 1.0)


def loss_slope(loss: Loss, q: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The loss, and its gradient in `q`."""
    q = q.detach().requires_grad_()
    with torch.enable_grad():
        value = evaluate_loss(loss, q, targets)
        return value.detach(), torch.autograd.grad(value, q, materialize_grads=True)[0]


def evaluate_loss(loss: Loss, q: Tensor, targets: Tensor) -> Tensor:
    value = loss(q, targets)
    if not isinstance(value, Tensor) or not value.requires_grad:
        raise InputError("A loss must return a tensor that is computed from q, its first argument.")
    return value.mean() if value.ndim else value
