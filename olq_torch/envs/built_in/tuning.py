"""Tuning a rule's parameters by simulation, with every candidate on the same random numbers."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from olq_torch.envs.built_in.simulated import Dynamics, Entries, Rule

Family = Callable[[Entries, Sequence[Any]], Entries]  # from a state and parameters to an action
COPIES = 128


def takes_batches(rule: Rule) -> Rule:
    """Mark a rule that also gives the actions for a batch [B, entries], so runs can use that."""
    vars(rule)["takes_batches"] = rule  # and not True, which `functools.wraps` would pass on
    return rule


def as_rule(family: Family, parameters: Sequence[int]) -> Rule:
    @takes_batches
    def rule(observation: Any) -> Any:
        if np.ndim(observation) > 1:
            actions = np.array(family(list(observation.T), parameters), np.int64)
            return actions[0] if len(actions) == 1 else actions.T
        action = family([int(entry) for entry in observation], parameters)
        return int(action[0]) if len(action) == 1 else np.array(action, np.int64)

    return rule


def cheapest(
    recipe: Dynamics, family: Family, candidates: Sequence[Sequence[int]], steps: int
) -> list[int]:
    """The first of the candidates that cost least. The first fifth of the steps is left out."""
    rng = np.random.default_rng(0)
    parameters = list(np.repeat(candidates, COPIES, axis=0).T.copy())
    totals = np.zeros(len(candidates) * COPIES)
    state = [np.zeros(len(totals), np.int64) for _ in recipe.start()]
    for step in range(steps):
        draws = np.tile(recipe.draw(rng, COPIES), len(candidates))
        state, cost = recipe.advance(state, family(state, parameters), draws)
        if step >= steps // 5:
            totals += cost
    return list(candidates[totals.reshape(-1, COPIES).sum(axis=1).argmin()])


def descend(recipe: Dynamics, family: Family, guess: list[int], steps: int) -> list[int]:
    """From `guess` to parameters with no cheaper neighbour, in strides that shrink to 1."""
    best, stride = guess, max(max(guess) // 8, 1)
    while stride:
        near = list(itertools.product(*([x, max(x - stride, 0), x + stride] for x in best)))
        best, before = cheapest(recipe, family, near, steps), best
        if best == before:
            stride //= 2
    return best
