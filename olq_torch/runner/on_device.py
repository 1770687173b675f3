"""Training a deep agent in a vector environment that gives tensors.

Every vector step has the same shape, and the host reads nothing between logged points. So a step
that only restarts an environment stays in the batch, marked as no transition.
"""

from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.envs.batches import Batch
from olq_torch.envs.mask_sources import KEY, by_env, own_mask_method
from olq_torch.envs.masks import read_masks
from olq_torch.envs.regret_tracker import EPISODE_RETURNS, EPISODE_STEPS, EPISODES, REWARD
from olq_torch.envs.rules import Steps, part_of
from olq_torch.envs.task import Task
from olq_torch.envs.tensors import TensorIndexer, map_leaves, stacked, tensors_in, widest_float
from olq_torch.runner.drivers import Driver
from olq_torch.runner.player import Player
from olq_torch.runner.sources import UNDECLARED_RESTARTS, VectorSource

NO_FAULT = 2**62
FAULTS = (  # in the order of `TensorDriver._faults`
    (DivergenceError, "The observation at step {} holds a NaN or an infinity."),
    (DivergenceError, "The reward at step {} is a NaN or an infinity."),
    (InputError, "The mask at step {} allows no action, although the episode goes on."),
    (InputError, UNDECLARED_RESTARTS),
)


class TensorDriver(Driver):
    """Takes up the environment of `source`, which has reset it."""

    def __init__(self, player: Player, task: Task, source: VectorSource, restarts: bool) -> None:
        super().__init__(player, task, [], len(source.env_indices), restarts)
        self._source, self._device, size = source, source.device, len(source.env_indices)
        # It only reads masks, which do not depend on a float entry's levels.
        self._indexer = TensorIndexer(source.action_space, levels=2).to(self._device)
        wide = widest_float(self._device)
        self._totals = torch.zeros(4, dtype=wide, device=self._device)  # the tracker's first four
        self._open = torch.zeros(2, size, dtype=wide, device=self._device)  # return and length
        self._faults = torch.full((len(FAULTS),), NO_FAULT, device=self._device)  # first steps
        self._waiting: Steps | None = None  # played, but not yet learned from
        self._saw_masks = False
        self._begin(*source.first_reset)

    def advance(self, steps: int, slack: int = 0) -> None:
        end = self.steps + steps
        with self._player.undisturbed():
            while self.steps < end:
                taken, self._waiting = self._waiting or self._play(), None
                if len(taken.env_indices) > (most := end + slack - self.steps):
                    self._waiting = part_of(taken, slice(most, None))
                    taken = part_of(taken, slice(most))
                self._player.learn(taken, ends_step=self._waiting is None)
                self.steps += len(taken.env_indices)

    def measure(self) -> dict[str, float]:
        """Here the host reads what has happened since the last logged point."""
        step, fault = min((step, i) for i, step in enumerate(self._faults.tolist()))
        if step != NO_FAULT:
            raise FAULTS[fault][0](FAULTS[fault][1].format(step))
        totals = self.tracker.counts.totals
        totals[[REWARD, EPISODES, EPISODE_RETURNS, EPISODE_STEPS]] = self._totals.tolist()
        if self._waiting:  # the rest of its vector step comes after this point
            totals[REWARD] -= float(self._rewards[self._waiting.env_indices[0] :].sum())
        if totals[EPISODES]:
            self._note_episode_end()
        return super().measure()

    @property
    def is_up_to_date(self) -> bool:
        return False

    def _mask_use(self) -> tuple[bool, bool]:
        return self._saw_masks, False

    def _begin(self, observations: Any, infos: Any) -> None:
        self._seen, self._masks = self._read(observations, infos)
        self._has_ended = torch.zeros_like(self._open[0], dtype=torch.bool)
        self._last: Steps | None = None
        self._open.zero_()
        self.tracker.counts.age[:] = 0

    def _play(self) -> Steps:
        source, env = self._source, self._source.env
        if self._is_restart_due():
            self._begin(*env.reset())
        before, self.tracker.counts.age[:] = self._seen, self.tracker.counts.age + 1
        actions = self._player.act(before, self._masks, source.env_indices)
        observations, rewards, *flags, infos = env.step(
            map_leaves(lambda x: x.to(self._device, copy=True), stacked(actions))
        )
        rewards = self._own(rewards, self._totals.dtype).reshape(-1)
        terminated, truncated = (self._own(flag, torch.bool).reshape(-1) for flag in flags)
        self._seen, self._masks = self._read(observations, infos)
        steps = Steps(
            before,
            actions,
            rewards,
            self._seen,
            terminated,
            truncated,
            self._masks,
            source.env_indices,
        )
        final = (
            infos.get("final_obs", infos.get("final_observation"))
            if isinstance(infos, dict)
            else None
        )
        if source.mode is AutoresetMode.SAME_STEP or (final is not None and not source.is_declared):
            self._count(steps, is_stuck=torch.ones_like(terminated), is_undeclared=self._has_ended)
            return self._with_last_observations(steps, final)
        is_blank, self._has_ended = self._has_ended, terminated | truncated
        is_undeclared = is_blank & ((rewards != 0) | self._has_ended) & source.checks_restarts
        steps = steps._replace(rewards=rewards * ~is_blank, is_step=~is_blank)
        self._count(steps, ~self._has_ended, is_undeclared)
        return steps if self.task.per_episode else self._through_restarts(steps)

    def _with_last_observations(self, steps: Steps, final: Any) -> Steps:
        """For environments that have restarted, where the step led is only in their `info`.

        Per step, a termination leads to the restart. With no `final`, the observation before the
        step is the nearest that is known.
        """
        ends = steps.terminated | steps.truncated
        if not self.task.per_episode:
            ends = steps.truncated & ~steps.terminated
            steps = steps._replace(terminated=torch.zeros_like(ends), truncated=ends)
        last = steps.observations
        if isinstance(final, np.ndarray | list):  # on the host, with None where there is none
            rows = [x if x is not None else last[i] for i, x in enumerate(final)]
            final = map_leaves(lambda *x: torch.stack(list(map(self._own, x))), *rows)
        if final is not None:
            last = by_env(map_leaves(self._own, final))
        masks = None if steps.next_masks is None else steps.next_masks & ~ends[:, None]
        return steps._replace(
            next_observations=_where(ends, last, steps.next_observations), next_masks=masks
        )

    def _through_restarts(self, steps: Steps) -> Steps:
        """Per step, a terminal step comes a vector step late, once its restart is known."""
        last, self._last = self._last, steps
        is_step, never = steps.is_step & ~steps.terminated, torch.zeros_like(steps.terminated)
        if last is not None:
            late, is_step = last.terminated, is_step | last.terminated
            names = "observations", "actions", "rewards"
            steps = steps._replace(
                **{x: _where(late, getattr(last, x), getattr(steps, x)) for x in names}
            )
        return steps._replace(terminated=never, is_step=is_step)

    def _count(self, steps: Steps, is_stuck: Tensor, is_undeclared: Tensor) -> None:
        """Add to the totals, and note the first step of each fault.

        `is_stuck` is where a mask that allows nothing would be one.
        """
        ends, self._rewards = steps.terminated | steps.truncated, steps.rewards
        self._open[0] += steps.rewards
        self._open[1] += 1 if steps.is_step is None else steps.is_step
        self._totals += torch.cat([steps.rewards[None], ends[None], self._open * ends]).sum(1)
        self._open *= ~ends
        is_finite = torch.ones_like(ends)
        for x in tensors_in(stacked(steps.next_observations)):
            is_finite = (
                is_finite & x.isfinite().reshape(len(x), -1).all(1)
                if x.is_floating_point()
                else is_finite
            )
        is_stuck = is_stuck & (False if steps.next_masks is None else ~steps.next_masks.any(1))
        has_fault, env_index = torch.stack(
            [~is_finite, ~steps.rewards.isfinite(), is_stuck, is_undeclared]
        ).max(1)
        self._faults = self._faults.minimum(
            torch.where(has_fault, env_index + (self.steps + 1), NO_FAULT)
        )

    def _read(self, observations: Any, infos: Any) -> tuple[Batch, Any]:
        """A copy of the observations, since an environment may reuse its tensors, and the masks."""
        seen = by_env(
            map_leaves(lambda x: x.detach().clone() if isinstance(x, Tensor) else x, observations)
        )
        places = (x for x in (infos, observations) if isinstance(x, dict) and KEY in x)
        method = own_mask_method(self._source.env)
        mask, is_chained = next(((x[KEY], False) for x in places), None) or (
            method and method(),
            True,
        )
        self._saw_masks |= mask is not None
        if mask is None or not self.task.obeys_masks:
            return seen, None
        if isinstance(mask, tuple) and all(isinstance(x, Tensor) for x in mask):
            mask, is_chained = torch.cat(mask, 1), True
        if isinstance(mask, Tensor):
            return seen, self._indexer.allowed(mask.to(self._device).flatten(1), is_chained)
        return seen, self._own(read_masks(by_env(mask), self._indexer.host, True))

    def _own(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(values).detach().to(self._device, dtype, copy=True)


def _where(chosen: Tensor, first: Batch, second: Batch) -> Batch:
    """For each environment, its entry of `first` if it is chosen, and else that of `second`."""

    def leaf(x: Any, y: Any) -> Any:
        if not isinstance(y, Tensor):  # text, which the agent leaves out
            return y
        return torch.where(chosen.to(y.device).reshape(-1, *[1] * (y.ndim - 1)), x, y)

    return map_leaves(leaf, first, second)
