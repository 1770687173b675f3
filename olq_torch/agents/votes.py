"""Recent actions: at regular times, each state votes for the action last played there."""

from typing import NamedTuple

import numpy as np

from olq_torch.core.jit import Table, rare

NONE = -1
CHOICES, NEXT_VOTE = range(2)
SPACING = 64  # a vote falls whenever the run has grown by 1/64


class RecentActions(NamedTuple):
    clock: Table  # the choices made so far, and when the next vote is due
    latest: Table  # [S]: the action last chosen in the state, or NONE
    found: Table  # [S]: the time of the state's first vote, or NONE
    votes: Table  # [S, A]


def new_recent_actions(states: int, actions: int) -> RecentActions:
    return RecentActions(
        clock=np.zeros(2, np.int64),
        latest=np.full(states, NONE),
        found=np.full(states, NONE),
        votes=np.zeros((states, actions)),
    )


def note_choice(recent: RecentActions, s: int, a: int) -> None:
    """The compiled loop does the same, but looks at the clock only when a vote is due."""
    recent.latest[s] = a
    recent.clock[CHOICES] += 1
    if recent.clock[CHOICES] >= recent.clock[NEXT_VOTE]:
        vote(recent)


@rare
def vote(recent: RecentActions) -> None:
    now, S = recent.clock[CHOICES], len(recent.latest)
    weight = (float(now) * now) * (float(now) * now)  # so that the last sixth decides
    for s in range(S):
        if recent.latest[s] != NONE:
            recent.votes[s, recent.latest[s]] += weight
            if recent.found[s] == NONE:
                recent.found[s] = now
    recent.clock[NEXT_VOTE] = now + 1 + now // SPACING + S // 4


def latest_votes(recent: RecentActions, states: slice) -> np.ndarray:
    """The votes in `states`, if one more were held now."""
    is_latest = recent.latest[states, None] == np.arange(recent.votes.shape[1])
    return recent.votes[states] + float(recent.clock[CHOICES]) ** 4 * is_latest


def guessed_scores(recent: RecentActions) -> np.ndarray:
    """[A]: scores for an unvisited state, from the actions that left the states found last."""
    known = np.flatnonzero(recent.latest != NONE)
    found = np.where(recent.found == NONE, recent.clock[CHOICES], recent.found)[known]
    recency = np.unique(-found, return_inverse=True)[1]
    return np.bincount(recent.latest[known], 0.5**recency, minlength=recent.votes.shape[1])
