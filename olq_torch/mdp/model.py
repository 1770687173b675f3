"""A finite MDP, stored as the list of outcomes of each state-action pair."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief
from olq_torch.mdp.checks import (
    ROUNDING,
    as_indices,
    as_numbers,
    check_layout,
    checked_stand_in,
    first_actions,
    offered_pairs,
    start_distribution,
)
from olq_torch.mdp.graph import has_any, reached_from, state_graph

LARGEST_REWARD = 1e100  # sums and squares of rewards stay finite


@dataclass(frozen=True, eq=False)
class FiniteMDP:
    """A validated MDP. Build one with `from_arrays`, `from_outcomes` or `load_mdp`.

    The outcomes of (s, a) are entries `offsets[s·A + a]` up to `offsets[s·A + a + 1]` of
    `next_state`, `probability`, `reward` and `terminal`. A pair with no outcomes is missing:
    the state lacks that action.
    """

    states: int
    actions: int
    offsets: np.ndarray = field(repr=False)
    next_state: np.ndarray = field(repr=False)
    probability: np.ndarray = field(repr=False)
    reward: np.ndarray = field(repr=False)
    terminal: np.ndarray = field(repr=False)
    start: np.ndarray = field(repr=False)
    reward_noise: str = "none"
    state_names: Sequence[str] | None = field(default=None, repr=False)
    action_names: Sequence[str] | None = field(default=None, repr=False)
    # [S, A]: what is played if an agent that knows nothing of masks asks for a in s. It differs
    # from a only where s lacks a, and is None if no action is missing.
    stand_in: np.ndarray | None = field(default=None, repr=False)
    # [S]: the states that were given no actions, since episodes end on reaching them; or None.
    # Nobody acts there. To keep the arrays regular, every action there pays 0 and ends again.
    goals: np.ndarray | None = field(default=None, repr=False)
    # Sentences on how a file was read: what was left unused, merged or guessed.
    notes: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def from_arrays(cls, P: ArrayLike, R: ArrayLike, **details: Any) -> Self:
        """From `P` [S, A, S] and `R` [S, A] or [S, A, S]. `details` are as in `from_outcomes`.

        R[s, a] = −inf says that state s lacks action a, whatever P[s, a] holds.
        `terminal` may be given as [S, A, S] booleans.
        """
        P, R = as_numbers("P", P), as_numbers("R", R)
        check_layout(P, R)
        listed = P != 0
        listed[:, :, 0] |= ~listed.any(axis=2)  # a row of zeros is a mistake, unless R is −inf
        listed[np.isneginf(R).reshape(*P.shape[:2], -1).all(axis=2)] = False
        s, a, s2 = np.nonzero(listed)
        if np.ndim(details.get("terminal", False)) == 3:
            details["terminal"] = np.broadcast_to(details["terminal"], P.shape)[s, a, s2]
        rewards = R[s, a, s2] if R.ndim == 3 else R[s, a]
        return cls.from_outcomes(len(P), P.shape[1], s, a, s2, P[s, a, s2], rewards, **details)

    @classmethod
    def from_outcomes(
        cls,
        states: int,
        actions: int,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        terminal: ArrayLike = False,
        *,
        start: ArrayLike = 0,
        reward_noise: str = "none",
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        stand_in: np.ndarray | None = None,
    ) -> Self:
        """From columns that broadcast together, one entry for each outcome, in any order.

        `start` is a state or a distribution. A `terminal` outcome ends an episode.
        A state lacks each action that is left out, that pays −inf, or that `stand_in` replaces.
        It may lack them all if every outcome that leads there is terminal.
        """
        limits.check_entries(states * actions)
        columns = np.broadcast_arrays(state, action, next_state, probability, reward, terminal)
        limits.check_entries(columns[0].size)
        s, a, s2, p, r, ends = (column.ravel() for column in columns)
        p, r = as_numbers("probability", p), as_numbers("reward", r)
        pair = as_indices("state", s, states) * actions + as_indices("action", a, actions)
        s2 = as_indices("next state", s2 * (p != 0), states)  # if impossible, it may be anything
        for names, size in ((state_names, states), (action_names, actions)):
            if names is not None and len(names) != size:
                raise InputError(f"Expected {size} names, not {len(names)}.")
        offered = offered_pairs(pair, p, r, states * actions).reshape(states, actions)
        if stand_in is not None:
            stand_in = checked_stand_in(stand_in, offered)
            offered &= stand_in == np.arange(actions)
        kept = np.flatnonzero((p != 0) & offered.ravel()[pair])
        order = kept[np.argsort((pair * states + s2)[kept], kind="stable")]
        mdp = cls(
            states,
            actions,
            offsets=_offsets(np.bincount(pair[kept], minlength=states * actions)),
            next_state=s2[order],
            probability=p[order],
            reward=r[order],
            terminal=as_numbers("terminal", ends[order]) != 0,
            start=start_distribution(start, states),
            reward_noise=reward_noise,
            state_names=state_names,
            action_names=action_names,
            stand_in=first_actions(offered) if stand_in is None or offered.all() else stand_in,
        )
        mdp._check_rewards()
        mdp._normalise_rows(offered)
        return mdp._with_goals()

    def restricted(self, mask: ArrayLike) -> Self:
        """The same model with only the pairs that `mask` [S, A] allows."""
        allowed = as_numbers("mask", mask) != 0
        if allowed.shape != self.available.shape:
            raise InputError(f"The mask must have shape {self.R.shape}, not {allowed.shape}.")
        allowed &= self.available
        if self.goals is not None:
            allowed[self.goals] = False
        counts = np.diff(self.offsets) * allowed.ravel()
        chosen = allowed.ravel()[self.pair]
        return self._with_outcomes(chosen, counts, first_actions(allowed))._with_goals()

    def with_stand_ins(self) -> Self:
        """The model as it seems without masks: each missing pair is a copy of its stand-in."""
        if self.stand_in is None:
            return self
        source = (np.arange(self.states)[:, None] * self.actions + self.stand_in).ravel()
        counts = np.diff(self.offsets)[source]
        limits.check_entries(int(counts.sum()))
        shift = np.repeat(self.offsets[source] - _offsets(counts)[:-1], counts)
        return self._with_outcomes(np.arange(len(shift)) + shift, counts, None)

    def reachable_part(self) -> Self:
        """The model of the `reachable` states alone, which keep their names and their order."""
        kept = self.reachable
        counts = np.diff(self.offsets).reshape(self.R.shape)[kept].ravel()
        stand_in = None if self.stand_in is None or counts.all() else self.stand_in[kept]
        part = self._with_outcomes(kept[self.pair // self.actions], counts, stand_in)
        # Only an episode's last step can lead elsewhere, and a restart follows it.
        numbers = np.where(kept, kept.cumsum() - 1, 0)
        return replace(
            part,
            states=int(kept.sum()),
            next_state=numbers[part.next_state],
            start=self.start[kept],
            goals=None,
            state_names=[self.state_name(int(s)) for s in np.flatnonzero(kept)],
        )

    @cached_property
    def reachable(self) -> np.ndarray:
        """[S] booleans: whether some policy may act in the state."""
        return reached_from(state_graph(self.continuing), self.start > 0)

    @cached_property
    def ending(self) -> np.ndarray:
        """[S, A]: the chance that the step ends an episode."""
        return self._sum_by_pair(self.probability * self.terminal).reshape(self.states, -1)

    @cached_property
    def available(self) -> np.ndarray:
        """[S, A] booleans: whether the state has the action."""
        return (np.diff(self.offsets) > 0).reshape(self.states, self.actions)

    @property
    def pair(self) -> np.ndarray:
        """s·A + a for each outcome."""
        return np.repeat(np.arange(self.states * self.actions), np.diff(self.offsets))

    @cached_property
    def R(self) -> np.ndarray:
        """Mean rewards, [S, A]; −inf for a missing pair."""
        means = self._sum_by_pair(self.probability * self.reward).reshape(self.states, -1)
        return np.where(self.available, means, -np.inf)

    @cached_property
    def continuing(self) -> sparse.csr_array:
        """[S·A, S] probabilities of the outcomes that do not end an episode."""
        entries = (self.probability * ~self.terminal, self.next_state, self.offsets)
        matrix = sparse.csr_array(entries, (self.states * self.actions, self.states), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def P(self) -> sparse.csr_array:
        """[S·A, S] transitions of the per-step form, where an episode's end is a restart."""
        if not self.has_episodes:
            return self.continuing
        ending = sparse.csr_array(self.ending.reshape(-1, 1))
        limits.check_entries(ending.nnz * int(np.count_nonzero(self.start)))
        return sparse.csr_array(self.continuing + ending @ sparse.csr_array(self.start[None]))

    @cached_property
    def has_episodes(self) -> bool:
        return bool(self.terminal.any())

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        if self.reward_noise == "bernoulli":
            return 0.0, 1.0
        real = self.reward
        if self.goals is not None:
            real = real[~self.goals[self.pair // self.actions]]
        return float(real.min()), float(real.max())

    def state_name(self, state: int) -> str:
        return self.state_names[state] if self.state_names else str(state)

    def action_name(self, action: int) -> str:
        return self.action_names[action] if self.action_names else str(action)

    def _with_outcomes(
        self, chosen: np.ndarray, counts: np.ndarray, stand_in: np.ndarray | None
    ) -> Self:
        return replace(
            self,
            offsets=_offsets(counts),
            next_state=self.next_state[chosen],
            probability=self.probability[chosen],
            reward=self.reward[chosen],
            terminal=self.terminal[chosen],
            stand_in=stand_in,
        )

    def _sum_by_pair(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.pair, values, minlength=self.states * self.actions)

    def _place(self, pair: int) -> str:
        s, a = divmod(int(pair), self.actions)
        return f"state {self.state_name(s)}, action {self.action_name(a)}"

    def _refuse(self, bad: np.ndarray, what: str, values: np.ndarray, rule: str) -> None:
        if bad.any():
            i = bad.argmax()
            raise InputError(f"A {what} of {self._place(self.pair[i])} is {values[i]:g}; {rule}.")

    def _with_goals(self) -> Self:
        """Fill in the states that have no action. Nobody may ever have to act in one."""
        if not (goals := ~has_any(self.available)).any():
            return self
        if (stuck := goals & ((self.start > 0) | (self.continuing.sum(axis=0) > 0))).any():
            name = self.state_name(int(stuck.argmax()))
            raise InputError(f"State {name} has no action, yet an episode may go on there.")
        filled = np.repeat(goals, self.actions)
        limits.check_entries(len(self.reward) + int(filled.sum()))
        places = self.offsets[:-1][filled]
        return replace(
            self,
            offsets=_offsets(np.diff(self.offsets) + filled),
            next_state=np.insert(self.next_state, places, np.flatnonzero(filled) // self.actions),
            probability=np.insert(self.probability, places, 1),
            reward=np.insert(self.reward, places, 0),
            terminal=np.insert(self.terminal, places, True),
            stand_in=first_actions(self.available | goals[:, None]),
            goals=goals,
        )

    def _check_rewards(self) -> None:
        r = self.reward
        self._refuse(~(np.abs(r) <= LARGEST_REWARD), "reward", r, "it must be within ±1e100")
        if self.reward_noise == "bernoulli":
            self._refuse((r < 0) | (r > 1), "reward", r, "Bernoulli noise needs it in [0, 1]")
        elif self.reward_noise != "none":
            raise InputError(f"reward_noise is {brief(self.reward_noise)}; use none or bernoulli.")

    def _normalise_rows(self, offered: np.ndarray) -> None:
        p = self.probability
        p[(p < 0) & (p > -1e-12)] = 0  # what is left of 1 − 0.9 − 0.1
        self._refuse(~(p >= 0) | np.isinf(p), "probability", p, "it must be in [0, 1]")
        totals = self._sum_by_pair(p)
        if (bad := (np.abs(totals - 1) > ROUNDING) & offered.ravel()).any():
            pair = int(bad.argmax())
            total = f"{totals[pair]:.6g}"
            raise InputError(f"The probabilities of {self._place(pair)} sum to {total}, not 1.")
        p /= totals[self.pair]


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], counts.cumsum()])
