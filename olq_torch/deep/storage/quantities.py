"""`smooth_actions`, which stored agents have and no preset: neighbouring actions share weights.

An order of 7 tells much about an order of 8. A Discrete space does not say whether its numbers
mean anything, and sharing would ruin actions that are only names, so replay has to show it.
"""

import functools

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from olq_torch.deep.network import QNetwork
from olq_torch.deep.replay import Replay

EVIDENCE = 2048  # transitions on which the actions are judged
LEAST_ACTIONS = 5


def judge(replay: Replay) -> bool | None:
    """None until replay has enough to go by."""
    if len(replay) < EVIDENCE:
        return None
    seen = replay.gather(np.arange(EVIDENCE), replay.encoder.vectors)
    return are_quantities(seen.inputs, seen.actions, seen.next_inputs, seen.rewards)


def are_quantities(before: Array, actions: Array, after: Array, rewards: Array) -> bool:
    """Whether some entry of the next observation follows the action's number, and nothing jumps.

    Observations are [B, d]. Each outcome is fitted from the observation and the action, with the
    action left out, as a line, as a parabola, and as a name.
    """
    names = actions[:, None] == np.unique(actions)
    if names.shape[1] < LEAST_ACTIONS or 8 * (before.shape[1] + names.shape[1]) > len(actions):
        return False
    outcomes = np.c_[after, rewards].astype(np.float64)
    outcomes -= outcomes.mean(axis=0)

    def unexplained(*columns: Array) -> Array:
        x = np.column_stack([np.ones(len(actions)), before, *columns])
        return np.square(outcomes - x @ np.linalg.lstsq(x, outcomes, rcond=None)[0]).sum(axis=0)

    without, as_name = unexplained(), unexplained(names)
    as_line, as_parabola = unexplained(actions), unexplained(actions, actions**2)
    is_open = without > 1e-9 * np.square(outcomes).sum(axis=0)  # not settled by the observation
    follows = is_open & (as_line < 0.8 * without)
    by_chance = 4 * names.shape[1] / len(actions) * as_name
    jumps = is_open & (as_parabola - as_name > by_chance + 0.02 * without)
    return bool(follows[:-1].any() and not jumps.any())


@torch.no_grad()
def smooth_heads(network: QNetwork, strength: float) -> None:
    """Bend the heads toward a parabola in the action, in place.

    This is the proximal step for a penalty on third differences. The first action's bias is left
    alone, so that a fixed cost of acting at all can still be learned.
    """
    for table in (network.weight, network.bias[:, 1:]):
        roughness, shapes = (x.to(table) for x in _shapes(table.shape[1]))
        table.copy_((shapes / (1 + strength * roughness)) @ shapes.T @ table)


@functools.cache
def _shapes(actions: int) -> tuple[Tensor, Tensor]:
    # The penalty is on the curve over the whole range, however finely the actions divide it.
    identity = torch.eye(actions, dtype=torch.float64, device="cpu")
    bends = identity.diff(n=3, dim=0) * ((actions - 1) / 20) ** 3
    roughness, shapes = torch.linalg.eigh(bends.T @ bends)
    return roughness.clamp(min=0), shapes
