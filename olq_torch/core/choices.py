"""Choosing among the actions that a state has. `missing` is its row of true-or-false flags.

Each draws the same random numbers as it would if the missing actions were not in the table.
`restricted` says whether any state lacks an action: where none does, skipping the flags saves a
sixth of a step's time.
"""

import math

from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot, larger, largest
from olq_torch.core.random import argmax, below, categorical, uniform


@hot
def largest_among(values: Table, missing: Table, restricted: bool) -> float:
    if not seldom(restricted):
        return largest(values)
    top = -math.inf
    for a in range(len(values)):
        if not missing[a]:
            top = larger(values[a], top)
    return top


@hot
def argmax_among(rng: Table, values: Table, missing: Table, restricted: bool) -> int:
    """With ties broken at random."""
    if not seldom(restricted):
        return argmax(rng, values)
    best = 0
    while missing[best]:
        best += 1
    top, ties = values[best], 1
    for a in range(best + 1, len(values)):
        if values[a] >= top and not missing[a]:
            ties = ties + 1 if values[a] == top else 1
            if ties == 1 or below(rng, ties) == 0:
                best, top = a, values[a]
    return best


@hot
def count_among(missing: Table) -> int:
    count = 0
    for a in range(len(missing)):
        count += 0 if missing[a] else 1
    return count


@hot
def uniform_among(rng: Table, missing: Table) -> int:
    skip, a = below(rng, count_among(missing)), 0
    while missing[a] or skip:
        skip -= 0 if missing[a] else 1
        a += 1
    return a


@hot
def categorical_among(rng: Table, chances: Table, missing: Table, restricted: bool) -> int:
    """A draw from `chances`, given that it is not a missing action."""
    a = categorical(rng, chances)
    return _draw_again(rng, chances, missing) if seldom(restricted) and missing[a] else a


@hot
def _draw_again(rng: Table, chances: Table, missing: Table) -> int:
    best, total = 0, 0.0
    for a in range(len(chances)):
        if not missing[a]:
            total += chances[a]
            if uniform(rng) * total <= chances[a]:
                best = a
    return best
