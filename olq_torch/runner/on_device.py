"""Training a deep agent in a vector environment that gives tensors.

Every vector step has the same shape, and the host reads nothing between logged points. So a step
that only restarts an environment stays in the batch, marked as no transition.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.envs.batches import Batch
from olq_torch.envs.mask_sources import by_env, find_mask, own_mask_method
from olq_torch.envs.masks import Chained, read_masks
from olq_torch.envs.regret_tracker import EPISODE_RETURNS, EPISODE_STEPS, EPISODES, REWARD
from olq_torch.envs.rules import Steps
from olq_torch.envs.task import Task
from olq_torch.envs.tensors import TensorIndexer, map_leaves, stacked, tensors_in, widest_float
from olq_torch.runner import durations
from olq_torch.runner.drivers import SteppingDriver
from olq_torch.runner.player import Player
from olq_torch.runner.sources import UNDECLARED_RESTARTS, VectorSource

NO_FAULT = 2**62
MOST_UNCOUNTED = 128  # vector steps, which are then counted in one go
FAULTS = (  # in the order of `TensorDriver._faults`
    (DivergenceError, "The observation at step {step} holds a NaN or an infinity."),
    (DivergenceError, "The reward at step {step} is a NaN or an infinity."),
    (InputError, "The mask at step {step} allows no action, although the episode goes on."),
    (InputError, durations.MISSING),
    (InputError, durations.INVALID),
    (InputError, durations.UNEXPECTED),
    (InputError, UNDECLARED_RESTARTS.replace("{", "{{").replace("}", "}}")),
)


class Uncounted(NamedTuple):
    """What the totals and the checks need of a vector step: [N] each, or [T, N] once stacked."""

    rewards: Tensor
    durations: Tensor  # NaN where there is none
    ends: Tensor
    is_blank: Tensor  # it only restarted
    has_actions: Tensor
    observation_sums: Tensor  # not finite if any entry is not


class TensorDriver(SteppingDriver):
    """Takes up the environment of `source`, which has reset it."""

    def __init__(self, player: Player, task: Task, source: VectorSource, restarts: bool) -> None:
        super().__init__(player, task, source, [], restarts)
        self._device, size = source.device, len(source.env_indices)
        # It only reads masks, which do not depend on a float entry's levels.
        self._indexer = TensorIndexer(source.action_space, levels=2).to(self._device)
        wide = widest_float(self._device)
        # The tracker's first four, and the time.
        self._totals = torch.zeros(5, dtype=wide, device=self._device)
        self._open = torch.zeros(2, size, dtype=wide, device=self._device)  # return and length
        self._faults = torch.full((len(FAULTS),), NO_FAULT, device=self._device)  # first steps
        self._never = torch.zeros(size, dtype=torch.bool, device=self._device)
        self._always, self._nans = ~self._never, torch.full_like(self._open[0], torch.nan)
        self._zeros = torch.zeros(size, device=self._device)
        self._uncounted: list[Uncounted] = []
        self._counted, self._saw_masks, self._restarts_at_once = 0, False, False
        self._begin(*source.first_reset)

    def measure(self) -> dict[str, float]:
        """Here the host reads what has happened since the last logged point."""
        self._count()
        step, fault = min((step, i) for i, step in enumerate(self._faults.tolist()))
        if step != NO_FAULT:
            kind, message = FAULTS[fault]
            raise kind(
                message.format(step=step, key=self.task.duration, found="negative or infinite")
            )
        totals = self.tracker.counts.totals
        *counts, self.total_time = self._totals.tolist()
        totals[[REWARD, EPISODES, EPISODE_RETURNS, EPISODE_STEPS]] = counts
        if self._waiting:  # the rest of its vector step comes after this point
            rest, last = slice(self._waiting.env_indices[0], None), self._latest
            totals[REWARD] -= float((last.rewards * ~last.is_blank)[rest].sum())
            self.total_time -= float((last.durations.nan_to_num() * ~last.is_blank)[rest].sum())
        if totals[EPISODES]:
            self._note_episode_end()
        return super().measure()

    @property
    def is_up_to_date(self) -> bool:
        return False

    def _mask_use(self) -> tuple[bool, bool]:
        return self._saw_masks, False

    def _begin(self, observations: Any, infos: Any) -> None:
        self._count()
        self._seen, self._masks = self._read(observations, infos)
        self._has_ended = self._never
        self._last: Steps | None = None
        self._open.zero_()
        self.tracker.counts.age[:] = 0

    def _take(self, moves: Steps) -> Steps:
        return moves

    def _play(self) -> Steps:
        source, env = self._source, self._source.env
        if self._is_restart_due():
            self._begin(*env.reset())
        self.tracker.counts.age[:] += 1
        before, actions = self._seen, self._player.act(self._seen, self._masks, source.env_indices)
        with source.clock.as_floats(env.unwrapped):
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
        ends, is_blank = terminated | truncated, self._has_ended
        named = infos if isinstance(infos, dict) else {}
        final = named.get("final_obs", named.get("final_observation"))
        self._restarts_at_once |= source.mode is AutoresetMode.SAME_STEP or (
            final is not None and not source.is_declared
        )
        times = self._durations(infos, ends)
        self._note(steps, times, ends, is_blank)
        if source.clock.is_timed and not self.task.per_episode:
            steps = steps._replace(durations=times.nan_to_num(0.0, 0.0).clamp(min=0))
        if self._restarts_at_once:
            return self._with_last_observations(steps, final)
        self._has_ended, is_step = ends, ~is_blank
        steps = steps._replace(rewards=rewards * is_step, is_step=is_step)
        return steps if self.task.per_episode else self._through_restarts(steps)

    def _durations(self, infos: Any, ends: Tensor) -> Tensor:
        """[N], with NaN where there is none. The first step shows whether steps are timed."""
        clock = self._source.clock
        times = self._durations_in(infos)
        last_infos = infos.get("final_info") if isinstance(infos, dict) else None
        if self._restarts_at_once and last_infos is not None:
            last = self._durations_in(last_infos)
            times = times if last is self._nans else torch.where(ends, last, times)
        if clock.is_timed is None:
            clock.is_timed = times is not self._nans
        return times

    def _durations_in(self, infos: Any) -> Tensor:
        clock, wide = self._source.clock, self._totals.dtype
        found = infos.get(clock.key) if isinstance(infos, dict) else None
        if not isinstance(found, Tensor):
            found = clock.read_vector(infos, len(self._nans))
            return self._nans if found is None else self._own(found, wide)
        if found.numel() not in (1, len(self._nans)):
            return torch.full_like(self._nans, durations.NOT_A_NUMBER)
        times = self._own(found, wide).reshape(-1).expand_as(self._nans)
        has_one = infos.get(f"_{clock.key}")
        return times if has_one is None else times.where(self._own(has_one, torch.bool), torch.nan)

    def _with_last_observations(self, steps: Steps, final: Any) -> Steps:
        """For environments that have restarted, where the step led is only in their `info`.

        Per step, a termination leads to the restart. With no `final`, the observation before the
        step is the nearest that is known.
        """
        ends = steps.terminated | steps.truncated
        if not self.task.per_episode:
            ends = steps.truncated & ~steps.terminated
            steps = steps._replace(terminated=self._never, truncated=ends)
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
        is_step = steps.is_step & ~steps.terminated
        if last is not None:
            late, is_step = last.terminated, is_step | last.terminated
            names = ["observations", "actions", "rewards"]
            names += ["durations"] * (steps.durations is not None)
            steps = steps._replace(
                **{x: _where(late, getattr(last, x), getattr(steps, x)) for x in names}
            )
        return steps._replace(terminated=self._never, is_step=is_step)

    def _note(self, steps: Steps, times: Tensor, ends: Tensor, is_blank: Tensor) -> None:
        """Keep a vector step for `_count`, with as few operations as can be."""
        floats = (x for x in tensors_in(stacked(steps.next_observations)) if x.is_floating_point())
        sums = [x.reshape(len(x), -1).sum(1, dtype=torch.float32) for x in floats] or [self._zeros]
        has_actions = self._always if steps.next_masks is None else steps.next_masks.any(1)
        self._latest = Uncounted(
            steps.rewards, times, ends, is_blank, has_actions, sum(sums[1:], sums[0])
        )
        self._uncounted.append(self._latest)
        if len(self._uncounted) >= MOST_UNCOUNTED:
            self._count()

    def _count(self) -> None:
        """Add to the totals, and note the first step of each fault."""
        if not self._uncounted:
            return
        found = Uncounted(*map(torch.stack, zip(*self._uncounted, strict=True)))
        ends, is_step = found.ends, ~found.is_blank
        gains = torch.stack([found.rewards * is_step, is_step])  # [2, T, N]: reward and length
        is_closed = ends.flip(0).cumsum(0).flip(0) > 0  # its episode has ended since
        closed = (gains * is_closed).sum((1, 2)) + (self._open * is_closed[0]).sum(1)
        self._open = self._open * ~is_closed[0] + (gains * ~is_closed).sum(1)
        time = (found.durations.nan_to_num() * is_step).sum()
        self._totals += torch.stack([gains[0].sum(), ends.sum(), *closed, time])

        has_time, is_timed = ~found.durations.isnan(), bool(self._source.clock.is_timed)
        is_invalid = (found.durations < 0) | found.durations.isinf()
        counts_time = is_step & (not self.task.per_episode)
        faults = [
            ~found.observation_sums.isfinite(),
            ~found.rewards.isfinite(),
            ~found.has_actions & (~ends | self._restarts_at_once),
            counts_time & is_timed & ~has_time,
            counts_time & is_timed & is_invalid,
            counts_time & (not is_timed) & has_time & ~ends,
            found.is_blank & ((found.rewards != 0) | ends) & self._source.checks_restarts,
        ]
        numbers = torch.arange(ends.numel(), device=self._device) + (self._counted + 1)
        firsts = torch.where(torch.stack(faults).flatten(1), numbers, NO_FAULT).amin(1)
        self._faults = self._faults.minimum(firsts)
        self._counted, self._uncounted = self._counted + ends.numel(), []

    def _read(self, observations: Any, infos: Any) -> tuple[Batch, Any]:
        """A copy of the observations, since an environment may reuse its tensors, and the masks."""
        seen = by_env(map_leaves(_cloned, observations))
        method = own_mask_method(self._source.env)
        mask = find_mask(observations, infos, method and (lambda _: Chained(method())), False)
        is_chained = isinstance(mask, Chained)
        mask = mask.mask if is_chained else mask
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


def _cloned(x: Any) -> Any:
    return x.detach().clone() if isinstance(x, Tensor) else x


def _where(chosen: Tensor, first: Batch, second: Batch) -> Batch:
    """For each environment, its entry of `first` if it is chosen, and else that of `second`."""

    def leaf(x: Any, y: Any) -> Any:
        if not isinstance(y, Tensor):  # text, which the agent leaves out
            return y
        return torch.where(chosen.to(y.device).reshape(-1, *[1] * (y.ndim - 1)), x, y)

    return map_leaves(leaf, first, second)
