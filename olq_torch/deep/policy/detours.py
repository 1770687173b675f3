"""Keeping the greedy policy of a Discrete space out of loops that pay less than play did.

In a state that it seldom sees, a network may rate staying put above leaving. While it plays, it
finds that out and moves on. A fixed policy would stay for ever, however rare the state is.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from olq_torch.deep.replay import Transitions

RECENT = 6  # the last sixth of replay shows how well the agent plays
STANDARD_ERRORS = 3


class Detours(NamedTuple):
    preferred: Array  # [S, A]: true for an action that is taken instead of the best valued one
    is_unseen: Array  # [S]


def find_detours(
    steps: Transitions, values_of: Callable[[Array], Array], allowed: Array
) -> Detours:
    """`steps` are all of replay, oldest first, with numbered states as their inputs.

    An unseen state is a rare one, so it gets the action that best led to common states.
    """
    seen, sources = np.unique(steps.inputs, return_inverse=True)
    visits = np.bincount(steps.inputs, minlength=len(allowed))
    values = np.where(allowed[seen], values_of(seen), -np.inf)
    actions = _safe_actions(steps, seen, sources, values)
    chosen = np.where(allowed, _ways_back(steps, visits, allowed.shape[1]), -np.inf).argmax(axis=1)
    chosen[seen] = np.where(actions == values.argmax(axis=1), -1, actions)
    return Detours(preferred=chosen[:, None] == np.arange(allowed.shape[1]), is_unseen=visits == 0)


def _ways_back(steps: Transitions, visits: Array, actions: int) -> Array:
    """[A]: how much commoner the next state was than the last, with all states alike in weight."""
    here, there = visits[steps.inputs], visits[steps.next_inputs].clip(1)
    gains = np.where(steps.terminated, 0, np.log(there / here))
    return np.bincount(steps.actions, gains / here, actions)


def _safe_actions(steps: Transitions, seen: Array, sources: Array, values: Array) -> Array:
    """For each seen state the best valued action, as long as it has been seen to lead to a goal.

    A goal is a step that pays as well as recent play, or an end that the values ask for. States
    are joined to the goals in the order of the value that this loses, so most lose nothing.
    """
    losses = (values.max(axis=1, keepdims=True) - values).ravel()
    pairs = sources * values.shape[1] + steps.actions
    rewards = steps.rewards / steps.durations
    is_goal, endings = _pays_enough(pairs, rewards, len(losses)), pairs[steps.terminated]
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


def _pays_enough(pairs: Array, rewards: Array, size: int) -> Array:
    """For each pair, whether it was tried, and is not clearly below the recent mean reward."""
    recent = rewards[-(len(rewards) // RECENT + 1) :]
    tries = np.bincount(pairs, minlength=size)
    n = np.maximum(tries, 1)
    means = np.bincount(pairs, rewards, size) / n
    spreads = np.sqrt(np.bincount(pairs, (rewards - means[pairs]) ** 2, size) / n)
    doubt = spreads / np.sqrt(n) + recent.std() / np.sqrt(len(recent)) + 1e-9 * abs(recent.mean())
    return (tries > 0) & (means + STANDARD_ERRORS * doubt >= recent.mean())
