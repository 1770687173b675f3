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
from olq_torch.mdp.graph import reached_from, state_graph

ROUNDING = 2e-3  # lets 0.333 + 0.333 + 0.333 through; rows are then scaled to sum to 1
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
    # Sentences on how a file was read: what was left unused, merged or guessed.
    notes: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def from_arrays(cls, P: ArrayLike, R: ArrayLike, **details: Any) -> Self:
        """From `P` [S, A, S] and `R` [S, A] or [S, A, S]. `details` are as in `from_outcomes`.

        R[s, a] = −inf says that state s lacks action a, whatever P[s, a] holds.
        """
        P, R = as_numbers("P", P), as_numbers("R", R)
        _check_layout(P, R)
        listed = P != 0
        listed[:, :, 0] |= ~listed.any(axis=2)  # a row of zeros is a mistake, unless R is −inf
        listed[np.isneginf(R).reshape(*P.shape[:2], -1).all(axis=2)] = False
        s, a, s2 = np.nonzero(listed)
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
        """
        limits.check_entries(states * actions)
        columns = np.broadcast_arrays(state, action, next_state, probability, reward, terminal)
        limits.check_entries(columns[0].size)
        s, a, s2, p, r, ends = (column.ravel() for column in columns)
        p, r = as_numbers("probability", p), as_numbers("reward", r)
        pair = _indices("state", s, states) * actions + _indices("action", a, actions)
        s2 = _indices("next state", s2, states)
        for names, size in ((state_names, states), (action_names, actions)):
            if names is not None and len(names) != size:
                raise InputError(f"Expected {size} names, not {len(names)}.")
        offered = _offered_pairs(pair, p, r, states * actions).reshape(states, actions)
        if stand_in is not None:
            stand_in = _checked_stand_in(stand_in, offered)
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
            terminal=ends[order].astype(bool),
            start=_start_distribution(start, states),
            reward_noise=reward_noise,
            state_names=state_names,
            action_names=action_names,
            stand_in=_first_actions(offered) if stand_in is None or offered.all() else stand_in,
        )
        mdp._check_actions(offered)
        mdp._check_rewards()
        mdp._normalise_rows(offered)
        return mdp

    def restricted(self, mask: ArrayLike) -> Self:
        """The same model with only the pairs that `mask` [S, A] allows."""
        allowed = as_numbers("mask", mask) != 0
        if allowed.shape != self.available.shape:
            raise InputError(f"The mask must have shape {self.R.shape}, not {allowed.shape}.")
        allowed &= self.available
        self._check_actions(allowed)
        counts = np.diff(self.offsets) * allowed.ravel()
        return self._with_outcomes(allowed.ravel()[self.pair], counts, _first_actions(allowed))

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
        return float(self.reward.min()), float(self.reward.max())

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

    def _check_actions(self, offered: np.ndarray) -> None:
        if (bare := ~offered.any(axis=1)).any():
            raise InputError(f"State {self.state_name(int(bare.argmax()))} has no action.")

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


def as_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as a float64 array."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biuf":
            return array.astype(np.float64, copy=False)
    except ValueError:  # ragged
        pass
    raise InputError(f"{name} must be a rectangular array of numbers.")


def _check_layout(P: np.ndarray, R: np.ndarray) -> None:
    if P.ndim == 3 and P.shape[1] == P.shape[2] != P.shape[0]:
        raise InputError(
            f"P has shape {P.shape}, which is the [A, S, S] layout. "
            "We need [S, A, S]: use P.transpose(1, 0, 2)."
        )
    if P.ndim != 3 or P.shape[0] != P.shape[2] or P.size == 0:
        raise InputError(f"P must have shape [S, A, S], not {P.shape}.")
    if R.shape not in (P.shape[:2], P.shape):
        raise InputError(f"R must have shape {P.shape[:2]} or {P.shape}, not {R.shape}.")


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], counts.cumsum()])


def _offered_pairs(pair: np.ndarray, p: np.ndarray, r: np.ndarray, size: int) -> np.ndarray:
    """The pairs that are listed, but for those whose every possible outcome pays −inf."""
    listed, forbidden, pays = (
        np.bincount(pair[rows], minlength=size) > 0
        for rows in (slice(None), np.isneginf(r), (p != 0) & ~np.isneginf(r))
    )
    return listed & (pays | ~forbidden)


def _first_actions(offered: np.ndarray) -> np.ndarray | None:
    if offered.all():
        return None
    return np.where(offered, np.arange(offered.shape[1]), offered.argmax(axis=1)[:, None])


def _checked_stand_in(given: ArrayLike, offered: np.ndarray) -> np.ndarray:
    stand_in = _indices("stand-in", np.asarray(given), offered.shape[1])
    if stand_in.shape == offered.shape:
        real = offered & (stand_in == np.arange(offered.shape[1]))
        if np.take_along_axis(real, stand_in, axis=1).all():
            return stand_in
    raise InputError(f"stand_in must have shape {offered.shape}, and name actions that exist.")


def _indices(name: str, values: np.ndarray, size: int) -> np.ndarray:
    if values.dtype.kind not in "iu" or (values < 0).any() or (values >= size).any():
        raise InputError(f"Each {name} must be a whole number from 0 to {size - 1}.")
    return values.astype(np.int64, copy=False)


def _start_distribution(start: ArrayLike, states: int) -> np.ndarray:
    given = as_numbers("start", start)
    if given.ndim == 0 and 0 <= given < states and given % 1 == 0:
        return (np.arange(states) == given).astype(np.float64)
    if given.shape == (states,) and (given >= 0).all() and abs(given.sum() - 1) <= ROUNDING:
        return given / given.sum()
    raise InputError(f"start must be a state from 0 to {states - 1}, or {states} probabilities.")
