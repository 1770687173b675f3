"""What the deep agents share: the loop around acting, observing and learning.

Those three are the methods `_choose`, `_observe` and `_learn`. Each is tensors in and tensors out,
reads none of them on the host, and is compiled as one graph. Random numbers are drawn outside.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from olq_torch.agents.learner import Learner
from olq_torch.core import limits
from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.deep import checkpoint, parts, presets, signals, update
from olq_torch.deep.compiling import Checked, Compiler, mark_static
from olq_torch.deep.descent import Descent, has_gradient_hooks
from olq_torch.deep.encoder import Inputs, Records
from olq_torch.deep.execution import in_main_memory, in_plain_torch, seeded
from olq_torch.deep.exploration import choose
from olq_torch.deep.masks import KnownMasks
from olq_torch.deep.normalization import RewardScaler
from olq_torch.deep.options import ReplayOptions
from olq_torch.deep.policy import GreedyPolicy
from olq_torch.deep.replay import Experience, Transitions
from olq_torch.deep.schedule import Schedule
from olq_torch.deep.torsos import update_normalizers
from olq_torch.envs import batches
from olq_torch.envs.mask_sources import by_env
from olq_torch.envs.masks import read_masks
from olq_torch.envs.rules import Step, Steps, part_of
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import Task
from olq_torch.envs.tensors import TensorIndexer, stacked

DIVERGED = 1e12  # a loss this large, on rewards scaled to about 1
CALIBRATION = 512  # replayed steps on which the scales of inputs and values are judged
FOLLOWING = 0.05  # the share of the way to those scales that the inputs' go in an epoch
FEW_STEPS = 32  # scaled by fewer, the very next observation might seem enormous
RESCALE_EVERY = 256  # updates after which rewards are scaled anew, even within an epoch
ENOUGH_REWARDS = 2**14  # to judge their size by, per step
RESTART_HORIZONS = 4  # after which a simulator begins again
LOOKING, ACTING, OBSERVING, UPDATING = range(4)  # each has random numbers of its own
NO_CONTEXT = contextlib.nullcontext()
_FIRST = np.zeros(1, np.int64)


class DeepAgent(Learner):
    """A subclass supplies `_make_networks`, `_scores`, `_gradients`, and its epochs.

    Its `network` maps inputs to [H, A, B], and the mean over H is the greedy value.
    """

    Options: ClassVar[type[ReplayOptions]] = ReplayOptions
    saved_parts: ClassVar[tuple[str, ...]] = ()  # a subclass's own, beside those of `checkpoint`
    network: Any
    target: Any
    counts: Any = None
    device = torch.device("cpu")
    _descent: Any = None
    epoch = 1
    _trained_to = _epoch_start = _scaled_at = _calibrations = 0

    @in_main_memory
    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        limits.check_actions(self._actions.size)
        self._given = set(options)
        self.options = presets.resolve(
            self.options, self._given, observation_space, self._actions.size
        )
        self.device = parts.usable_device(self.options.device)
        self.per_episode = self.options.objective == "per-episode"
        self._torch_seed, draws_seed = parts.stream_seeds(self.seed)
        self._rng = parts.make_generator(draws_seed, self.device)
        self._indexer = TensorIndexer(action_space).to(self.device)
        self._build()

    def _build(self) -> None:
        o, actions = self.options, self._actions.size
        with seeded(self._torch_seed):
            self.encoder, make_torso = parts.make_encoder_and_torso(self.observation_space, o)
            parts.check_size(o, self.encoder, actions)
            self._make_networks(make_torso)
        self.masks, self.schedule = KnownMasks(self.encoder, actions), Schedule()
        for part in (self.encoder, self.network, self.target, self.masks, self.schedule):
            part.to(self.device).eval()
        self.loss, self.targets = parts.make_loss(o.loss), parts.make_targets(o.targets)
        self.optimizer = parts.make_optimizer(o.optimizer, self.network, o.learning_rate)
        self.replay = parts.make_replay(o, self.encoder, actions, self.counts)
        self.scaler = RewardScaler(self.device)
        self.scaler.start(o.reward_range)
        self._reward_range = o.reward_range
        self._latest = torch.zeros(2, device=self.device)  # an update's loss and gradient norm
        self._begin()

    def _begin(self) -> None:
        """Forget what is kept only to save time."""
        self._greedy, self._envs = GreedyPolicy(), torch.arange(0, device=self.device)
        self._compiler: Compiler | None = None
        self._checked: dict[Any, Checked] | None = None
        self._may_be_random = parts.has_own(self.options, parts.PLUGINS)

    @in_main_memory
    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        has_changed, self.per_episode = self.per_episode != task.per_episode, task.per_episode
        self.options = self.options.model_copy(update={"objective": task.objective})
        if self.steps == 0:
            self._settle(
                presets.resolve(
                    self.options, self._given, self.observation_space, self._actions.size, steps
                )
            )
            self._reward_range = self.options.reward_range or (
                task.model and task.model.reward_range
            )
            self.scaler.start(self._reward_range)
        model = task.model
        if model and (
            not model.available.all() or (self.masks.in_use and not task.may_lack_more_actions)
        ):
            self._use_masks()
            if self.masks.take_model(model.available):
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

    def _scores(
        self, inputs: Inputs, cells: Any, draws: Tensor, envs: Tensor
    ) -> tuple[Tensor, bool]:
        """[N, A], from uniform `draws` [N]; and whether nearly best actions are played too."""
        raise NotImplementedError

    def _before_acting(self) -> None:
        """Set the tensors of any schedule that `_scores` reads."""

    def _visit(self, steps: Experience) -> None:
        """Called with each vector step, in the graph that stores it."""

    def _gradients(self, steps: Transitions, parameters: list[Tensor]) -> update.Outcome:
        raise NotImplementedError

    def _end_epoch(self) -> None:
        raise NotImplementedError

    @property
    def _epoch_length(self) -> int:
        raise NotImplementedError

    def _discount(self) -> float:
        return self.options.discount

    def _gap_share(self) -> float:
        return 0.0

    # The three graphs

    def _choose(
        self, records: Records, cells: Any, masks: Any, draws: Tensor, envs: Tensor
    ) -> list[Tensor]:
        masks = self.masks.complete(records, masks, remember=True)
        if masks is not None:
            self.masks.acted_on.index_put_((envs,), masks)
        scores, is_soft = self._scores(
            self.encoder.inputs(records), self._cells(records, cells), draws[0], envs
        )
        return [choose(scores, masks, draws[1], is_soft)]

    def _observe(self, steps: Experience) -> list[Tensor]:
        """`record` and `cell` come with the next ones behind them, so that both are one batch."""
        size, cells = len(steps.action), self._cells(steps.record, steps.cell)
        steps = steps._replace(
            record=[x[:size] for x in steps.record],
            next_record=[x[size:] for x in steps.record],
            cell=cells[:size],
            next_cell=cells[size:],
        )
        if self.masks.in_use:
            mask = self.masks.acted_on[steps.env]
            self.masks.acted_on.index_put_((steps.env,), torch.ones_like(mask))
            next_mask = self.masks.complete(steps.next_record, steps.next_mask, remember=True)
            steps = steps._replace(mask=mask, next_mask=next_mask)
        self.replay.add(steps)
        self._visit(steps)
        return []

    def _learn(self, rows: Tensor, weights: Tensor | None) -> list[Any]:
        """The TD errors, and then any gradients that the optimiser has still to take."""
        outcome = self._gradients(self._read(rows, weights), self._descent.parameters)
        self._latest.copy_(torch.stack([outcome.loss, outcome.gradient_norm]))
        return [outcome.errors, *self._descent.in_graph(outcome.gradients)]

    def _read(self, rows: Tensor, weights: Tensor | None = None) -> Transitions:
        return self.replay.read(rows, weights, self.options.multi_step, self.schedule.discount)

    def _cells(self, records: Records, known: Tensor | None = None) -> Tensor:
        if known is not None:
            return known
        return (
            self.counts.cells(records)
            if self.counts
            else records[0].new_zeros(len(records[0]), dtype=torch.long)
        )

    # Acting

    def _act(self, observation: Any, greedy: bool, mask: Array | None) -> int:
        return int(
            self._numbers([observation], None if mask is None else mask[None], _FIRST, greedy)
        )

    def act_batch(
        self, observations: Sequence[Any], greedy: bool = False, *, masks: Any = None
    ) -> Any:
        """A list of actions, or for a tensor of observations a tensor."""
        if len(observations) == 0:
            return []
        if masks is not None and len(masks) != len(observations):
            raise InputError(f"There are {len(masks)} masks for {len(observations)} observations.")
        if isinstance(masks, Tensor):
            masks = self._indexer.allowed(masks.to(self.device))
        else:
            masks = read_masks(masks, self._actions)
        actions = self.act_vector(observations, masks, np.arange(len(observations)), greedy)
        return stacked(actions) if batches.holds_tensors(actions) else batches.listed(actions)

    def act_vector(
        self, observations: Any, masks: Any, env_indices: Array, greedy: bool = False
    ) -> Any:
        numbers = self._numbers(observations, masks, env_indices, greedy)
        if batches.holds_tensors(observations):
            return by_env(self._indexer.elements(numbers))
        return self._actions.elements(numbers.cpu().numpy())

    @in_plain_torch
    def _numbers(self, observations: Any, masks: Any, env_indices: Array, greedy: bool) -> Tensor:
        records = self._store(observations)
        if greedy:
            masks = (
                None
                if masks is None
                else torch.as_tensor(masks, dtype=torch.bool, device=self.device)
            )
            return self._greedy_policy().actions(records, self.masks.complete(records, masks))
        envs, masks = self._env_indices(env_indices), self._take_masks(masks)
        draws = torch.rand(2, len(env_indices), generator=self._rng, device=self.device)
        self._before_acting()
        with self._own_noise(ACTING):
            arguments = records, self._host_cells(observations), masks, draws, envs
            return self._call(len(env_indices), type(self)._choose, *arguments)[0]

    # Learning

    def _update(self, step: Step) -> None:
        self.update_batch([step])

    def update_batch(self, steps: Sequence[Step]) -> None:
        """A vector step ends wherever the next environment's index is not a larger one."""
        starts = [
            i for i, step in enumerate(steps) if not i or step.env_index <= steps[i - 1].env_index
        ]
        for start, end in zip(starts, [*starts[1:], len(steps)], strict=False):
            self.update_vector(Steps.of(steps[start:end]))
        if self.steps % RESCALE_EVERY < len(steps):  # a loop of one's own has no logged points
            self.check_health()

    @in_plain_torch
    def update_vector(self, steps: Steps, ends_step: bool = True) -> None:
        """Store a vector step, or a part of one. Once it is whole, make the updates now due."""
        o, size = self.options, len(steps.env_indices)
        most = max(o.replay_size // 2, 1)  # more at once would overwrite each other in replay
        for start in range(0, size, most):
            self._add(steps if size <= most else part_of(steps, slice(start, start + most)))
        if ends_step:
            first, self._trained_to = max(self._trained_to + 1, o.learning_starts), self.steps
            for step in range(first + -first % o.train_every, self.steps + 1, o.train_every):
                with self._own_noise(UPDATING, step):
                    self._train(step)

    def _add(self, steps: Steps) -> None:
        experience, size = self._experience(steps), len(steps.env_indices)
        if self.options.objective is None and not self.per_episode and steps.terminated.any():
            self.per_episode = True
            self._recheck()
        if experience.is_step is not None and not self.replay.has_blanks:
            self.replay.has_blanks = True
            self._recheck()
        self.replay.reserve(size, len(self._envs))
        with self._own_noise(OBSERVING):
            self._call(size, type(self)._observe, experience)
        self.steps += size

    def _train(self, step: int) -> None:
        """The update that is due at this step, and the epoch's end if that has come."""
        self._set_schedule(step)
        if not self._calibrations:
            self._calibrate()
        if (
            not self._scaled_at
            or self.steps - self._scaled_at >= RESCALE_EVERY * self.options.train_every
        ):
            self._rescale_rewards()
        rows, weights = self.replay.draw(self.options.batch_size, self._rng)
        if not self._checked or not self._descent:
            self._descent = Descent(
                self.optimizer, self.schedule.lr if self._wants_compiling else None
            )
        descent, lr_scale = self._descent, self.schedule.lr_scale_now
        descent.set_rate(lr_scale)
        size = 0 if descent.has_gradient_hooks else len(self._envs)
        errors, *gradients = self._call(size, type(self)._learn, rows, weights)
        descent.finish(gradients, lr_scale)
        self._after_update(rows, errors)
        if step - self._epoch_start >= self._epoch_length:  # line 19
            self._end_epoch()
            self.epoch, self._epoch_start = self.epoch + 1, step  # line 3

    def _after_update(self, rows: Tensor, errors: Tensor) -> None:
        self.replay.feedback(rows, errors)

    def _calibrate(self) -> None:
        """Bring the scale of the inputs nearer to that of replay. At first that is a mean."""
        if len(self.replay) < FEW_STEPS:
            return
        self._calibrations += 1
        if self.options.standardise:
            share = max(FOLLOWING * self.schedule.lr_scale_now, 1 / self._calibrations)
            inputs = self.encoder.inputs(
                self.replay.records(self.replay.uniform_rows(CALIBRATION, self._rng))
            )
            update_normalizers(self.network, inputs, share)
            if self._calibrations == 1:
                update_normalizers(self.target, inputs, share)

    def _rescale_rewards(self) -> None:
        """Per episode, a shift would pay for living longer, so rewards are only scaled."""
        replay, top = self.replay, self._reward_range and self._reward_range[1]
        self._note_rewards()
        # Per episode, the one reward that matters may be in any row.
        rows = slice(0, len(replay), 1 if self.per_episode else len(replay) // ENOUGH_REWARDS + 1)
        rewards = replay.reward[rows] / replay.duration[rows]
        self.scaler.fit(
            rewards, replay.terminated[rows], replay.is_step[rows], not self.per_episode, top
        )

    def _note_rewards(self) -> None:
        self.scaler.extremes.copy_(self._reward_extremes())
        self._scaled_at = self.steps

    def _reward_extremes(self) -> Tensor:
        rows = self.replay.newest_rows(self.steps - self._scaled_at)
        return self.scaler.extremes_with(
            self.replay.reward.take(rows), self.replay.is_step.take(rows)
        )

    def _set_schedule(self, step: int) -> None:
        self.schedule.set(
            self.schedule.lr_scale_at(step, self.options.decay_steps), self._discount()
        )

    @property
    def restart_after(self) -> float:
        """Per step: how long a simulator should run before it begins again, in its own steps."""
        discount = self._discount()
        return RESTART_HORIZONS / (1 - discount) if discount < 1 else np.inf

    def check_health(self) -> None:
        """It reads a tensor, so a run calls it only at its logged points."""
        if not abs(loss := float(self._latest[0])) < DIVERGED:
            raise DivergenceError(
                f"The loss diverged by step {self.steps}: it is {loss:.3g}. "
                "Try a lower agent.learning_rate."
            )

    # From the host to the device

    def _experience(self, steps: Steps) -> Experience:
        seen = batches.join(steps.observations, steps.next_observations)
        if batches.holds_tensors(steps.actions):
            actions: Any = self._indexer.indices(stacked(steps.actions))
        else:
            actions = self._actions.indices(steps.actions)
        return Experience(
            record=self._store(seen),
            cell=self._host_cells(seen),
            mask=None,
            action=self._tensor(actions),
            reward=self._tensor(steps.rewards, self.scaler.unit.dtype),
            next_record=[],
            next_cell=None,
            terminated=self._tensor(steps.terminated),
            truncated=self._tensor(steps.truncated),
            env=self._env_indices(steps.env_indices),
            next_mask=self._take_masks(steps.next_masks),
            is_step=None if steps.is_step is None else self._tensor(steps.is_step),
        )

    def _tensor(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(values, dtype=dtype, device=self.device)

    def _store(self, observations: Any) -> Records:
        try:
            return self.encoder.store(observations)
        except DivergenceError:
            raise DivergenceError(
                f"The observation at step {self.steps + 1} holds a NaN or an infinity."
            ) from None

    def _host_cells(self, observations: Any) -> Tensor | None:
        return self.counts.host_cells(observations) if self.counts else None

    def _env_indices(self, env_indices: Array) -> Tensor:
        """`env_indices` rise, so all of them are there if they are as many as the environments."""
        if (envs := int(env_indices[-1]) + 1) > len(self._envs):
            self._envs, self._compiler = torch.arange(envs, device=self.device), None
            self._reserve(envs)
            self._recheck()
        return self._envs if len(env_indices) == len(self._envs) else self._tensor(env_indices)

    def _reserve(self, envs: int) -> None:
        self.masks.reserve(envs)

    def _take_masks(self, masks: Any) -> Tensor | None:
        """Masks cost nothing until an action is missing. In a tensor, one is taken to be."""
        if masks is None:
            return None
        if not self.masks.in_use and (isinstance(masks, Tensor) or not masks[masks.any(1)].all()):
            self._use_masks()
        return self._tensor(masks, torch.bool) if self.masks.in_use else None

    def _use_masks(self) -> None:
        self.masks.start()
        self._recheck()
        if not self.replay.has_masks:
            self.replay.keep_masks()

    def _own_noise(self, purpose: int, step: int | None = None) -> Any:
        """Dropout and users' parts draw from torch's global stream: make it this agent's own."""
        if purpose != UPDATING and not self._may_be_random:
            return NO_CONTEXT
        return seeded(self._torch_seed + 4 * (step or self.steps) + purpose, self.device)

    # Compiling

    def _call(self, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """A vector step of which only a part has come runs eagerly, so that shapes stay fixed."""
        if size != len(self._envs) or not self._wants_compiling:
            return function(self, *arguments)
        if self._compiler is None:
            self._compiler = Compiler(parts.kind_of(self, size), self.device)
            mark_static(vars(self).values())
        return self._compiler(function, self, arguments, self._checked)

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """The caller will only act and update in here, so the graphs need be checked only once."""
        # These parts run Python of their own between the graphs, which could change anything.
        runs_python = parts.has_own(self.options, ("counts", "counter", "replay", "reset"))
        self._checked, self._descent = None if runs_python else {}, None
        try:
            yield
        finally:
            self._checked = None

    def _recheck(self) -> None:
        if self._checked:
            self._checked.clear()

    @property
    def _wants_compiling(self) -> bool:
        if self.options.compiled != "auto":
            return self.options.compiled
        return self.schedule.repays_compiling(self.steps, len(self._envs), self.options.train_every)

    @property
    def why_not_compiled(self) -> str:
        """What keeps the next update eager, or nothing."""
        if not self._wants_compiling:
            return (
                "the run is too short to repay it"
                if self.options.compiled
                else "the option `compiled` is false"
            )
        if has_gradient_hooks(self.network.parameters()):
            return "a parameter has a hook on its gradient"
        return next(iter(self._compiler.failures.values()), "") if self._compiler else ""

    @property
    def uses_compiled_update(self) -> bool:
        return not self.why_not_compiled

    # The greedy policy

    def _greedy_policy(self) -> GreedyPolicy:
        o = self.options
        has_bounds = o.preset == "numbers" and not (self.per_episode or self.encoder.is_index)
        self._greedy.follow(
            self.network, self.replay, self.masks, has_bounds, self.steps >= o.learning_starts
        )
        return self._greedy

    @in_plain_torch
    def policy(self) -> Array:
        return self._greedy_policy().table(self._actions.size).numpy()

    @in_main_memory
    def export(self) -> nn.Module:
        """A module from raw observations [B, …] to greedy action values [B, A]."""
        return self._greedy_policy().export(self.reward_scale[1], self._gap_share())

    @in_main_memory
    def _greedy_values(self) -> nn.Module:
        return self._greedy_policy().export_scores()

    @property
    def learned_with_masks(self) -> bool:
        return self.masks.in_use

    # Looking inside

    @property
    def reward_scale(self) -> tuple[float, float]:
        """(shift, unit): the network learns from (reward − shift) / unit."""
        return float(self.scaler.shift), float(self.scaler.unit)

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
