"""Line 4 of Algorithm 1: what happens to the heads when an epoch ends, once V̄ has their values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.deep.advantage import OWN_SHARE, SharedAdvantage
from olq_torch.deep.network import QNetwork, has_plain_heads, head_parameters
from olq_torch.deep.target import FrozenValue, backup
from olq_torch.deep.update import Batch, find_loss, sample_shares, taken_values, widen_gaps

RIDGE = 1.0  # V̄'s head counts for this many transitions of each action
SEARCH_STEPS = 30
Fit = Callable[[int, Tensor], None]  # brings head h to these targets


@torch.no_grad()
def restart_heads(network: QNetwork, top: float, features: Tensor) -> None:
    """The paper's reset: every Q^h becomes max V̄ + H. `features` are of any observations."""
    value = top + len(network.heads(features))
    if has_plain_heads(network) or isinstance(network, SharedAdvantage):
        for weight in head_parameters(network):
            weight.zero_()
        network.bias.fill_(value)
        return
    # Heads that are affine in the features are constant everywhere if they are at these.
    corners = torch.eye(features.shape[1] + 1).to(features)[:, 1:]
    probes = torch.cat([features, corners])
    _search(network, lambda: (network.heads(probes) - value).square().sum())


@torch.no_grad()
def refit_heads(network: QNetwork, target: FrozenValue, batch: Batch, loss: Any = "mse") -> None:
    """Estimate the heads anew by least squares on `batch`, for h = H … 1."""
    features, next_features = network.torso(batch.inputs), network.torso(batch.next_inputs)
    next_value = target(batch.next_inputs, batch.optimism)
    batch = widen_gaps(network, features, batch)
    shares = sample_shares(network, features, next_features, next_value, batch, find_loss(loss))
    make_fit = _ridge_fit if has_plain_heads(network) else _searching_fit
    make_fit = _value_fit if isinstance(network, SharedAdvantage) else make_fit
    fit = make_fit(network, target, features, batch, shares * torch.ones_like(next_value))
    for h in reversed(range(len(network.heads(features[:1])))):
        fit(h, backup(batch.rewards, batch.carry, next_value))
        next_value = batch.optimism(network.heads(next_features)[h]).amax(0)


def _ridge_fit(
    network: QNetwork, target: FrozenValue, features: Tensor, batch: Batch, weights: Tensor
) -> Fit:
    """Plain heads are thrown away. One factorisation for each action serves them all.

    Each starts from the one head that V̄ stands for, the frozen heads' mean. That decides only
    where the batch has no evidence. It is solved on the CPU, which is sure to have float64.
    """
    frozen = target.network.state_dict()
    start = torch.cat([frozen["weight"], frozen["bias"]], 2).mean(0).cpu().double()
    x = nn.functional.pad(features, (0, 1), value=1).cpu().double()
    actions, weights = batch.actions.cpu(), weights.cpu().double()
    start_q = (x * start[actions]).sum(1)
    groups = [(actions == action).nonzero()[:, 0] for action in range(len(start))]
    ridge = RIDGE * x.square().sum(1).mean()
    solvers = [_ridge_solver(x[group], weights[group], ridge) for group in groups]

    def fit(h: int, targets: Tensor) -> None:
        errors = targets.cpu() - start_q
        level = (weights * errors).sum() / weights.sum().clamp(min=1e-12)  # common to all actions
        changes = [s @ (errors[group] - level) for s, group in zip(solvers, groups, strict=True)]
        head = start + torch.stack(changes)
        network.weight[h], network.bias[h] = head[:, :-1].float(), (head[:, -1:] + level).float()

    return fit


def _value_fit(
    network: Any, target: FrozenValue, features: Tensor, batch: Batch, weights: Tensor
) -> Fit:
    """The same for each head's V. The gaps belong to no head, so they stay."""
    network.weight[:] = network.weight.mean(0)
    x = nn.functional.pad(features, (0, 1), value=1).cpu().double()
    weights = (weights * network.weights(features, batch)).cpu().double()
    weights /= weights.mean().clamp(min=1e-12)
    solver = _ridge_solver(x, weights, RIDGE * x.square().sum(1).mean())

    def fit(h: int, targets: Tensor) -> None:
        errors = (targets - taken_values(network, features, batch)[h]).cpu().double()
        level = (weights * errors).mean()
        change = (solver @ (errors - level)).float().to(features)
        network.weight[h] += change[:-1] / (OWN_SHARE * network.value_size)
        network.bias[h] += change[-1] + level.item()

    return fit


def _ridge_solver(x: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """The matrix that takes the targets of the rows of `x` to their coefficients."""
    weighted = x.T * weights
    gram = weighted @ x + ridge * torch.eye(x.shape[1]).to(x)
    return torch.cholesky_solve(weighted, torch.linalg.cholesky_ex(gram).L)


def _searching_fit(
    network: QNetwork, target: FrozenValue, features: Tensor, batch: Batch, weights: Tensor
) -> Fit:
    """Other heads may share weights, so the later ones are held to their targets meanwhile."""
    wanted = taken_values(network, features, batch)

    def fit(h: int, targets: Tensor) -> None:
        def error() -> Tensor:
            q = taken_values(network, features, batch)
            return (weights * (q - wanted)[h:].square()).mean()

        wanted[h] = targets
        _search(network, error)

    return fit


def _search(network: QNetwork, error: Callable[[], Tensor]) -> None:
    parameters = head_parameters(network)
    search = torch.optim.LBFGS(parameters, max_iter=SEARCH_STEPS, line_search_fn="strong_wolfe")

    def with_gradient() -> Tensor:
        search.zero_grad(set_to_none=False)
        value = error()
        value.backward()
        return value.detach()

    search.step(with_gradient)
