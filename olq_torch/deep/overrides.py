"""Keeping the greedy policy of a Discrete space out of loops that pay less than play did.

In a state that it seldom sees, a network may rate staying put above leaving. While it plays, it
finds that out and moves on. A fixed policy would stay for ever, however rare the state is.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from olq_torch.deep.replay import Transitions

RECENT = 6  # the last sixth of replay shows how well the agent plays
STANDARD_ERRORS = 3


class Overrides(NamedTuple):
    preferred: Tensor  # [S, A]: true for an action that is taken instead of the best valued one
    is_unseen: Tensor  # [S]


class Steps(NamedTuple):
    """The fields of `Transitions` that the search needs, as arrays."""

    inputs: Array
    actions: Array
    rewards: Array
    durations: Array
    next_inputs: Array
    terminated: Array


def find_overrides(replayed: Transitions, q: Tensor, masks: Tensor | None) -> Overrides:
    """From all of replay, oldest first, and the values and masks of all states, [S, A].

    It searches a graph, on the host. An unseen state is a rare one, so it gets the action that
    best led to common states.
    """
    rows = slice(None) if replayed.weights is None else replayed.weights > 0
    steps = Steps(*(getattr(replayed, name)[rows].cpu().numpy() for name in Steps._fields))
    allowed = np.ones(q.shape, bool) if masks is None else masks.cpu().numpy()
    seen, sources = np.unique(steps.inputs, return_inverse=True)
    visits = np.bincount(steps.inputs, minlength=len(allowed))
    values = np.where(allowed, q.cpu().numpy(), -np.inf)[seen]
    actions = _safe_actions(steps, seen, sources, values)
    chosen = np.where(allowed, _ways_back(steps, visits, allowed.shape[1]), -np.inf).argmax(axis=1)
    chosen[seen] = np.where(actions == values.argmax(axis=1), -1, actions)
    found = chosen[:, None] == np.arange(allowed.shape[1]), visits == 0
    return Overrides(*(torch.from_numpy(x).to(q.device) for x in found))


def _ways_back(steps: Steps, visits: Array, actions: int) -> Array:
    """[A]: how much commoner the next state was than the last, with all states alike in weight."""
    here, there = visits[steps.inputs], visits[steps.next_inputs].clip(1)
    gains = np.where(steps.terminated, 0, np.log(there / here))
    return np.bincount(steps.actions, gains / here, actions)


def _safe_actions(steps: Steps, seen: Array, sources: Array, values: Array) -> Array:
    """For each seen state the best valued action, as long as it has been seen to lead to a goal.

    A goal is a step that pays as well as recent play, or an end that the values ask for. States
    are joined to the goals in the order of the value that this loses, so most lose nothing.
    """
    losses = (values.max(axis=1, keepdims=True) - values).ravel()
    pairs = sources * values.shape[1] + steps.actions
    is_goal, endings = _pays_enough(pairs, steps, len(losses)), pairs[steps.terminated]
    is_goal[endings] |= losses[endings] == 0
    offers = sorted((losses.item(pair), pair) for pair in np.flatnonzero(is_goal).tolist())

    arrivals = defaultdict(list)
    for move in np.unique((steps.next_inputs * len(losses) + pairs)[~steps.terminated]).tolist():
        following, pair = divmod(move, len(losses))
        arrivals[following].append((losses.item(pair), pair))

    actions, joined = values.argmax(axis=1), set()
    while offers and offers[0][0] < np.inf:  # a missing action loses everything
        source, action = divmod(heapq.heappop(offers)[1], values.shape[1])
        if source not in joined:
            joined.add(source)
            actions[source] = action
            for offer in arrivals[seen.item(source)]:
                heapq.heappush(offers, offer)
    return actions


def _pays_enough(pairs: Array, steps: Steps, size: int) -> Array:
    """For each pair, whether it was tried, and is not clearly below the recent reward rate."""
    late = slice(-(len(pairs) // RECENT + 1), None)
    rate = steps.rewards[late].sum() / (steps.durations[late].sum(dtype=float) or 1)
    rewards = steps.rewards - rate * steps.durations
    recent = rewards[late]
    tries = np.bincount(pairs, minlength=size)
    n = np.maximum(tries, 1)
    means = np.bincount(pairs, rewards, size) / n
    spreads = np.sqrt(np.bincount(pairs, (rewards - means[pairs]) ** 2, size) / n)
    error = spreads / np.sqrt(n) + recent.std() / np.sqrt(len(recent)) + 1e-9 * abs(rate)
    return (tries > 0) & (means + STANDARD_ERRORS * error >= 0)
