"""Line 4 of Algorithm 1: what happens to the heads when an epoch ends, once V̄ has their values."""

import torch
from torch import Tensor

from olq_torch.deep.heads import QNetwork
from olq_torch.deep.targets import Batch, FrozenValue
from olq_torch.deep.update import Loss, bootstrap, head_targets, last_q, q_loss, sample_shares


@torch.no_grad()
def restart_heads(network: QNetwork, top: Tensor, features: Tensor) -> None:
    """The paper's reset: every Q^h becomes max V̄ + H. `features` are of any observations."""
    network.restart(top + len(network.heads(features[:1])), features)


@torch.no_grad()
def refit_heads(network: QNetwork, target: FrozenValue, batch: Batch, loss: Loss = q_loss) -> None:
    """Estimate the heads anew by least squares on `batch`, for h = H … 1."""
    features, next_features = network.torso(batch.inputs), network.torso(batch.next_inputs)
    next_value, batch = bootstrap(network, target, features, batch)
    shares = sample_shares(network, features, next_features, next_value, batch, loss)
    weights = torch.ones_like(next_value) if shares is None else shares
    next_q, ahead = network.heads(next_features), last_q(next_value, batch)
    targets_of = head_targets(network, features, next_q, batch)
    fit = network.fitter(target.network, features, batch, weights)
    for h in reversed(range(len(next_q))):
        fit(h, targets_of(h, ahead))
        ahead = batch.optimism(network.heads(next_features)[h])
