"""A finite MDP, stored as the list of outcomes of each state-action pair."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from olq_torch.core import limits
from olq_torch.core.errors import InputError, brief

ROUNDING = 2e-3  # lets 0.333 + 0.333 + 0.333 through; rows are then scaled to sum to 1
LARGEST_REWARD = 1e100  # sums and squares of rewards stay finite


@dataclass(frozen=True, eq=False)
class FiniteMDP:
    """A validated MDP. Build one with `from_arrays`, `from_outcomes` or `load_mdp`.

    The outcomes of (s, a) are entries `offsets[s·A + a]` up to `offsets[s·A + a + 1]` of
    `next_state`, `probability`, `reward` and `terminal`.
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
    # [S, A]: the action really played. It differs from a only where state s lacks action a.
    stand_in: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def from_arrays(cls, P: ArrayLike, R: ArrayLike, **details: Any) -> Self:
        """From `P` [S, A, S] and `R` [S, A] or [S, A, S]. `details` are as in `from_outcomes`."""
        P, R = as_numbers("P", P), as_numbers("R", R)
        _check_layout(P, R)
        s, a, s2 = np.nonzero(P)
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
        """
        limits.check_entries(states * actions)
        columns = np.broadcast_arrays(state, action, next_state, probability, reward, terminal)
        limits.check_entries(columns[0].size)
        possible = columns[3] != 0
        s, a, s2, p, r, ends = (column[possible] for column in columns)
        pair = _indices("state", s, states) * actions + _indices("action", a, actions)
        s2 = _indices("next state", s2, states)
        for names, size in ((state_names, states), (action_names, actions)):
            if names is not None and len(names) != size:
                raise InputError(f"Expected {size} names, not {len(names)}.")
        order = np.argsort(pair * states + s2, kind="stable")
        mdp = cls(
            states,
            actions,
            offsets=np.concatenate([[0], np.bincount(pair, minlength=states * actions).cumsum()]),
            next_state=s2[order],
            probability=as_numbers("probability", p)[order],
            reward=as_numbers("reward", r)[order],
            terminal=ends[order].astype(bool),
            start=_start_distribution(start, states),
            reward_noise=reward_noise,
            state_names=state_names,
            action_names=action_names,
            stand_in=stand_in,
        )
        mdp._check_rewards()
        mdp._normalise_rows()
        return mdp

    @property
    def pair(self) -> np.ndarray:
        """s·A + a for each outcome."""
        return np.repeat(np.arange(self.states * self.actions), np.diff(self.offsets))

    @cached_property
    def R(self) -> np.ndarray:
        """Mean rewards, [S, A]."""
        return self._sum_by_pair(self.probability * self.reward).reshape(self.states, -1)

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
        ending = sparse.csr_array(self._sum_by_pair(self.probability * self.terminal)[:, None])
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

    def _sum_by_pair(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.pair, values, minlength=self.states * self.actions)

    def _place(self, pair: int) -> str:
        s, a = divmod(int(pair), self.actions)
        return f"state {self.state_name(s)}, action {self.action_name(a)}"

    def _refuse(self, bad: np.ndarray, what: str, values: np.ndarray, rule: str) -> None:
        if bad.any():
            i = bad.argmax()
            raise InputError(f"A {what} of {self._place(self.pair[i])} is {values[i]:g}; {rule}.")

    def _check_rewards(self) -> None:
        r = self.reward
        self._refuse(~(np.abs(r) <= LARGEST_REWARD), "reward", r, "it must be within ±1e100")
        if self.reward_noise == "bernoulli":
            self._refuse((r < 0) | (r > 1), "reward", r, "Bernoulli noise needs it in [0, 1]")
        elif self.reward_noise != "none":
            raise InputError(f"reward_noise is {brief(self.reward_noise)}; use none or bernoulli.")

    def _normalise_rows(self) -> None:
        p = self.probability
        p[(p < 0) & (p > -1e-12)] = 0  # what is left of 1 − 0.9 − 0.1
        self._refuse(~(p >= 0) | np.isinf(p), "probability", p, "it must be in [0, 1]")
        totals = self._sum_by_pair(p)
        if (bad := np.abs(totals - 1) > ROUNDING).any():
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
