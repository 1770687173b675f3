"""What the deep agents share besides their loop: their making, scales, policy and state."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.deep import changes, checkpoint, parts, presets, signals
from olq_torch.deep.actions import Actions
from olq_torch.deep.compiling import Compiler
from olq_torch.deep.execution import in_main_memory, in_plain_torch, seeded
from olq_torch.deep.exploration import Optimism, block
from olq_torch.deep.loop import LOOKING, Loop
from olq_torch.deep.masks import KnownMasks
from olq_torch.deep.normalization import Rewards, RewardScaler
from olq_torch.deep.options import ReplayOptions
from olq_torch.deep.policy import GreedyPolicy
from olq_torch.deep.replay import Transitions
from olq_torch.deep.schedule import Schedule
from olq_torch.deep.targets import Batch, td_targets
from olq_torch.deep.torsos import update_normalizers
from olq_torch.envs import batches
from olq_torch.envs.masks import read_masks
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import Task
from olq_torch.envs.tensors import stacked

CALIBRATION = 512  # replayed steps on which the scales of inputs and values are judged
FOLLOWING = 0.05  # the share of the way to those scales that the inputs' go each time
FEW_STEPS = 32  # scaled by fewer, the very next observation might seem enormous
RESCALE_EVERY = 256  # updates after which rewards are scaled anew, even within an epoch
ENOUGH_REWARDS = 2**14  # to judge their size by, per step
RESTART_HORIZONS = 4  # after which a simulator begins again
_FIRST = np.zeros(1, np.int64)


class DeepAgent(Loop):
    """A subclass supplies `_make_networks`, `_scores`, `_gradients`, and its epochs."""

    Options: ClassVar[type[ReplayOptions]] = ReplayOptions
    saved_parts: ClassVar[tuple[str, ...]] = ()  # a subclass's own, beside those of `checkpoint`
    learns_durations = takes_entry_masks = True
    target: Any
    _scaled_at = _calibrations = 0

    @in_main_memory
    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        self._given = set(options)
        self.options = self._resolved()
        self.device = parts.usable_device(self.options.device)
        self.is_cuda = self.device.type == "cuda"
        self.per_episode = self.options.objective == "per-episode"
        self._torch_seed, draws_seed = parts.stream_seeds(self.seed)
        self._rng = parts.make_generator(draws_seed, self.device)
        self._compiler = Compiler()
        self._build()

    def _build(self) -> None:
        o = self.options
        self.actions = Actions(self.action_space, o.action_levels, o.by_entry).to(self.device)
        self._actions, actions = self.actions.on_host, self.actions.width
        with seeded(self._torch_seed):
            self.encoder, make_torso = parts.make_encoder_and_torso(self.observation_space, o)
            parts.check_size(o, self.encoder, actions)
            self._make_networks(make_torso)
        self.masks, self.schedule = KnownMasks(self.encoder, actions), Schedule()
        for part in (self.encoder, self.network, self.target, self.masks, self.schedule):
            part.to(self.device).eval()
        self.loss, self.targets = parts.make_loss(o.loss), parts.make_targets(o.targets)
        self.optimizer = parts.make_optimizer(o.optimizer, self.network, o.learning_rate)
        self.replay = parts.make_replay(o, self.encoder, self.actions, self.counts)
        self.scaler = RewardScaler(self.device)
        self.scaler.start(o.reward_range)
        self._reward_range = o.reward_range
        self._latest = torch.zeros(2, device=self.device)
        self._gain = torch.full_like(self.scaler.shift, math.inf)  # until there is an estimate
        self._begin()

    def _begin(self) -> None:
        super()._begin()
        self._greedy = GreedyPolicy()

    def _resolved(self, steps: int | None = None, num_envs: int = 1) -> Any:
        spaces = self.observation_space, self._actions
        return presets.resolve(self.options, self._given, *spaces, steps, num_envs)

    @in_main_memory
    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        has_changed, self.per_episode = self.per_episode != task.per_episode, task.per_episode
        self.options = self.options.model_copy(update={"objective": task.objective})
        if self.steps == 0:
            self._settle(self._resolved(steps, task.num_envs))
            own = task.model.reward_range if task.model else None
            self._reward_range = self.options.reward_range or own
            self.scaler.start(self._reward_range)
        model = task.model
        knows_all = self.masks.in_use and not task.may_lack_more_actions
        if model and (knows_all or not model.available.all()):
            self._use_masks()
            if self.masks.take_model(self.actions.masks(model.available.copy())):
                self.replay.relabel(self.replay.mask, lambda x: self.masks.complete(x, None))
        if has_changed and self._scaled_at:
            self._rescale_rewards()
        self.schedule.plan(self.steps, steps)
        self._begin()

    def _settle(self, options: Any) -> None:
        """Take the options that the first run's objective and length call for."""
        for group in self.optimizer.param_groups:
            if group["lr"] == self.options.learning_rate:  # else the user has set it
                group["lr"] = options.learning_rate
        self.options = options

    @property
    def open_options(self) -> set[str]:
        """Those that the user left to the preset, and so to the first run."""
        return self.Options.model_fields.keys() - self._given - checkpoint.NOT_CARRIED

    def _check_objective(self, wanted: str | None) -> None:
        """Per step, a restart follows each termination, and replay has not kept those."""
        if wanted == "per-step" and self.per_episode and self.replay.column("terminated").any():
            super()._check_objective(wanted)

    # What a subclass supplies

    def _make_networks(self, make_torso: Callable[[], nn.Module]) -> None:
        raise NotImplementedError

    def _discount(self) -> float:
        return self.options.discount

    def _gap_share(self) -> float:
        return 0.0

    # Acting

    def _action(self, observation: Any, greedy: bool, allowed: Array | None) -> Any:
        masks = None if allowed is None else allowed[None]
        return batches.listed(self.act_vector([observation], masks, _FIRST, greedy))[0]

    def act_batch(
        self, observations: Sequence[Any], greedy: bool = False, *, masks: Any = None
    ) -> Any:
        """A list of actions, or for a tensor of observations a tensor."""
        if len(observations) == 0:
            return []
        if masks is not None and len(masks) != len(observations):
            raise InputError(f"There are {len(masks)} masks for {len(observations)} observations.")
        if isinstance(masks, Tensor):
            masks = self.actions.on_device.allowed(masks.to(self.device))
        else:
            masks = read_masks(masks, self._actions)
        actions = self.act_vector(observations, masks, np.arange(len(observations)), greedy)
        return stacked(actions) if batches.holds_tensors(actions) else batches.listed(actions)

    @in_plain_torch
    def act_vector(
        self, observations: Any, masks: Any, env_indices: Array, greedy: bool = False
    ) -> Any:
        if greedy:
            records = self._store(observations)
            masks = self.masks.complete(
                records, None if masks is None else self.actions.masks(masks)
            )
            places = self._greedy_policy().places(records, masks)
        else:
            places = self._explore(observations, masks, env_indices)
        return self.actions.elements(places, batches.holds_tensors(observations))

    # Following the data

    def _before_update(self, step: int) -> None:
        if changes.is_test_due(self, step) and changes.has_changed(self):
            self._start_afresh()
        self._set_schedule(step)
        if not self._calibrations:
            self._calibrate()
        is_stale = self.steps - self._scaled_at >= RESCALE_EVERY * self.options.train_every
        if is_stale or not self._scaled_at:
            self._rescale_rewards()

    def _start_afresh(self) -> None:
        """The system has changed. Keep the weights, and learn as in a first run of this length."""
        schedule = self.schedule
        schedule.origin = schedule.latest_start(self.steps)
        self.replay.keep_newest(self.steps - schedule.origin)
        fitted = self._resolved(schedule.length, self._num_envs)
        follows_length = presets.for_length(None).keys() & self.Options.model_fields.keys()
        changed = {name: getattr(fitted, name) for name in follows_length}
        self._settle(self.options.model_copy(update=changed))
        self._greedy = GreedyPolicy()
        self._compiler.recheck()
        self._rescale_rewards()

    def _calibrate(self) -> None:
        """Bring the scale of the inputs nearer to that of replay. At first that is a mean."""
        if len(self.replay) < FEW_STEPS:
            return
        self._calibrations += 1
        if self.options.standardise:
            share = max(FOLLOWING * self.schedule.lr_scale_now, 1 / self._calibrations)
            inputs = self._sample_inputs()
            update_normalizers(self.network, inputs, share)
            if self._calibrations == 1:
                update_normalizers(self.target, inputs, share)

    def _sample_inputs(self) -> Any:
        rows = self.replay.uniform_rows(CALIBRATION, self._rng)
        return self.encoder.inputs(self.replay.records(rows))

    def _rescale_rewards(self) -> None:
        """Per episode, a shift would pay for living longer, so rewards are only scaled."""
        replay, top = self.replay, self._reward_range[1] if self._reward_range else None
        unit, is_first = self.scaler.unit.clone(), not self._scaled_at
        self._note_rewards()
        # Per episode, the one reward that matters may be in any row.
        stride = 1 if self.per_episode else len(replay) // ENOUGH_REWARDS + 1
        steps = Rewards(*(replay.column(name)[::stride] for name in Rewards._fields))
        self.scaler.fit(steps, not self.per_episode, top, replay.is_timed)
        if not is_first:
            self._change_unit((unit / self.scaler.unit).float())

    def _change_unit(self, factor: Tensor) -> None:
        """Where the heads can follow the rewards' scale exactly, values keep their meaning."""
        if self.network.change_unit(factor):
            self.target.network.change_unit(factor)
            for bound in (self.target.floor, self.target.ceiling, self.target.level):
                bound.mul_(factor)

    def _gain_so_far(self) -> Tensor:
        return torch.where(self._gain.isinf(), self.scaler.shift, self._gain)

    def _plain_batch(self, steps: Transitions, gain: Tensor | None = None) -> Batch:
        """With no bonus, and no step for a sweep."""
        blocked = block(steps.next_masks)
        rebased = blocked if getattr(self.network, "learns_best_allowed", False) else None
        return Batch(
            inputs=steps.inputs,
            next_inputs=steps.next_inputs,
            actions=steps.actions,
            rewards=self.scaler(steps.rewards, steps.durations, gain),
            discounts=steps.discounts,
            optimism=Optimism(blocked, rebased=rebased, only_best=self.targets is td_targets),
            step_sizes=steps.discounts.new_zeros(()),
            weights=steps.weights,
            masks=steps.masks,
            targets=self.targets,
        )

    def _note_rewards(self) -> None:
        self.scaler.extremes.copy_(self._reward_extremes())
        self._scaled_at = self.steps

    def _reward_extremes(self) -> Tensor:
        rows = self.replay.newest_rows(self.steps - self._scaled_at)
        return self.scaler.extremes_with(self.replay.reward[rows], self.replay.is_step[rows])

    def _set_schedule(self, step: int) -> None:
        lr_scale = self.schedule.lr_scale_at(step, self.options.decay_steps)
        self.schedule.set(lr_scale, self._discount())

    @property
    def restart_after(self) -> float:
        """Per step: how long a simulator should run before it begins again, in its own steps."""
        discount = self._discount()
        return RESTART_HORIZONS / (1 - discount) if discount < 1 else np.inf

    # The greedy policy

    def _greedy_policy(self) -> GreedyPolicy:
        o = self.options
        has_bounds = o.preset == "numbers" and not (self.per_episode or self.encoder.is_index)
        parts = self.network, self.replay, self.masks, self.actions.blocks
        self._greedy.follow(*parts, has_bounds, is_trained=self.steps >= o.learning_starts)
        return self._greedy

    @in_plain_torch
    def policy(self) -> Array:
        return self._greedy_policy().table().numpy()

    @in_main_memory
    def export(self) -> nn.Module:
        """A module from raw observations [B, …] to greedy action values [B, A]."""
        return self._greedy_policy().export(self.reward_scale[1], self._gap_share())

    @in_main_memory
    def _greedy_values(self) -> nn.Module:
        return self._greedy_policy().export_scores()

    @in_plain_torch
    def policy_change(self, then: Any) -> tuple[float | None, Any]:
        """The share of a sample's greedy actions that changed since `then`; and the next `then`."""
        with self._own_noise(LOOKING):
            return signals.policy_change(self, then)

    @property
    def values_by_entry(self) -> bool:  # type: ignore[override]
        return not self.actions.is_joint

    @property
    def learned_with_masks(self) -> bool:
        return self.masks.in_use

    # Looking inside

    @property
    def reward_scale(self) -> tuple[float, float]:
        """(shift, unit): the network learns from (reward − shift) / unit."""
        return float(self.scaler.shift), float(self.scaler.unit)

    @property
    def average_reward(self) -> float | None:
        """Per step: its estimate of the gain, in the user's unit, once it has one."""
        return None if self.per_episode or self._gain.isinf() else float(self._gain)

    @property
    @in_plain_torch
    def reward_extremes(self) -> list[float]:
        """The least and the largest reward that it has met."""
        return self._reward_extremes().tolist()

    @property
    def notes(self) -> list[str]:
        return signals.notes(self)

    @in_plain_torch
    def diagnostics(self) -> dict[str, float]:
        self.check_health()
        with self._own_noise(LOOKING):
            return signals.measures(self) if len(self.replay) else {}

    @in_plain_torch
    def histograms(self) -> dict[str, Array]:
        with self._own_noise(LOOKING):
            return signals.histograms(self) if len(self.replay) else {}

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        return {}

    def _own_histograms(self, seen: Transitions) -> dict[str, Tensor]:
        return {}

    # Saving

    def state_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.borrowed_state())

    @in_main_memory
    def borrowed_state(self) -> dict[str, Any]:
        """`state_dict` without the copy, to be written out before the next step."""
        return checkpoint.save(self)

    @in_main_memory
    def load_state_dict(self, state: dict[str, Any]) -> None:
        checkpoint.load(self, state)
        self._begin()
