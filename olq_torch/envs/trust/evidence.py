"""Comparing what an environment did with what its model says."""

import math
from typing import Any

import numpy as np
from scipy.special import rel_entr

from olq_torch.mdp.model import FiniteMDP

FALSE_ALARM = 1e-9  # the most that chance alone may reject a true model, at each check


class Evidence:
    """Counts of outcomes and of rewards. The start is one more row, after all the pairs."""

    def __init__(self, model: FiniteMDP, allows_noise: bool) -> None:
        """`allows_noise`: the model's rewards may be the means of those that are paid."""
        self.model, self._allows_noise = model, allows_noise
        S, self._start_row = model.states, model.states * model.actions
        starts = np.flatnonzero(model.start)
        # Where an episode ends is of no consequence, so all of a pair's endings are one outcome.
        targets = np.where(model.terminal, S, model.next_state)
        keys = np.append(model.pair * (S + 1) + targets, self._start_row * (S + 1) + starts)
        self._keys, self._merged = np.unique(keys, return_inverse=True)
        self.rows, self.targets = np.divmod(self._keys, S + 1)
        self.chances = np.bincount(self._merged, np.append(model.probability, model.start[starts]))
        self.counts = np.zeros(len(self._keys))
        self._sums = np.zeros((2, self._start_row))  # of rewards, and of their squares
        self._extremes = np.repeat([[np.inf], [-np.inf]], self._start_row, axis=1)
        self._impossible = ""
        self.unlisted_reward = ""  # the first one; it may only be noise around a true mean

    def add_start(self, s: int) -> None:
        if self._count(self._start_row, s) is None:
            self.contradict(f"it began in state {self.model.state_name(s)}")

    def add_step(self, s: int, a: int, reward: float, s2: int, terminated: bool) -> None:
        model, pair = self.model, s * self.model.actions + a
        outcome = self._count(pair, model.states if terminated else s2)
        if outcome is None:
            result = "ended the episode" if terminated else f"led on to {model.state_name(s2)}"
            self.contradict(f"{self._place(pair)} {result}")
            return
        self._sums[:, pair] += reward, reward * reward
        low, high = self._extremes[:, pair]
        self._extremes[:, pair] = min(low, reward), max(high, reward)
        if not self.unlisted_reward and not self._is_listed(pair, outcome, reward):
            self.unlisted_reward = f"{self._place(pair)} paid {reward:.6g}"

    def add_clock(self, age: int, limit: int | None, truncated: bool) -> None:
        """After `age` steps of an episode that has not terminated."""
        if truncated and age != limit:
            self.contradict(f"it cut an episode off after {age} steps, and no TimeLimit says so")
        elif age == limit and not truncated:
            self.contradict(f"an episode went on past the time limit of {limit}")

    def add_mask(self, s: int, mask: np.ndarray, expected: np.ndarray) -> None:
        if (mask != expected).any():
            self.contradict(f"its mask in state {self.model.state_name(s)} varies, or differs")

    def contradict(self, what: str) -> None:
        """Note something that the model rules out."""
        self._impossible = self._impossible or what

    def objection(self) -> str:
        """A sentence on why the model is not the environment's, or nothing."""
        what = self._impossible or self._wrong_reward() or self._wrong_chance()
        return what and f"The environment does not follow its table of transitions: {what}."

    def tries(self) -> np.ndarray:
        """[S, A]."""
        return self._row_totals()[:-1].reshape(self.model.states, self.model.actions)

    def state_dict(self) -> dict[str, Any]:
        names = ("counts", "_sums", "_extremes", "_impossible", "unlisted_reward")
        return {name: getattr(self, name) for name in names}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _count(self, row: int, target: int) -> int | None:
        key = row * (self.model.states + 1) + target
        outcome = int(self._keys.searchsorted(key))
        if outcome == len(self._keys) or self._keys[outcome] != key:
            return None
        self.counts[outcome] += 1
        return outcome

    def _is_listed(self, pair: int, outcome: int, reward: float) -> bool:
        if self.model.reward_noise == "bernoulli":
            return reward in (0, 1)
        entries = slice(*self.model.offsets[pair : pair + 2])
        listed = self.model.reward[entries][self._merged[entries] == outcome]
        return any(math.isclose(x, reward, rel_tol=1e-6, abs_tol=1e-300) for x in listed.tolist())

    def _wrong_reward(self) -> str:
        tried = np.flatnonzero(self._row_totals()[:-1])
        low, high = self._extremes[:, tried]
        may_be_noise = self._allows_noise and (low < high).any()
        if not len(tried) or (self.unlisted_reward and not may_be_noise):
            return self.unlisted_reward
        n, expected = self._row_totals()[tried], self.model.R.ravel()[tried]
        mean, square = self._sums[:, tried] / n
        # Bernstein's inequality. What may be paid is judged from the table and from all seen.
        table_low, table_high = self.model.reward_range
        width = max(table_high, high.max()) - min(table_low, low.min())
        rate = self._surprise() / n
        slack = np.sqrt(2 * np.maximum(square - mean**2, 0) * rate) + 3 * width * rate
        worst = int(np.argmax(np.abs(mean - expected) - slack))
        if abs(mean[worst] - expected[worst]) <= slack[worst]:
            return ""
        paid = f"paid {mean[worst]:.4g} on average, not {expected[worst]:.4g}"
        return f"{self._place(tried[worst])} {paid}"

    def _wrong_chance(self) -> str:
        """Chernoff's bound, for each outcome."""
        n = self._row_totals()[self.rows]
        share, chance = self.counts / np.maximum(n, 1), np.minimum(self.chances, 1 - 1e-12)
        surprise = n * (rel_entr(share, chance) + rel_entr(1 - share, 1 - chance))
        worst = int(surprise.argmax())
        if surprise[worst] <= self._surprise():
            return ""
        shares = f"{share[worst]:.0%} of the time, not {chance[worst]:.0%}"
        return f"an outcome of {self._place(self.rows[worst])} came {shares}"

    def _row_totals(self) -> np.ndarray:
        return np.bincount(self.rows, self.counts, minlength=self._start_row + 1)

    def _surprise(self) -> float:
        return math.log(4 * len(self._keys) / FALSE_ALARM)

    def _place(self, row: int) -> str:
        if row == self._start_row:
            return "a reset"
        s, a = divmod(int(row), self.model.actions)
        return f"action {self.model.action_name(a)} in state {self.model.state_name(s)}"
