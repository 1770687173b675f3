"""What the deep agents share: building their parts, taking in steps, and when to train."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray as Array

from olq_torch.agents.rewards import range_note
from olq_torch.core.errors import DivergenceError
from olq_torch.deep.agents import parts as building
from olq_torch.deep.agents import presets as defaults
from olq_torch.deep.agents import signals
from olq_torch.deep.agents.blas import on_one_thread
from olq_torch.deep.agents.options import ReplayOptions
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.policy.greedy import Actor
from olq_torch.deep.policy.masks import KnownMasks
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.replay.scaling import RewardScaler
from olq_torch.deep.storage import checkpoint
from olq_torch.deep.update import Outcome
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import Task

DIVERGED = 1e12  # a loss this large, on rewards scaled to about 1


class ReplayAgent(Actor):
    """A subclass supplies `_make_networks`, `_scores` and `_train`, and may end epochs."""

    Options: ClassVar[type[ReplayOptions]] = ReplayOptions
    saved_parts: ClassVar[tuple[str, ...]] = ("encoder", "network", "target", "optimizer")
    saved_values: ClassVar[tuple[str, ...]] = ()
    follows_space_defaults: ClassVar[bool] = True
    target: Any
    optimizer: Any

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, seed, **options)
        self._given = set(options)
        self._defaulted = set(self.Options.model_fields) - self._given - checkpoint.NOT_CARRIED
        suited = defaults.for_space(Encoder(observation_space, self.options.channels))
        suited["fit_to_run"] = [x for x in suited.get("fit_to_run", []) if x in self._defaulted]
        if self.follows_space_defaults:
            self._set_options({name: x for name, x in suited.items() if name in self._defaulted})
        self._torch_seed, numpy_seed = building.stream_seeds(self.seed)
        self._rng = np.random.default_rng(numpy_seed)
        self.per_episode = self.options.objective == "per-episode"
        self._decay_end = 0  # what `decay_steps = "auto"` stands for
        self._outcome = Outcome(loss=0.0, gradient_norm=0.0)
        self._build()

    def _build(self) -> None:
        o, actions = self.options, self._actions.size
        device = building.usable_device(o.device)
        with building.seeded(self._torch_seed):
            self.encoder, make_torso = building.make_encoder_and_torso(self.observation_space, o)
            self._make_networks(make_torso)
        for part in (self.encoder, self.network, self.target):
            part.to(device).eval()
        self.loss = building.own_part("loss", o.loss, ["mse", "huber"]) or o.loss
        self.optimizer = building.make_optimizer(o.optimizer, self.network, o.learning_rate)
        make_replay = building.own_part("replay", o.replay, ["auto"]) or self._make_replay
        replay = make_replay(self.encoder, actions, o.replay_size)
        self.replay = building.checked_part("replay", replay, Replay)
        self.scaler = RewardScaler(least_unit=o.least_unit)
        self.scaler.start(o.reward_range)
        self._masks = KnownMasks(self.encoder, actions)

    def _make_networks(self, make_torso: Any) -> None:
        raise NotImplementedError

    def _make_replay(self, encoder: Encoder, actions: int, size: int) -> Replay:
        return Replay(encoder, actions, size)

    def _set_options(self, values: dict[str, Any]) -> None:
        known = {name: x for name, x in values.items() if name in self.Options.model_fields}
        self.options = self.options.model_copy(update=known)

    def prepare(self, task: Task, steps: int) -> None:
        self._set_options({"objective": task.objective})
        self.per_episode = task.per_episode
        if task.model:
            self._masks.take_model(task.model.available)
        if self.steps == 0 and task.model:
            self.scaler.start(self.options.reward_range or task.model.reward_range)
        if self.steps == 0:
            self._fit_options(defaults.for_run(task.per_episode, steps))
        if self.options.decay_steps == "auto" and self.steps + steps >= defaults.DECAYING_RUN:
            self._decay_end = self.steps + steps

    def _fit_options(self, suited: dict[str, Any]) -> None:
        rate = self.options.learning_rate
        self._set_options({k: x for k, x in suited.items() if k in self.options.fit_to_run})
        for group in self.optimizer.param_groups:
            if group["lr"] == rate:  # else the user has set it
                group["lr"] = self.options.learning_rate

    # Learning

    def _update(self, step: Step) -> None:
        self.update_batch([step])

    @on_one_thread
    def update_batch(self, steps: Sequence[Step]) -> None:
        """Encode the steps together, then take them in, stopping wherever work is due."""
        size, o = len(steps), self.options
        if size == 0:
            return
        actions = [self._actions.index(step.action) for step in steps]
        seen = [step.observation for step in steps] + [step.next_observation for step in steps]
        records = self._store(seen, self.steps + 1)
        cells = self._cells(seen, records)
        masks = self._masks.complete(records[size:], [s.next_mask for s in steps], remember=True)
        batch = Experience(
            record=records[:size],
            cell=cells[:size],
            action=actions,
            reward=[step.reward for step in steps],
            next_record=records[size:],
            next_cell=cells[size:],
            terminated=[step.terminated for step in steps],
            next_mask=masks,
            lane=[step.lane for step in steps],
        )
        start = 0
        while start < size:
            end = start + self._look_ahead(steps[start : start + self._steps_until_due()])
            piece = batch if end - start == size else Experience(*(x[start:end] for x in batch))
            self.replay.add_batch(piece)
            self.steps += end - start
            self._visit(piece, steps[end - 1])
            if self.scaler.is_stale and self.steps >= o.learning_starts:
                self._fit_reward_scale()
            if self.steps >= o.learning_starts and self.steps % o.train_every == 0:
                self._train_and_check()
            self._after_steps()
            start = end

    def _look_ahead(self, steps: Sequence[Step]) -> int:
        """Note rewards and endings, up to a step that calls for a new scale. Returns how many."""
        for seen, step in enumerate(steps, 1):
            self.scaler.see(step.reward)
            if step.terminated and not self.per_episode and self.options.objective is None:
                self.per_episode = self.scaler.is_stale = True
            if self.scaler.is_stale and self.steps + seen >= self.options.learning_starts:
                return seen
        return len(steps)

    def _steps_until_due(self) -> int:
        """How many steps may be taken in at once. A subclass lowers it for work of its own."""
        return self.options.train_every - self.steps % self.options.train_every

    def _cells(self, observations: Sequence[Any], records: Array) -> list[int]:
        return [0] * len(records)

    def _visit(self, piece: Experience, last: Step) -> None:
        """Called with steps once they are in replay."""

    def _train(self, pace: float) -> Outcome:
        """One update. `pace`, from 1 down, is what decay has left of the step sizes."""
        raise NotImplementedError

    def _after_steps(self) -> None:
        """Called after `_visit` and any update."""

    def _fit_reward_scale(self) -> None:
        self.scaler.fit(self.replay, self.per_episode)

    def _train_and_check(self) -> None:
        end = self._decay_end if self.options.decay_steps == "auto" else self.options.decay_steps
        pace = max(1 - self.steps / end, 0.02) if end else 1.0
        with _slowed(self.optimizer, pace) if pace < 1 else contextlib.nullcontext():
            self._outcome = self._train(pace)
        if not abs(self._outcome.loss) < DIVERGED:
            raise DivergenceError(
                f"The loss diverged at step {self.steps}: it is {self._outcome.loss:.3g}. "
                "Try a lower agent.learning_rate."
            )

    def _own_noise(self, purpose: int = 0) -> contextlib.AbstractContextManager[None]:
        """Dropout and users' parts draw from torch's global stream: make it this agent's own."""
        return building.seeded(self._torch_seed + 8 * self.steps + purpose + 1)

    # Looking inside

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

    def diagnostics(self) -> dict[str, float]:
        if len(self.replay) == 0:
            return {}
        seen = signals.survey(self.replay)
        q = self._q(seen.next_inputs) * self.scaler.unit
        measures = signals.head_measures(q, seen.next_masks) | self._own_measures(seen)
        if self.steps >= max(self.options.learning_starts, self.options.train_every):
            measures |= {"loss": self._outcome.loss, "gradient_norm": self._outcome.gradient_norm}
        return measures

    def histograms(self) -> dict[str, Array]:
        if len(self.replay) == 0:
            return {}
        seen = signals.survey(self.replay)
        q = self._q(seen.next_inputs).mean(1) * self.scaler.unit
        return {"q": q[seen.next_masks][: signals.MOST_VALUES]}

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        return {}

    # Saving

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.save(self)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        checkpoint.load(self, state)
        self._found_detours = None


@contextlib.contextmanager
def _slowed(optimizer: Any, pace: float) -> Iterator[None]:
    """The rates are put back afterwards, so decay also works on top of a user's own schedule."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for group in optimizer.param_groups:
        group["lr"] = group["lr"] * pace
    try:
        yield
    finally:
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
