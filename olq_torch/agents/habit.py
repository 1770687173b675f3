"""The greedy policy of the shipped tabular learners: what they have been doing lately.

A learner's own scores make a poor policy. They are optimistic or randomly drawn, and where it
seldom goes they often favour an action that stays put. While it plays, it finds that out and
moves on; a fixed policy would stay for ever. So at regular times each state votes for the action
last played there. In a state that the learner has left, that is the action which led away.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from olq_torch.agents.compiled import CompiledAgent, best_allowed
from olq_torch.core.jit import Table, hot
from olq_torch.envs.spaces import Space

NONE = -1
ACTIONS = 2**20  # more than a tabular learner can try, and small enough for 10¹² steps
CHOICES, NEXT_VOTE = range(2)
VOTE_SPACING = 64  # a vote falls whenever the run has grown by 1/64


class Habit(NamedTuple):
    clock: Table  # the choices made so far, and when the next vote is due
    last: Table  # [S]: the latest choice made in the state, as number·ACTIONS + action, or NONE
    found: Table  # [S]: `last` at the first vote after the state was found, or NONE
    votes: Table  # [S, A]


@hot
def played(habit: Habit, s: int, a: int) -> int:
    """Record that `choose` is about to return a. This runs at every step, so it does little."""
    now = habit.clock[CHOICES] + 1
    habit.clock[CHOICES], habit.last[s] = now, now * ACTIONS + a
    if now >= habit.clock[NEXT_VOTE]:
        _vote(habit)
    return a


@hot
def is_first(habit: Habit) -> bool:
    """Whether the choice now being made is the learner's first."""
    return habit.clock[CHOICES] == 0


@hot
def _vote(habit: Habit) -> None:
    now, S = habit.clock[CHOICES], len(habit.last)
    for s in range(S):
        if habit.last[s] != NONE:
            habit.votes[s, habit.last[s] % ACTIONS] += float(now) ** 4  # the last sixth decides
            if habit.found[s] == NONE:
                habit.found[s] = habit.last[s]
    habit.clock[NEXT_VOTE] = now + 1 + now // VOTE_SPACING + S // 4


class HabitAgent(CompiledAgent):
    """A subclass puts `habit` among its tables, and returns each choice through `played`."""

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        self._habit: Habit | None = None
        super().__init__(observation_space, action_space, seed, **options)

    def tried(self, states: int | slice) -> np.ndarray:
        """Which actions of `states` the learner has any experience of."""
        return self.views.counts[states] > 0

    def visited(self, states: int | slice, has_learned: np.ndarray) -> np.ndarray:
        """`tried` for a learner that keeps no counts: all actions of the states that it knows."""
        known = has_learned | (self._last(states) != NONE)
        return known[..., None] & ~self._sets.absent[states]

    def shared_tables(self) -> dict[str, Any]:
        return {
            "missing": self._sets.missing,
            "restricted": self._sets.restricted,
            "habit": self.habit,
        }

    @property
    def pairs(self) -> int:
        """S·A, less the pairs that the model is known to lack."""
        return self._sets.pairs

    @property
    def habit(self) -> Habit:
        if self._habit is None:
            S = self.states
            self._habit = Habit(
                votes=self.table(S, self.actions).numpy(),
                clock=self.counter(2).numpy(),
                last=self.counter(S, fill=NONE).numpy(),
                found=self.counter(S, fill=NONE).numpy(),
            )
        return self._habit

    def policy(self) -> np.ndarray:
        """In a state never visited the choice is a guess, so every action keeps some chance."""
        allowed = ~self._sets.absent
        best = self._greedy_in(slice(None), allowed)
        policy = (best[:, None] == np.arange(self.actions)).astype(np.float64)
        new = self._is_new(slice(None))
        policy[new] = (policy[new] + allowed[new] / allowed[new].sum(axis=1, keepdims=True)) / 2
        return policy

    def state_dict(self) -> dict[str, Any]:
        habit = {name: torch.tensor(table) for name, table in self.habit._asdict().items()}
        return {**super().state_dict(), "habit": habit}

    def _load(self, state: dict[str, Any]) -> None:
        self._habit = None
        super()._load(state)
        self.habit.clock[CHOICES] = self.steps  # format 1 had no habit, so it forms from here on
        for name, saved in state.get("habit", {}).items():
            getattr(self.habit, name)[:] = saved.numpy()

    def _greedy(self, s: int, allowed: np.ndarray) -> int:
        return int(self._greedy_in(slice(s, s + 1), allowed[None])[0])

    def _greedy_in(self, states: slice, allowed: np.ndarray) -> np.ndarray:
        """The habit where there is one, or else the best of the actions tried, or else a guess."""
        votes = self._votes(states) * allowed
        best, unsure = votes.argmax(axis=1), ~votes.any(axis=1)
        if unsure.any():
            scores = np.where(self.tried(states), self.preferences(states).numpy(), -np.inf)
            if (new := self._is_new(states)).any():
                scores[new] = self._ways_back()
            best[unsure] = best_allowed(scores, allowed)[unsure]
        return best

    def _votes(self, states: slice) -> np.ndarray:
        """None count where masks vary, or if the learner was mostly told what to play."""
        habit = self.habit
        now = float(habit.clock[CHOICES])
        votes = habit.votes[states] + now**4 * (
            self._last(states)[:, None] == np.arange(self.actions)
        )
        counts = self.tried(states) & ~self._sets.varies[states, None] & (2 * now >= self.steps)
        return votes * counts

    def _last(self, states: int | slice) -> np.ndarray:
        last = self.habit.last[states]
        return np.where(last == NONE, NONE, last % ACTIONS)

    def _is_new(self, states: slice) -> np.ndarray:
        return np.asarray(~self.tried(states).any(axis=1))

    def _ways_back(self) -> np.ndarray:
        """[A]: scores for a new state. Those found last resemble it, and were left for old ones."""
        found = np.where(self.habit.found == NONE, self.habit.last, self.habit.found)
        newest = np.argsort(found)[::-1][:20]
        newest = newest[found[newest] != NONE]
        weights = 0.5 ** np.arange(len(newest))
        return np.bincount(self._last(slice(None))[newest], weights, minlength=self.actions)
