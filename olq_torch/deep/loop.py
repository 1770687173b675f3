"""The loop that the deep agents share: acting, observing and learning.

Those three are the methods `_choose`, `_observe` and `_learn`. Each is tensors in and tensors out,
reads none of them on the host, and is compiled as one graph. Random numbers are drawn outside.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor

from olq_torch.agents.learner import Learner
from olq_torch.core.errors import DivergenceError
from olq_torch.core.options import plain_options
from olq_torch.deep import parts, update
from olq_torch.deep.actions import Actions
from olq_torch.deep.compiling import Compiler
from olq_torch.deep.descent import FLUSH_EVERY, Descent, has_gradient_hooks
from olq_torch.deep.encoder import Encoder, Inputs, Records
from olq_torch.deep.execution import in_plain_torch, seeded, to_device
from olq_torch.deep.exploration import choose
from olq_torch.deep.masks import KnownMasks
from olq_torch.deep.normalization import RewardScaler
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.schedule import Schedule
from olq_torch.envs import batches
from olq_torch.envs.rules import Step, Steps, part_of

DIVERGED = 1e12  # a loss this large, on rewards scaled to about 1
CHECK_EVERY = 256  # steps, in a loop of one's own
LOOKING, ACTING, OBSERVING, UPDATING, ENDING = range(5)  # each has random numbers of its own
NO_CONTEXT = contextlib.nullcontext()


class Loop(Learner):
    """Its `network` maps inputs to [H, A, B], and the mean over H is the greedy value."""

    network: Any
    encoder: Encoder
    actions: Actions
    counts: Any = None
    masks: KnownMasks
    replay: Replay
    scaler: RewardScaler
    schedule: Schedule
    optimizer: Any
    device, is_cuda = torch.device("cpu"), False
    per_episode: bool
    epoch = 1
    _compiler: Compiler
    _rng: torch.Generator
    _torch_seed: int
    _latest: Tensor  # an update's loss and gradient norm
    _trained_to = _epoch_start = 0

    def _begin(self) -> None:
        """Forget what is kept only to save time."""
        self._envs = torch.arange(0, device=self.device)
        self._compiler.failures.clear()
        self._compiler.recheck()
        self._may_be_random = parts.has_own(self.options, parts.PLUGINS)
        self._has_own_counts = parts.has_own(self.options, ("counts", "counter"))
        self._reward_type = self.replay.reward.dtype
        self._descent: Any = None
        self._num_envs = 0

    # What a subclass supplies

    def _scores(
        self, inputs: Inputs, cells: Any, draws: Tensor, envs: Tensor
    ) -> tuple[Tensor, bool]:
        """[A, N], from uniform `draws` [N]; and whether nearly best actions are played too."""
        raise NotImplementedError

    def _before_acting(self) -> None:
        """Set the tensors of any schedule that `_scores` reads."""

    def _visit(self, steps: Experience) -> None:
        """Called with each vector step, in the graph that stores it."""

    def _before_update(self, step: int) -> None:
        raise NotImplementedError

    def _gradients(self, steps: Transitions, parameters: list[Tensor]) -> update.Outcome:
        raise NotImplementedError

    def _after_update(self, rows: Tensor, errors: Tensor) -> None:
        self.replay.feedback(rows, errors)

    def _end_epoch(self) -> None:
        raise NotImplementedError

    @property
    def _epoch_length(self) -> int:
        raise NotImplementedError

    # The three graphs

    def _choose(
        self, records: Records, cells: Any, masks: Any, draws: Tensor, envs: Tensor
    ) -> list[Tensor]:
        masks = self.masks.complete(records, masks, remember=True)
        inputs, cells = self.encoder.inputs(records), self._cells(records, cells)
        scores, is_soft = self._scores(inputs, cells, draws[0], envs)
        if masks is not None:
            self.masks.acted_on.index_put_((envs,), masks)
            scores = scores.masked_fill(~masks.T, -torch.inf)
        return [choose(scores, self.actions.blocks, draws[1:], is_soft)]

    def _observe(self, steps: Experience) -> list[Tensor]:
        """`record` and `cell` come with the next ones behind them, so that both are one batch."""
        size, cells = steps.action.shape[0], self._cells(steps.record, steps.cell)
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
        steps = self._read(rows, weights, self.options.multi_step)
        outcome = self._gradients(steps, self._descent.parameters)
        self._latest.copy_(torch.stack([outcome.loss, outcome.gradient_norm]))
        return [outcome.errors, *self._descent.in_graph(outcome.gradients)]

    def _read(self, rows: Any, weights: Tensor | None = None, steps: int = 1) -> Transitions:
        time_unit = self.scaler.time_unit if self.replay.is_timed else None
        return self.replay.read(rows, weights, steps, self.schedule.discount, time_unit)

    def _cells(self, records: Records, known: Tensor | None = None) -> Tensor:
        if known is not None:
            return known
        if self.counts:
            return self.counts.cells(records)
        return records[0].new_zeros(len(records[0]), dtype=torch.long)

    # Acting

    def _explore(self, observations: Any, masks: Any, env_indices: Array) -> Tensor:
        """[K, N]: the place of each environment's action in each block."""
        records, size = self._store(observations), len(env_indices)
        envs, masks = self._envs_at(env_indices), self._take_masks(masks)
        shape = 1 + self.actions.blocks.count, size
        draws = torch.rand(shape, generator=self._rng, device=self.device)
        self._before_acting()
        with self._noise_for(type(self)._choose, ACTING):
            arguments = records, self._host_cells(observations), masks, draws, envs
            return self._call(size, type(self)._choose, *arguments)[0]

    # Learning

    def _update(self, step: Step) -> None:
        self.update_batch([step])

    def update_batch(self, steps: Sequence[Step]) -> None:
        """A vector step ends wherever the next environment's index is not a larger one."""
        indices = [step.env_index for step in steps]
        starts = [i for i, index in enumerate(indices) if not i or index <= indices[i - 1]]
        for start, end in zip(starts, [*starts[1:], len(steps)], strict=False):
            self.update_vector(Steps.of(steps[start:end]))
        if self.steps % CHECK_EVERY < len(steps):  # a loop of one's own has no logged points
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
                is_all_graph = self._descent and self._descent.is_in_graph
                with self._noise_for(is_all_graph and type(self)._learn, UPDATING, step):
                    self._train(step)

    def _add(self, steps: Steps) -> None:
        experience, size = self._experience(steps), len(steps.env_indices)
        if self.options.objective is None and not self.per_episode and steps.terminated.any():
            self._switch_on(self, "per_episode")
        if experience.is_step is not None:
            self._switch_on(self.replay, "has_blanks")
        if experience.duration is not None:
            self._switch_on(self.replay, "is_timed")
        self.replay.count(size)
        with self._noise_for(type(self)._observe, OBSERVING):
            self._call(size, type(self)._observe, experience)
        self.steps += size

    def _train(self, step: int) -> None:
        """The update that is due at this step, and the epoch's end if that has come."""
        self._before_update(step)
        rows, weights = self.replay.draw(self.options.batch_size, self._rng)
        if not (self._descent and self._compiler.is_undisturbed):
            self._descent = Descent(self.optimizer, self.schedule.lr)
        descent, lr_scale = self._descent, self.schedule.lr_scale_now
        descent.set_rate(lr_scale)
        size = 0 if descent.has_gradient_hooks else self._num_envs
        errors, *gradients = self._call(size, type(self)._learn, rows, weights)
        descent.finish(gradients, lr_scale)
        if step // self.options.train_every % FLUSH_EVERY == 0:
            descent.flush_moments()
        self._after_update(rows, errors)
        if step - self._epoch_start >= self._epoch_length:  # line 19
            with self._own_noise(ENDING, step):
                self._end_epoch()
            self.epoch, self._epoch_start = self.epoch + 1, step  # line 3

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
        is_timed = getattr(steps, "durations", None) is not None and not self.per_episode
        return Experience(
            record=self._store(seen),
            cell=self._host_cells(seen),
            mask=None,
            action=self._tensor(self.actions.columns(steps.actions)),
            reward=self._tensor(steps.rewards, self._reward_type),
            next_record=[],
            next_cell=None,
            terminated=self._tensor(steps.terminated),
            truncated=self._tensor(steps.truncated),
            env=self._envs_at(steps.env_indices),
            next_mask=self._take_masks(steps.next_masks),
            is_step=None if steps.is_step is None else self._tensor(steps.is_step),
            duration=self._tensor(steps.durations, torch.float32) if is_timed else None,
        )

    def _tensor(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        return to_device(values, self.device, dtype)

    def _store(self, observations: Any) -> Records:
        try:
            return self.encoder.store(observations)
        except DivergenceError:
            raise DivergenceError(
                f"The observation at step {self.steps + 1} holds a NaN or an infinity."
            ) from None

    def _host_cells(self, observations: Any) -> Tensor | None:
        return self.counts.host_cells(observations) if self._has_own_counts else None

    def _envs_at(self, indices: Array) -> Tensor:
        """`indices` rise, so all of them are there if they are as many as the environments."""
        if (envs := int(indices[-1]) + 1) > self._num_envs:
            self._envs, self._num_envs = torch.arange(envs, device=self.device), envs
            self._reserve(envs)
            self._compiler.recheck()
        return self._envs if len(indices) == self._num_envs else self._tensor(indices)

    def _reserve(self, envs: int) -> None:
        self.masks.reserve(envs)
        self.replay.reserve(envs)

    def _take_masks(self, masks: Any) -> Tensor | None:
        """Masks cost nothing until an action is missing. In a tensor, one is taken to be."""
        if masks is None:
            return None
        if not self.masks.in_use and (isinstance(masks, Tensor) or not masks[masks.any(1)].all()):
            self._use_masks()
        return self.actions.masks(masks).contiguous() if self.masks.in_use else None

    def _use_masks(self) -> None:
        self.masks.start()
        self._compiler.recheck()
        if not self.replay.has_masks:
            self.replay.keep_masks()

    def _own_noise(self, purpose: int, step: int | None = None) -> Any:
        """Dropout and users' parts draw from torch's global stream: make it this agent's own."""
        if purpose < UPDATING and not self._may_be_random:
            return NO_CONTEXT
        return seeded(self._torch_seed + 5 * (step or self.steps) + purpose, self.device)

    def _noise_for(self, graph: Any, purpose: int, step: int | None = None) -> Any:
        """`_own_noise`, unless this graph is known to need none."""
        needs_none = graph in self._compiler.draw_nothing
        return NO_CONTEXT if needs_none else self._own_noise(purpose, step)

    # Compiling

    def _call(self, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """A vector step of which only a part has come runs eagerly, so that shapes stay fixed."""
        if size != self._num_envs or not self._wants_compiling:
            return function(self, *arguments)
        return self._compiler(function, self, arguments)

    def _switch_on(self, part: Any, flag: str) -> None:
        """The graphs depend on such flags."""
        if not getattr(part, flag):
            setattr(part, flag, True)
            self._compiler.recheck()

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """The caller will only act and update in here, so the graphs need be checked only once."""
        # These parts run Python of their own between the graphs, which could change anything.
        runs_python = parts.has_own(self.options, ("counts", "counter", "replay", "reset"))
        self._descent = None
        with NO_CONTEXT if runs_python else self._compiler.undisturbed():
            yield

    @property
    def _wants_compiling(self) -> bool:
        if self.options.compiled != "auto":
            return self.options.compiled
        envs, interval = self._num_envs, self.options.train_every
        return self.schedule.repays_compiling(self.steps, envs, interval)

    @property
    def why_not_compiled(self) -> str:
        """What keeps the next update eager, or nothing."""
        if not self.options.compiled:
            return "the option `compiled` is false"
        if not self._wants_compiling:
            return "the run is too short to repay it"
        if has_gradient_hooks(self.network.parameters()):
            return "a parameter has a hook on its gradient"
        return next(iter(self._compiler.failures.values()), "")

    @property
    def uses_compiled_update(self) -> bool:
        return not self.why_not_compiled

    def compiled_kind(self) -> tuple[Any, ...]:
        """What the compiled code depends on. It only sorts the cache: torch checks the rest."""
        spaces = self.observation_space, self.action_space
        return type(self), self._num_envs, repr(spaces), repr(plain_options(dict(self.options)))
