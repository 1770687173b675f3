"""What happens to the heads when an epoch ends, once V̄ has taken their values."""

from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.deep.network import QNetwork
from olq_torch.deep.target import FrozenValue
from olq_torch.deep.update import Batch, find_loss, loss_shares, widen_gaps

RIDGE = 1.0  # V̄'s head counts for this many transitions of each action


@torch.no_grad()
def restart_heads(network: QNetwork, top: float) -> None:
    """Line 4 of Algorithm 1: every Q^h becomes max V̄ + H."""
    network.weight.zero_()
    network.bias.fill_(top + len(network.bias))


@torch.no_grad()
def refit_heads(network: QNetwork, target: FrozenValue, batch: Batch, loss: Any = "mse") -> None:
    """Throw the heads away, and estimate them again by ridge regression, for h = H … 1.

    Each starts from the one head that V̄ stands for, the frozen heads' mean. That decides only
    where `batch` has no evidence. One factorisation for each action serves all the heads.
    """
    features, next_features = network.torso(batch.inputs), network.torso(batch.next_inputs)
    x = nn.functional.pad(features, (0, 1), value=1).double()
    next_value = target(batch.next_inputs, batch.optimism)
    batch = widen_gaps(network, features, batch)
    frozen = target.network.state_dict()
    start = torch.cat([frozen["weight"], frozen["bias"]], 2).mean(0).double()
    start_q = (x * start[batch.actions]).sum(1)
    shares = loss_shares(network, features, next_features, next_value, batch, find_loss(loss))
    weights = shares * torch.ones_like(start_q)
    groups = [(batch.actions == action).nonzero()[:, 0] for action in range(len(start))]
    ridge = RIDGE * x.square().sum(1).mean()
    solvers = [_ridge_solver(x[group], weights[group], ridge) for group in groups]
    for h in reversed(range(len(network.weight))):
        errors = batch.rewards + batch.carry * next_value - start_q
        level = (weights * errors).sum() / weights.sum().clamp(min=1e-12)  # common to all actions
        changes = [s @ (errors[group] - level) for s, group in zip(solvers, groups, strict=True)]
        head = start + torch.stack(changes)
        network.weight[h], network.bias[h] = head[:, :-1], head[:, -1:] + level
        next_q = torch.addmm(network.bias[h], network.weight[h], next_features.T)
        next_value = batch.optimism(next_q).amax(0)


def _ridge_solver(x: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """The matrix that takes the targets of the rows of `x` to their coefficients."""
    weighted = x.T * weights
    gram = weighted @ x + ridge * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return torch.cholesky_solve(weighted, torch.linalg.cholesky_ex(gram).L)
