"""A learner's habit: at regular times, each state votes for the action last played there."""

from typing import NamedTuple

import numpy as np

from olq_torch.core.jit import Table, rare

NONE = -1
CHOICES, NEXT_VOTE = range(2)
SPACING = 64  # a vote falls whenever the run has grown by 1/64


class Habit(NamedTuple):
    clock: Table  # the choices made so far, and when the next vote is due
    latest: Table  # [S]: the action last chosen in the state, or NONE
    found: Table  # [S]: the time of the state's first vote, or NONE
    votes: Table  # [S, A]


def new_habit(states: int, actions: int) -> Habit:
    return Habit(
        clock=np.zeros(2, np.int64),
        latest=np.full(states, NONE),
        found=np.full(states, NONE),
        votes=np.zeros((states, actions)),
    )


def note_choice(habit: Habit, s: int, a: int) -> None:
    """The compiled loop does the same, but looks at the clock only when a vote is due."""
    habit.latest[s] = a
    habit.clock[CHOICES] += 1
    if habit.clock[CHOICES] >= habit.clock[NEXT_VOTE]:
        vote(habit)


@rare
def vote(habit: Habit) -> None:
    now, S = habit.clock[CHOICES], len(habit.latest)
    weight = (float(now) * now) * (float(now) * now)  # so that the last sixth decides
    for s in range(S):
        if habit.latest[s] != NONE:
            habit.votes[s, habit.latest[s]] += weight
            if habit.found[s] == NONE:
                habit.found[s] = now
    habit.clock[NEXT_VOTE] = now + 1 + now // SPACING + S // 4


def latest_votes(habit: Habit, states: slice) -> np.ndarray:
    """The votes in `states`, if one more were held now."""
    is_latest = habit.latest[states, None] == np.arange(habit.votes.shape[1])
    return habit.votes[states] + float(habit.clock[CHOICES]) ** 4 * is_latest


def ways_back(habit: Habit) -> np.ndarray:
    """[A]: scores for a new state. Those found last resemble it, and were left for older ones."""
    known = np.flatnonzero(habit.latest != NONE)
    found = np.where(habit.found == NONE, habit.clock[CHOICES], habit.found)[known]
    recency = np.unique(-found, return_inverse=True)[1]
    return np.bincount(habit.latest[known], 0.5**recency, minlength=habit.votes.shape[1])
