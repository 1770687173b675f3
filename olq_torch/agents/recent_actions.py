"""The greedy policy of the shipped tabular learners: what they have been doing lately.

A learner's own scores make a poor policy. They are optimistic or randomly drawn, and where it
seldom goes they often favour an action that stays put. While it plays, it finds that out and
moves on; a fixed policy would stay for ever. So at regular times each state votes for the action
last played there. In a state that the learner has left, that is the action which led away.
"""

from typing import Any

import numpy as np
import torch

from olq_torch.agents.compiled import CompiledAgent, best_allowed
from olq_torch.agents.votes import (
    CHOICES,
    NONE,
    RecentActions,
    guessed_scores,
    latest_votes,
    new_recent_actions,
    note_choice,
)
from olq_torch.envs.spaces import Space


class RecentActionAgent(CompiledAgent):
    """A compiled learner whose choices are recorded, and whose greedy policy follows them."""

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        self._recent: RecentActions | None = None
        super().__init__(observation_space, action_space, seed, **options)

    def tried(self, states: int | slice) -> np.ndarray:
        """Which actions of `states` the learner has any experience of."""
        return self.views.counts[states] > 0

    def visited(self, states: int | slice, has_learned: np.ndarray) -> np.ndarray:
        """`tried` for a learner that keeps no counts: all actions of the states that it knows."""
        known = has_learned | (self.recent.latest[states] != NONE)
        return known[..., None] & ~self._sets.absent[states]

    def shared_tables(self) -> dict[str, Any]:
        return {"missing": self._sets.missing, "restricted": self._sets.restricted}

    @property
    def pairs(self) -> int:
        """S·A, less the pairs that the model is known to lack."""
        return self._sets.pairs

    @property
    def recent(self) -> RecentActions:
        if self._recent is None:
            self._recent = new_recent_actions(self.states, self.actions)
        return self._recent

    def policy(self) -> np.ndarray:
        """In a state never visited the choice is a guess, so every action keeps some chance."""
        allowed = ~self._sets.absent
        best = self._greedy_in(slice(None), allowed)
        policy = (best[:, None] == np.arange(self.actions)).astype(np.float64)
        new = self._is_new(slice(None))
        policy[new] = (policy[new] + allowed[new] / allowed[new].sum(axis=1, keepdims=True)) / 2
        return policy

    def expect_changes(self) -> None:
        self.recent.votes[:] = 0

    def state_dict(self) -> dict[str, Any]:
        recent = {
            name: torch.from_numpy(table.copy()) for name, table in self.recent._asdict().items()
        }
        return {**super().state_dict(), "habit": recent}

    def _load(self, state: dict[str, Any]) -> None:
        self._recent = None
        super()._load(state)
        for name, table in self.recent._asdict().items():
            if name in state["habit"]:
                table[:] = state["habit"][name].numpy()

    def _act(self, observation: Any, greedy: bool, mask: np.ndarray | None) -> int:
        a = super()._act(observation, greedy, mask)
        if not greedy and 0 <= a < self.actions:
            note_choice(self.recent, self._states.index(observation), a)
        return a

    def _recent_to_keep(self) -> RecentActions:
        return self.recent

    def _greedy(self, s: int, allowed: np.ndarray) -> int:
        return int(self._greedy_in(slice(s, s + 1), allowed[None])[0])

    def _greedy_in(self, states: slice, allowed: np.ndarray) -> np.ndarray:
        """The recent action if any, or else the best of the actions tried, or else a guess."""
        votes = self._votes(states) * allowed
        best, unsure = votes.argmax(axis=1), ~votes.any(axis=1)
        if unsure.any():
            best[unsure] = best_allowed(self._fallback_scores(states), allowed)[unsure]
        return best

    def _ranking(self) -> np.ndarray:
        votes = self._votes(slice(None)).astype(np.float64)
        return np.lexsort((-np.where(votes > 0, 0, self._fallback_scores(slice(None))), -votes))

    def _fallback_scores(self, states: slice) -> np.ndarray:
        scores = np.where(self.tried(states), self.preferences(states).numpy(), -np.inf)
        if (new := self._is_new(states)).any():
            scores[new] = guessed_scores(self.recent)
        return scores

    def _votes(self, states: slice) -> np.ndarray:
        """None count where masks vary, or if the learner was mostly told what to play."""
        has_chosen = 2 * self.recent.clock[CHOICES] >= self.steps
        counts = self.tried(states) & ~self._sets.varies[states, None] & has_chosen
        return latest_votes(self.recent, states) * counts

    def _is_new(self, states: slice) -> np.ndarray:
        return np.asarray(~self.tried(states).any(axis=1))
