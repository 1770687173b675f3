"""Counting what was played, and the regret that follows from it exactly.

Per step, regret is Σ ρ* − R(s, a). Per episode it is the return missed: an episode is owed the best
return from its start within the time limit, less the mean rewards that it got. One that is still
going is credited with the best from where it stands. Gap regret is Σ V*(s) − Q*(s, a), with the
values for the steps that were left.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from olq_torch.core.hints import seldom
from olq_torch.core.jit import jit
from olq_torch.envs.task import Task

# Entries of `Counts.totals`. The last two are regret that the other counts do not show.
REWARD, EPISODES, EPISODE_RETURNS, EPISODE_STEPS, EXTRA_REGRET, EXTRA_GAP_REGRET = range(6)
LONG_EPISODE = 1000


class Counts(NamedTuple):
    """The tracker's arrays, as compiled code takes them."""

    totals: np.ndarray
    visits: np.ndarray  # [S, A]
    starts: np.ndarray  # [S]: episodes begun there
    gap_sums: np.ndarray  # [S, A]; kept only where gaps depend on the steps left
    state: np.ndarray  # [envs]
    age: np.ndarray  # [envs]: steps of the episode so far
    open_return: np.ndarray  # [envs]
    time_limit: int  # 0 for none
    timed_gaps: np.ndarray  # `Optimum.gap_table`, or empty where gaps do not depend on time


_SAVED = ("totals", "visits", "starts", "gap_sums", "state", "age", "open_return")


@register_jitable(_nrt=False, forceinline=True)
def count_step(counts: Counts, s: Any, a: Any, age: int) -> None:
    counts.visits[s, a] += 1
    if seldom(len(counts.timed_gaps) > 0):
        row = min(counts.time_limit - age, len(counts.timed_gaps)) - 1
        counts.gap_sums[s, a] += counts.timed_gaps[max(row, 0), s, a]


@register_jitable(_nrt=False, forceinline=True)
def count_episode(counts: Counts, episode_return: float, length: int) -> None:
    counts.totals[EPISODES] += 1
    counts.totals[EPISODE_RETURNS] += episode_return
    counts.totals[EPISODE_STEPS] += length


@jit
def _add_steps(
    env_indices: Any, actions: Any, rewards: Any, following: Any, ends: Any, *arrays: Any
) -> None:
    counts = Counts(*arrays)  # Numba is slow to take a NamedTuple from Python
    for i, env_index in enumerate(env_indices):
        count_step(counts, counts.state[env_index], actions[i], counts.age[env_index])
        counts.totals[REWARD] += rewards[i]
        counts.open_return[env_index] += rewards[i]
        counts.age[env_index] += 1
        counts.state[env_index] = following[i]
        if ends[i]:
            count_episode(counts, counts.open_return[env_index], counts.age[env_index])
            counts.starts[following[i]] += 1
            counts.age[env_index], counts.open_return[env_index] = 0, 0.0


class RegretTracker:
    """Without a model it keeps the totals alone, and every state and action may be given as 0."""

    def __init__(self, task: Task, num_envs: int) -> None:
        self._task = task
        shape = task.model.R.shape if task.model else (1, 1)
        timed = task.optimum if task.limit_in_force else None
        self.counts = Counts(
            totals=np.zeros(6),
            visits=np.zeros(shape, np.int64),
            starts=np.zeros(shape[0], np.int64),
            gap_sums=np.zeros(shape if timed else (0, 0)),
            state=np.zeros(num_envs, np.int64),
            age=np.zeros(num_envs, np.int64),
            open_return=np.zeros(num_envs),
            time_limit=task.limit_in_force or 0,
            timed_gaps=timed.gap_table if timed else np.zeros((0, 0, 0)),
        )

    def begin_episode(self, env_index: int, s: int) -> None:
        counts = self.counts
        counts.starts[s] += 1
        counts.state[env_index], counts.age[env_index], counts.open_return[env_index] = s, 0, 0.0

    def add_steps(
        self,
        env_indices: np.ndarray,
        actions: np.ndarray,
        rewards: np.ndarray,
        following: np.ndarray,
        ends: np.ndarray,
    ) -> None:
        """Where `ends` is true, the episode is over, and a new one begins in `following`."""
        _add_steps(env_indices, actions, rewards, following, ends, *self.counts)

    def abandon_episodes(self) -> None:
        """They cannot go on, through no fault of the learner's. New ones must be begun."""
        self.counts.totals[EXTRA_REGRET] -= self._still_to_come()

    def totals(self) -> dict[str, float]:
        totals = self.counts.totals.tolist()
        if not totals[EPISODES]:
            return {"total_reward": totals[REWARD]}
        return {
            "total_reward": totals[REWARD],
            "episodes": totals[EPISODES],
            "total_return": totals[EPISODE_RETURNS],
            "total_length": totals[EPISODE_STEPS],
        }

    def regrets(self) -> dict[str, float]:
        """Those that are known and finite."""
        model, optimum, counts = self._task.model, self._task.optimum, self.counts
        if not model or not optimum:
            return {}
        s, a = np.nonzero(counts.visits)
        played = a if model.stand_in is None else model.stand_in[s, a]
        regret = (counts.visits[s, a] * (optimum.gain - model.R[s, played])).sum()
        if self._task.per_episode:
            begun = np.flatnonzero(counts.starts)
            regret += (counts.starts[begun] * optimum.values[begun]).sum() - self._still_to_come()
        found = {
            "regret": regret + counts.totals[EXTRA_REGRET],
            "gap_regret": self._gap_sums(s, a).sum() + counts.totals[EXTRA_GAP_REGRET],
        }
        return {name: float(x) for name, x in found.items() if np.isfinite(x)}

    def by_pair(self) -> tuple[np.ndarray, np.ndarray]:
        """[S, A] twice: the visits and the gap regret of the actions that were really played."""
        model, (s, a) = self._task.model, np.nonzero(self.counts.visits)
        played = a if not model or model.stand_in is None else model.stand_in[s, a]
        visits, regret = np.zeros_like(self.counts.visits), np.zeros(self.counts.visits.shape)
        np.add.at(visits, (s, played), self.counts.visits[s, a])
        np.add.at(regret, (s, played), self._gap_sums(s, a))
        return visits, regret

    @property
    def notes(self) -> list[str]:
        task, counts = self._task, self.counts
        if not task.optimum or not task.per_episode or task.time_limit:
            return []
        if len(self.regrets()) < 2:
            return ["Regret is infinite: play took a risk of an episode that loses for ever."]
        if counts.age.sum() > max(LONG_EPISODE, counts.visits.sum() / 2):
            return [
                "Most steps were spent in an episode that has not ended. With no time limit, "
                "waiting costs nothing in itself, so low regret does not mean good play here. "
                "Add a time limit, such as max_episode_steps."
            ]
        return []

    def arrays(self) -> dict[str, np.ndarray]:
        """All that changes, for saving and for loading into."""
        return {name: getattr(self.counts, name) for name in _SAVED}

    def _gap_sums(self, s: np.ndarray, a: np.ndarray) -> np.ndarray:
        if len(self.counts.timed_gaps):
            return self.counts.gap_sums[s, a]
        optimum = self._task.optimum
        return self.counts.visits[s, a] * (optimum.gaps[s, a] if optimum else 0.0)

    def _still_to_come(self) -> float:
        """The best return from where the episodes stand, in the steps that they have left."""
        optimum, counts = self._task.optimum, self.counts
        if not optimum or not self._task.per_episode:
            return 0.0
        rows = (counts.time_limit - counts.age).clip(1, len(optimum.value_table)) - 1
        return float(optimum.value_table[rows, counts.state].sum())
