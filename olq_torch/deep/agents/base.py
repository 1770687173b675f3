"""What the deep agents share: their parts, taking in rounds of steps, and when to train."""

import contextlib
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray as Array
from torch import nn

from olq_torch.agents.learner import Learner
from olq_torch.agents.rewards import range_note
from olq_torch.core import limits
from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.deep import update
from olq_torch.deep.agents import parts, presets, runaway, signals, timing
from olq_torch.deep.agents.blas import on_one_thread
from olq_torch.deep.agents.draws import best_at_random, near_best_at_random
from olq_torch.deep.agents.options import ReplayOptions
from olq_torch.deep.agents.torch_settings import in_main_memory, in_plain_torch, seeded
from olq_torch.deep.agents.trainer import Parts, Trainer
from olq_torch.deep.encoding import Encoder, as_arrays, as_tensors
from olq_torch.deep.encoding.torsos import follow_data
from olq_torch.deep.policy.greedy import GreedyPolicy, Safeguards
from olq_torch.deep.policy.masks import KnownMasks
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.replay.accumulator import Accumulator
from olq_torch.deep.replay.scaling import RewardScaler
from olq_torch.deep.storage import checkpoint
from olq_torch.envs import batches
from olq_torch.envs.masks import Mask, read_masks
from olq_torch.envs.rules import Step, Steps, part_of
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import Task

DIVERGED = 1e12  # a loss this large, on rewards scaled to about 1
SURVEY = 512  # replayed steps on which the scales of inputs and values are judged
FOLLOWING = 0.05  # the share of the way to those scales that the inputs' go in an epoch
FEW_STEPS = 32  # scaled by fewer, the very next observation might seem enormous


class DeepAgent(Learner):
    """A subclass supplies `_make_networks`, `_scores` and `_batch`, and may end epochs.

    Its `network` maps inputs to [H, A, B], and the mean over H is the greedy value.
    """

    Options: ClassVar[type[ReplayOptions]] = ReplayOptions
    saved_parts: ClassVar[tuple[str, ...]] = ("encoder", "network", "target", "optimizer", "loss")
    saved_values: ClassVar[tuple[str, ...]] = ()
    network: Any
    target: Any
    sweep: Any = staticmethod(update.backward_sweep)

    @in_main_memory
    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        limits.check_actions(self._actions.size)
        self._given = set(options)
        self._defaulted = self.Options.model_fields.keys() - self._given - checkpoint.NOT_CARRIED
        self.options = presets.for_spaces(
            self.options, self._given, observation_space, self._actions.size
        )
        self._torch_seed, numpy_seed = parts.stream_seeds(self.seed)
        self._rng = np.random.default_rng(numpy_seed)
        self.per_episode = self.options.objective == "per-episode"
        self._decay_end = 0  # what `decay_steps = "auto"` stands for
        self._surveys = 0  # times that the inputs' scale has been judged
        self._outcome = update.Outcome(loss=0.0, gradient_norm=0.0)
        self._build()

    def _build(self) -> None:
        o, actions = self.options, self._actions.size
        device = parts.usable_device(o.device)
        with seeded(self._torch_seed):
            self.encoder, make_torso = parts.make_encoder_and_torso(self.observation_space, o)
            parts.check_size(o, self.encoder, actions)
            self._make_networks(make_torso)
        for part in (self.encoder, self.network, self.target):
            part.to(device).eval()
        self.loss = parts.own_part("loss", o.loss, ["mse", "huber"]) or o.loss
        self.optimizer = parts.make_optimizer(o.optimizer, self.network, o.learning_rate)
        self.replay = parts.make_replay(o, self.encoder, actions, getattr(self, "counts", None))
        self.scaler = RewardScaler(least_unit=o.least_unit)
        self.scaler.start(o.reward_range)
        self._accumulator = Accumulator(self.encoder.record, actions)
        self._masks, self._trainer = KnownMasks(self.encoder, actions), Trainer()
        self._safeguards = Safeguards()

    @in_main_memory
    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        self._take_objective(task.objective)
        if task.model:
            self._take_actions(task.model.available, task.may_lack_more_actions)
        if self.steps == 0:
            if task.model:
                self.scaler.start(self.options.reward_range or task.model.reward_range)
            self._fit_to_run(steps)
        if self.options.decay_steps == "auto" and self.steps + steps >= presets.DECAYING_RUN:
            self._decay_end = self.steps + steps
        self._trainer.compile(self._parts)

    def _check_objective(self, wanted: str | None) -> None:
        """Per step, a restart follows each termination, and replay has not kept those."""
        if self.replay.column("terminated").any():
            super()._check_objective(wanted)

    def _take_objective(self, objective: str) -> None:
        was_per_episode, self.per_episode = self.per_episode, objective == "per-episode"
        self.options = self.options.model_copy(update={"objective": objective})
        self.scaler.is_stale |= self.per_episode != was_per_episode

    def _take_actions(self, available: Array, may_lack_more: bool) -> None:
        if available.all() and (may_lack_more or self._masks.table is None):
            return
        if self._masks.take_model(available) and len(self.replay):
            following = self.replay.records(slice(None), "next_slot")
            allowed: Any = self._masks.complete(following, None, remember=False)
            self.replay.column("next_missing")[:] = ~allowed

    def _fit_to_run(self, steps: int) -> None:
        rate, self.options = self.options.learning_rate, presets.for_run(self.options, steps)
        for group in self.optimizer.param_groups:
            if group["lr"] == rate:  # else the user has set it
                group["lr"] = self.options.learning_rate

    # What a subclass supplies

    def _make_networks(self, make_torso: Any) -> None:
        raise NotImplementedError

    def _scores(self, observations: Any, records: Array, draws: Array, lanes: Array) -> Array:
        """[B, A], whose best is played. `draws[:, 0]` has a uniform number for each observation."""
        raise NotImplementedError

    def _batch(self, steps: Transitions, pace: float) -> update.Batch:
        """`pace`, from 1 down, is what decay has left of the step sizes."""
        raise NotImplementedError

    def _cells(self, observations: Any, records: Array) -> Array:
        return np.zeros(len(records), np.int64)

    def _visit(self, piece: Experience, truncated: Array) -> None:
        """Called with steps as they are taken in."""

    def _after_steps(self) -> None:
        """Called after `_visit` and any update."""

    def _refit_cells(self) -> bool:
        """Called before an update. Says whether observations now have other cells."""
        return False

    def _steps_until_due(self) -> int:
        """How many steps may be taken in at once. A subclass lowers it for work of its own."""
        if self.steps < self.options.learning_starts:
            return runaway.next_look(self.options, self.steps) - self.steps
        return timing.next_update(self.options, self.steps) - self.steps

    @property
    def _discount(self) -> float:
        return self.options.discount

    @property
    def _gap_share(self) -> float:
        return 0.0

    # Acting

    def _act(self, observation: Any, greedy: bool, mask: Mask) -> int:
        masks = None if mask is None else mask[None]
        return self._choose([observation], masks, np.zeros(1, np.int64), greedy).item()

    def act_batch(
        self, observations: Sequence[Any], greedy: bool = False, *, masks: Any = None
    ) -> list[Any]:
        if len(observations) == 0:
            return []
        if masks is not None and len(masks) != len(observations):
            raise InputError(f"There are {len(masks)} masks for {len(observations)} observations.")
        masks, lanes = read_masks(masks, self._actions), np.arange(len(observations))
        return batches.listed(
            self._actions.elements(self._choose(observations, masks, lanes, greedy))
        )

    def act_round(self, observations: Any, masks: Mask, lanes: Array, greedy: bool = False) -> Any:
        return self._actions.elements(self._choose(observations, masks, lanes, greedy))

    @on_one_thread
    @in_plain_torch
    def _choose(self, observations: Any, masks: Mask, lanes: Array, greedy: bool) -> Array:
        records = self._store(observations)
        if greedy:
            scores = self._greedy.scores(records)
        else:
            draws = self._rng.random((len(records), 1 + self._actions.size))
            scores = self._scores(observations, records, draws, lanes)
        if (masks := self._masks.complete(records, masks, remember=not greedy)) is not None:
            scores = np.where(masks, scores, -np.inf)
        if greedy:
            return scores.argmax(1)
        is_soft = getattr(self.options, "temperature", 0)
        return (near_best_at_random if is_soft else best_at_random)(scores, draws)

    @in_plain_torch
    def policy(self) -> Array:
        return self._greedy.table()

    @in_main_memory
    def export(self) -> nn.Module:
        """A module from raw observations [B, …] to greedy action values [B, A]."""
        return self._greedy.module(self.network, self.scaler.unit, self._gap_share)

    @property
    def learned_with_masks(self) -> bool:
        return self._masks.any_missing

    def _greedy_values(self) -> nn.Module:
        module: Any = self.export()
        if getattr(module, "blocked", None) is not None:  # the caller's mask decides, not the last
            module.blocked.zero_()
        return module

    @property
    def _greedy(self) -> GreedyPolicy:
        policy = GreedyPolicy(self.encoder, self._masks, self._inputs, self._q)
        if self.options.preset == "numbers" and not (self.per_episode or self.encoder.is_index):
            self._safeguards.add_edges(policy, self.replay)
        if self.steps >= self.options.learning_starts and len(self.replay):
            self._safeguards.add_detours(policy, self.replay, self.steps)
        return policy

    # Learning

    def _update(self, step: Step) -> None:
        self.update_batch([step])

    def update_batch(self, steps: Sequence[Step]) -> None:
        if len(steps):
            self.update_round(Steps.of(steps))

    @on_one_thread
    @in_plain_torch
    def update_round(self, steps: Steps) -> None:
        """Encode the steps together, then take them in, stopping wherever work is due."""
        whole, start, size = self._experience(steps), 0, len(steps.lanes)
        while start < size:
            o, most = self.options, self._steps_until_due() if size > 1 else 1
            end = self._look_ahead(steps, start, start + most)
            piece = whole if end - start == size else part_of(whole, slice(start, end))
            truncated = steps.truncated[start:end]
            done = self._accumulator.push(piece, truncated, o.multi_step, self._discount)
            if len(done.lane):
                self.replay.add_batch(done)
            self.steps += end - start
            self._visit(piece, truncated)
            if self.steps < o.learning_starts:
                self.options = runaway.after_look(o, self.steps, self.replay, self._inputs)
            elif len(self.replay):
                if self.scaler.is_stale:
                    self._fit_reward_scale()
                if self.steps % timing.interval(o, self.steps) == 0:
                    if self._refit_cells():
                        whole.cell[:] = self._cells(None, whole.record)
                        whole.next_cell[:] = self._cells(None, whole.next_record)
                    self._train_and_check()
            self._after_steps()
            start = end

    def _experience(self, steps: Steps) -> Experience:
        size, actions = len(steps.lanes), self._actions.indices(steps.actions)
        seen = batches.join(steps.observations, steps.next_observations)
        records = self._store(seen)
        cells = self._cells(seen, records)
        return Experience(
            record=records[:size],
            cell=cells[:size],
            action=actions,
            reward=steps.rewards,
            next_record=records[size:],
            next_cell=cells[size:],
            terminated=steps.terminated,
            next_mask=self._masks.complete(records[size:], steps.next_masks, remember=True),
            lane=steps.lanes,
            length=np.ones(size, np.int16),
        )

    def _look_ahead(self, steps: Steps, start: int, end: int) -> int:
        """Note rewards and endings, up to a step that calls for a new scale. Returns the end."""
        o, rewards = self.options, steps.rewards[start:end]
        may_end = o.objective is None and not self.per_episode
        is_due = self.scaler.is_stale and self.steps + len(rewards) >= o.learning_starts
        if may_end or is_due or not self.scaler.has_seen(rewards):
            for seen, reward in enumerate(rewards.tolist(), 1):
                self.scaler.see(reward)
                if may_end and steps.terminated[start + seen - 1] and not self.per_episode:
                    self.per_episode = self.scaler.is_stale = True
                if self.scaler.is_stale and self.steps + seen >= o.learning_starts:
                    return start + seen
        return start + len(rewards)

    def _train_and_check(self) -> None:
        if not self._surveys:
            self._follow_data()
        self.replay.discount = self._discount
        steps, pace = self._sample(self.options.batch_size), self._pace
        with timing.slowed(self.optimizer, pace) if pace < 1 else contextlib.nullcontext():
            outcome = self._train(steps, pace)
        if parts.overrides(self.replay, Replay, "feedback"):
            with self._own_noise(4):
                self.replay.feedback(*as_tensors((steps.rows, outcome.errors), self.encoder.device))
        self._outcome = update.Outcome(*outcome[:3])
        if not abs(outcome.loss) < DIVERGED:
            raise DivergenceError(
                f"The loss diverged at step {self.steps}: it is {outcome.loss:.3g}. "
                "Try a lower agent.learning_rate."
            )

    def _train(self, steps: Transitions, pace: float) -> update.Outcome:
        return self._trainer.step(self._parts, self._batch(steps, pace), self._noise_seed(0))

    def _sample(self, size: int) -> Transitions:
        """As arrays. Replay and the counts are in main memory, so batches are made up there."""
        if not parts.overrides(self.replay, Replay, "sample", "draw", "read"):
            return self.replay.gather(self.replay.draw(size, self._rng)[0], self._inputs)
        with self._own_noise(5):
            return as_arrays(self.replay.sample(size, self._rng))

    def _fit_reward_scale(self) -> None:
        if len(self.replay):
            self.scaler.fit(self.replay, self.per_episode)

    def _follow_data(self) -> None:
        """Bring the scale of the inputs nearer to that of replay. At first that is a mean."""
        if len(self.replay) < FEW_STEPS:
            return
        self._surveys += 1
        if self.options.standardise:
            share = max(FOLLOWING * self._pace, 1 / self._surveys)
            inputs = as_tensors(self._survey().inputs, self.encoder.device)
            follow_data(self.network.torso, inputs, share)
            if self._surveys == 1:
                follow_data(self.target.network.torso, inputs, share)

    def _survey(self) -> Transitions:
        return self.replay.gather(self.replay.uniform_rows(SURVEY, self._rng), self._inputs)

    @property
    def _pace(self) -> float:
        return timing.remaining(self.steps, self._last_step)

    @property
    def _last_step(self) -> int | None:
        """Of decay, if there is any."""
        return self._decay_end if self.options.decay_steps == "auto" else self.options.decay_steps

    def _has_trained_within(self, steps: int) -> bool:
        return timing.has_trained_within(self.options, self.steps, steps)

    # Reaching the parts

    @property
    def _parts(self) -> Parts:
        learned = self.network, self.target, self.optimizer
        return Parts(self.encoder, *learned, self.sweep, self.loss, self.options)

    def _store(self, observations: Any) -> Array:
        try:
            return self.encoder.store(observations)
        except DivergenceError:
            raise DivergenceError(
                f"The observation at step {self.steps + 1} holds a NaN or an infinity."
            ) from None

    def _inputs(self, records: Array) -> Any:
        """Arrays, or tensors if they have to pass through torch anyway."""
        if self.options.device == "cpu" and parts.is_stock(self.encoder, Encoder):
            return self.encoder.arrays(records)
        with self._own_noise(6):
            return self.encoder.inputs(records)

    def _q(self, inputs: Any) -> Array:
        """[B, H, A]."""
        return self._trainer.q_and_noise(self._parts, inputs)[0]

    def _noise_seed(self, purpose: int) -> int:
        return self._torch_seed + 8 * self.steps + purpose + 1

    def _own_noise(self, purpose: int) -> contextlib.AbstractContextManager[None]:
        """Dropout and users' parts draw from torch's global stream: make it this agent's own."""
        return seeded(self._noise_seed(purpose), self.encoder.device)

    # Looking inside

    @property
    @in_plain_torch
    def why_not_compiled(self) -> str:
        """What keeps the next update in torch, or nothing."""
        return self._trainer.why_not_compiled(self._parts)

    @property
    def uses_compiled_update(self) -> bool:
        return not self.why_not_compiled

    @property
    def reward_scale(self) -> tuple[float, float]:
        """(shift, unit): the network learns from (reward − shift) / unit."""
        return self.scaler.shift, self.scaler.unit

    @property
    def notes(self) -> list[str]:
        notes = signals.notes(self.encoder, self.network, self.options.train_mode)
        given = self.options.reward_range
        if given and (self.scaler.low < given[0] or self.scaler.high > given[1]):
            notes.append(range_note(given))
        return notes

    @in_plain_torch
    def diagnostics(self) -> dict[str, float]:
        if len(self.replay) == 0:
            return {}
        seen = signals.survey(self.replay, self._inputs)
        q = self._q(seen.next_inputs) * self.scaler.unit
        measures = signals.head_measures(q, seen.next_masks) | self._own_measures(seen)
        if self._has_trained_within(self.steps):
            measures |= {"loss": self._outcome.loss, "gradient_norm": self._outcome.gradient_norm}
        return measures

    @in_plain_torch
    def histograms(self) -> dict[str, Array]:
        if len(self.replay) == 0:
            return {}
        seen = signals.survey(self.replay, self._inputs)
        q = self._q(seen.next_inputs).mean(1) * self.scaler.unit
        return {"q": q[seen.next_masks][: signals.MOST_VALUES]}

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        return {}

    @in_main_memory
    def state_dict(self) -> dict[str, Any]:
        return checkpoint.save(self)

    @in_main_memory
    def load_state_dict(self, state: dict[str, Any]) -> None:
        checkpoint.load(self, state)
        self._safeguards = Safeguards()
