"""What the deep agents share: checking and storing steps, when to train, and the greedy policy."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy import ndarray as Array
from torch import nn

from olq_torch.agents.learner import Learner
from olq_torch.agents.rewards import range_note
from olq_torch.core.errors import DivergenceError, InputError
from olq_torch.deep import building, checkpoint, defaults, signals
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.export import export_policy
from olq_torch.deep.masks import KnownMasks
from olq_torch.deep.options import ReplayOptions
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.scaling import RewardScaler
from olq_torch.deep.traps import Detours, find_detours
from olq_torch.deep.update import Outcome
from olq_torch.envs.rules import Step, read_mask
from olq_torch.envs.spaces import Space, index_states
from olq_torch.envs.task import Task

DIVERGED = 1e12  # a loss this large, on rewards scaled to about 1
POLICY_CHUNK = 4096  # states whose values are worked out at once
DETOURS_LAST = 32  # steps, or a loop that asks for a greedy action at each one would crawl


class ReplayAgent(Learner):
    """A subclass supplies `_make_networks`, `_scores` and `_train`, and may end epochs.

    Its `network` maps inputs to [H, A, B], and the mean over H is the greedy value.
    """

    Options: ClassVar[type[ReplayOptions]] = ReplayOptions
    saved_parts: ClassVar[tuple[str, ...]] = ("encoder", "network", "target", "optimizer")
    saved_values: ClassVar[tuple[str, ...]] = ()
    follows_space_defaults: ClassVar[bool] = True
    network: Any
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
        self.replay: Replay = building.checked_part("replay", replay, Replay)
        self.scaler = RewardScaler(least_unit=o.least_unit)
        self.scaler.start(o.reward_range)
        self._masks = KnownMasks(self.encoder, actions)
        self._found_detours: tuple[int, Detours] | None = None  # and the step when they were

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

    # Acting

    def act_batch(
        self, observations: Sequence[Any], greedy: bool = False, *, masks: Any = None
    ) -> list[Any]:
        if len(observations) == 0:
            return []
        given = [None] * len(observations) if masks is None else masks
        if len(given) != len(observations):
            raise InputError(f"There are {len(given)} masks for {len(observations)} observations.")
        masks = [read_mask(mask, self._actions.size) for mask in given]
        return [self._actions.element(a) for a in self._choose(observations, greedy, masks)]

    def _act(self, observation: Any, greedy: bool, mask: Array | None) -> int:
        return self._choose([observation], greedy, [mask])[0]

    def _choose(self, observations: Sequence[Any], greedy: bool, masks: Any) -> list[int]:
        records = self._store(observations, self.steps + 1)
        if greedy:
            scores = self._greedy_scores(records)
        else:
            draws = self._rng.random((len(records), 1 + self._actions.size))
            scores = self._scores(observations, records, draws[:, 0])
        for row, mask in enumerate(self._masks.complete(records, masks, remember=not greedy)):
            if mask is not None:
                scores[row, ~mask] = -np.inf
        if greedy:
            return scores.argmax(1).tolist()
        return list(map(_best_at_random, scores.tolist(), draws[:, 1:].tolist()))

    def _scores(self, observations: Sequence[Any], records: Array, draws: Array) -> Array:
        """[B, A], whose best is played. `draws` has a uniform number for each observation."""
        raise NotImplementedError

    def _greedy_scores(self, records: Array) -> Array:
        scores = self._mean_q(records)
        if detours := self._detours():
            scores[detours.preferred[self.encoder.arrays(records)]] = np.inf
        return scores

    def _detours(self) -> Detours | None:
        """Only where the states are names, so that the network cannot judge one by another."""
        has_names = self.encoder.is_index and type(self.encoder) is Encoder
        if not (has_names and self._masks.states and self.steps >= self.options.learning_starts):
            return None
        if not (self._found_detours and self.steps < self._found_detours[0] + DETOURS_LAST):
            rows = np.roll(np.arange(len(self.replay)), -self.replay.added)
            steps, records = self.replay.gather(rows, self.encoder.arrays), self._all_records()
            found = find_detours(steps, lambda s: self._mean_q(records[s]), self._all_masks())
            self._found_detours = self.steps, found
        return self._found_detours[1]

    def _mean_q(self, records: Array) -> Array:
        starts = range(0, len(records), POLICY_CHUNK)
        return np.concatenate([self._q(records[i : i + POLICY_CHUNK]).mean(1) for i in starts])

    @torch.no_grad()
    def _q(self, records: Array) -> Array:
        """[B, H, A]."""
        return self.network(self.encoder.inputs(records)).permute(2, 0, 1).cpu().numpy()

    def _store(self, observations: Sequence[Any], step: int) -> Array:
        try:
            return self.encoder.store(observations)
        except DivergenceError:
            raise DivergenceError(
                f"The observation at step {step} holds a NaN or an infinity."
            ) from None

    # Learning

    def _update(self, step: Step) -> None:
        self.update_batch([step])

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

    def policy(self) -> Array:
        """In a state never seen the choice is a guess, so every action keeps some chance."""
        allowed, scores = self._all_masks(), self._greedy_scores(self._all_records())
        policy = np.eye(self._actions.size)[np.where(allowed, scores, -np.inf).argmax(1)]
        if detours := self._detours():
            evenly = allowed / allowed.sum(axis=1, keepdims=True)
            policy[detours.is_unseen] = (policy + evenly)[detours.is_unseen] / 2
        return policy

    @property
    def _gap_share(self) -> float:
        return 0.0

    def export(self) -> nn.Module:
        """A module from raw observations [B, …] to greedy action values [B, A]."""
        detours = self._detours()
        return export_policy(
            self.encoder,
            self.network,
            unit=self.scaler.unit,
            gap_share=self._gap_share,
            available=self._masks.table if self.encoder.is_index else None,
            preferred=detours.preferred if detours else None,
        )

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

    def _all_records(self) -> Array:
        if self._masks.states:
            return self._masks.states.all_records()
        states = index_states(self.observation_space)
        return self.encoder.store([states.element(s) for s in range(states.size)])

    def _all_masks(self) -> Array:
        shape = index_states(self.observation_space).size, self._actions.size
        return np.ones(shape, bool) if self._masks.table is None else self._masks.table

    # Saving

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.save(self)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        checkpoint.load(self, state)
        self._found_detours = None


def _best_at_random(scores: list[float], draws: list[float]) -> int:
    """The draws break ties. On rows this short, lists are quicker than NumPy."""
    return max(zip(scores, draws, range(len(scores)), strict=True))[2]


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
