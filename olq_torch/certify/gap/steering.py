"""Where the checking steps go. It is a heuristic: the bounds hold whatever it does."""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray as Array
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from olq_torch.certify.gap.ceiling import Ceiling
from olq_torch.certify.gap.outcomes import Evidence
from olq_torch.certify.gap.walker import RESET, Walker

MOST_ROUNDS, LEAST_ROUND = 20, 500
FIRST_TRIES = 30  # of every action. With fewer, U is hardly below its largest value.
FOLLOWING = 0.15  # the share of each round in which the policy plays by itself
PLAN_SWEEPS, ROUND_SWEEPS, MOST_SWEEPS = 10, 30, 5000
FINAL_WORK = 20  # outcomes that the last sweeps may read, for each step


def check(walker: Walker, steps: int, best: Ceiling, loss: Ceiling) -> Iterator[None]:
    """Lower the ceilings on the best gain, and on 1 less the policy's. It yields at each round."""
    rounds = min(max(steps // LEAST_ROUND, 1), MOST_ROUNDS)
    wanted = np.array([FIRST_TRIES] * walker.ask + [max(math.isqrt(steps) // 4, FIRST_TRIES)])
    for done in range(1, rounds + 1):
        end = steps * done // rounds
        length = end - walker.steps
        _fill_in(walker, wanted, walker.steps + length // 2)
        states, own = len(walker.seen), int(FOLLOWING * length)
        walker.walk([walker.ask] * states, [own] * states, own, own)
        while walker.steps < end:  # play optimistically: those pairs decide the upper bound
            evidence, usable = _known(walker)
            plan = best.lower(evidence, usable, PLAN_SWEEPS)
            _follow(walker, plan, _doubling(evidence, plan), end)
        sweeps = ROUND_SWEEPS
        if done == rounds:
            affordable = FINAL_WORK * steps // (len(walker.outcomes) + 100)
            sweeps = min(max(affordable, ROUND_SWEEPS), MOST_SWEEPS)
        evidence, usable = _known(walker)
        best.lower(evidence, usable, sweeps)
        asking = np.broadcast_to(np.arange(walker.ask + 1) == walker.ask, usable.shape)
        loss.lower(evidence._replace(rewards=1 - evidence.rewards), asking, sweeps)
        yield


def _fill_in(walker: Walker, wanted: Array, end: int) -> None:
    """Go to the rows that have been tried too seldom. A rare state could hide a trap."""
    while walker.steps < end:
        evidence, usable = _known(walker)
        usable[:, walker.ask], usable[len(walker.seen) :] = True, False
        lacking = (wanted - evidence.counts.reshape(usable.shape)).clip(min=0) * usable
        if not lacking.any():
            return
        plan = _ways_to(lacking / wanted, evidence)
        here = lacking[np.arange(len(plan)), plan]
        quotas = np.where(here > 0, here, _doubling(evidence, plan))
        _follow(walker, plan, np.where(plan == RESET, end, quotas), end)


def _ways_to(needs: Array, evidence: Evidence) -> Array:
    """Each state's first row on the shortest way to one in need, or RESET if none is known.

    The graph has a node for each row, and then one for each state. Its edges point backwards, and
    an outcome is as long as the tries that it takes. A state prefers its neediest row.
    """
    rows, width = np.arange(needs.size), needs.shape[1]
    heads = np.concatenate([rows, needs.size + evidence.next_states], dtype=np.int32)
    tails = np.concatenate([needs.size + rows // width, evidence.rows], dtype=np.int32)
    chances = np.concatenate([1 / (2 - needs.ravel()), evidence.shares])
    nodes = needs.size + len(needs)
    graph = sparse.csr_array((chances, (heads, tails)), (nodes,) * 2)
    graph.data = 1 / graph.data  # only now, since the chances of one next state had to be added
    goals = np.flatnonzero(needs)
    ways = dijkstra(graph, indices=goals, min_only=True, return_predecessors=True)[1][needs.size :]
    return np.where(ways < 0, RESET, ways % width)


def _known(walker: Walker) -> tuple[Evidence, Array]:
    usable = walker.usable()
    return walker.outcomes.evidence(usable.size), usable


def _doubling(evidence: Evidence, plan: Array) -> Array:
    return evidence.counts.reshape(len(plan), -1)[np.arange(len(plan)), plan].clip(min=1)


def _follow(walker: Walker, plan: Array, quotas: Array, end: int) -> None:
    """For long enough that planning costs less than stepping."""
    seen, least = len(walker.seen), 100 + len(walker.outcomes) // 2
    most = min(max(least, walker.steps // 50), end - walker.steps)
    walker.walk(plan[:seen].tolist(), quotas[:seen].tolist(), least, most)
