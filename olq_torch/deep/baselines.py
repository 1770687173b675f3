"""The deep baselines, made of the same parts as `olq-deep`.

`dqn` is deep Q-learning with ε-greedy actions (Mnih and others, 2015): one head, no sweep and no
counts. Per step it centres rewards (Naik and others, 2024), in their TD form. By entry it has the
dueling head of `olq-deep`, much as in branching DQN (Tavakoli and others, 2018).

`boot-dqn` is bootstrapped DQN with randomized priors (Osband and others, 2018), with the defaults
of bsuite's JAX agent. Per step a member is drawn every `redraw_every` steps, which is a variant.
"""

import copy
from collections.abc import Callable
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.core.options import Count, Fraction, NonNegative, Probability
from olq_torch.deep import parts, update
from olq_torch.deep.actions import pick
from olq_torch.deep.base import RESCALE_EVERY, DeepAgent
from olq_torch.deep.dueling import DuelingQNetwork
from olq_torch.deep.encoder import Inputs
from olq_torch.deep.ensemble import Ensemble, WithPrior
from olq_torch.deep.heads import QNetwork
from olq_torch.deep.options import BatchSize, Preset, ReplayOptions, Width
from olq_torch.deep.replay import Experience, Transitions
from olq_torch.deep.targets import Estimates, FrozenValue, copy_weights, td_targets
from olq_torch.envs.task import Task

UNPLANNED_EXPLORATION = 10_000  # steps, when the run's length is not known
LEAST_EXPLORATION = 1000
UNDRAWN = -1
MIXER = 0x2545F4914F6CDD1D  # a large odd number, for hashing


class DqnOptions(ReplayOptions):
    discount: Fraction = 0.99
    """Used under both objectives."""
    epsilon: Probability = 0.02
    """The chance of a random action, once it has fallen from 1."""
    exploration_steps: Count | None = None
    """Steps over which that chance falls. Unset: a fifth of the first run, but at least 1,000."""
    target_every: Count = 250
    """Steps between copies to the target network."""
    centring_rate: NonNegative = 0.003
    """Per step: how fast the estimate of the average reward follows the mean TD error."""


class Dqn(DeepAgent):
    """DQN, with reward centring under the per-step objective."""

    Options = DqnOptions
    saved_parts = ("_exploration_steps",)
    _exploration_steps = UNPLANNED_EXPLORATION

    def _make_networks(self, make_torso: Callable[[], nn.Module]) -> None:
        torso = make_torso()
        features = parts.try_torso(torso, self.encoder).shape[1]
        if self.options.by_entry:
            self.network = DuelingQNetwork(torso, features, 1, self._actions.sizes, by_entry=True)
        else:
            self.network = QNetwork(torso, features, 1, self.actions.width)
            self.network.weight.uniform_(-(features**-0.5), features**-0.5)
        self.target = FrozenValue(self.network)
        self._epsilon = torch.ones((), device=self.device)

    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        if self.steps == 0:
            self._exploration_steps = max(steps // 5, LEAST_EXPLORATION)

    @property
    def epsilon(self) -> float:
        length = self.options.exploration_steps or self._exploration_steps
        return max(1 - (1 - self.options.epsilon) * self.steps / length, self.options.epsilon)

    def _before_acting(self) -> None:
        self._epsilon.fill_(self.epsilon)

    def _scores(
        self, inputs: Inputs, cells: Any, draws: Tensor, envs: Tensor
    ) -> tuple[Tensor, bool]:
        # Where all scores are 0, breaking the tie picks among the allowed actions evenly.
        return self.network(inputs)[0] * (draws >= self._epsilon), False

    def _gradients(self, steps: Transitions, parameters: list[Tensor]) -> update.Outcome:
        o, gain = self.options, None if self.per_episode else self._gain_so_far()
        batch = self._plain_batch(steps, gain)
        settings = {"loss": self.loss, "train_mode": o.train_mode, "max_grad_norm": o.max_grad_norm}
        outcome = update.gradients(
            self.network, self.target, batch, parameters, sweep=update.no_sweep, **settings
        )
        if gain is not None:
            unit = self.scaler.unit / self.scaler.time_unit
            rate = o.centring_rate * self.schedule.lr_scale * unit
            self._gain.copy_(gain + rate * outcome.errors.mean())
        return outcome

    @property
    def _epoch_length(self) -> int:
        return self.options.target_every

    def _end_epoch(self) -> None:
        if self.options.by_entry:
            self.network.calibrate(self._sample_inputs())
        copy_weights(self.target.network, self.network)
        self._rescale_rewards()
        self._calibrate()

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        return {"epsilon": self.epsilon}


class BootDqnOptions(ReplayOptions):
    preset: Preset = "none"
    """The setting that fills in the options you leave open."""
    by_entry: bool | None = False
    """Its members have a value for each whole action."""
    members: Annotated[int, Field(ge=1, le=1024)] = 20
    """K, the number of networks. They share no weights."""
    prior_scale: NonNegative = 5.0
    """β, the weight of each member's fixed random network."""
    mask_probability: Fraction = 1.0
    """The chance that a member learns from a given transition."""
    target_updates: Count = 4
    """Updates between copies to the target networks."""
    decay_steps: Count | Literal["auto"] | None = None
    """If set, the step size falls linearly to a fiftieth over this many steps."""
    redraw_every: Count = 100
    """Per step: steps for which one member acts."""
    hidden: list[Width] = Field([50, 50], max_length=64)
    """Widths of the built-in torsos' dense layers."""
    discount: Fraction = 0.99
    """Used under both objectives."""
    batch_size: BatchSize = 128
    """Transitions in an update."""
    learning_starts: Count = 128
    """Steps before the first update."""
    replay_size: Count = 10_000
    """Transitions kept."""


class BootDqn(DeepAgent):
    """Bootstrapped DQN with randomized priors."""

    Options = BootDqnOptions
    saved_parts = ("_members", "_updates")
    _updates = 0

    def _make_networks(self, make_torso: Callable[[], nn.Module]) -> None:
        o = self.options
        if not self.actions.is_joint:
            raise InputError("boot-dqn cannot go by entry. Use olq-deep or dqn.")
        sizes = make_torso, self.encoder, o.members, self.actions.width
        learned, prior = (Ensemble(*sizes) for _ in range(2))
        self.network = WithPrior(learned, prior, o.prior_scale)
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self._members = torch.zeros(0, dtype=torch.long, device=self.device)  # by environment

    def _reserve(self, envs: int) -> None:
        super()._reserve(envs)
        more = max(envs - len(self._members), 0)
        self._members = nn.functional.pad(self._members, (0, more), value=UNDRAWN)

    def _scores(
        self, inputs: Inputs, cells: Any, draws: Tensor, envs: Tensor
    ) -> tuple[Tensor, bool]:
        q, members = self.network(inputs), self._members[envs]
        members = torch.where(members == UNDRAWN, (draws * len(q)).long(), members)
        self._members.index_put_((envs,), members)
        return q.gather(0, members.expand(1, q.shape[1], -1))[0], False

    def _visit(self, steps: Experience) -> None:
        is_over = steps.terminated | steps.truncated
        if steps.is_step is not None:
            is_over = is_over | ~steps.is_step
        if not self.per_episode:
            is_over = is_over | (self.replay.totals[0] % self.options.redraw_every < len(is_over))
        self._members.index_put_(
            (steps.env,), self._members[steps.env].masked_fill(is_over, UNDRAWN)
        )

    def _gradients(self, steps: Transitions, parameters: list[Tensor]) -> update.Outcome:
        o, batch = self.options, self._plain_batch(steps)
        q = update.forward_for_training(self.network, steps.inputs, o.train_mode)
        next_q = batch.optimism(self.target(steps.next_inputs))
        if self.targets is td_targets:  # which needs no loop
            targets = batch.rewards + batch.discounts * next_q.amax(1)
        else:
            now = self.network(steps.next_inputs)
            estimates = (
                Estimates(x, k, q.detach, now[k : k + 1], batch) for k, x in enumerate(next_q)
            )
            targets = torch.stack([self.targets(batch, x) for x in estimates])
        weights = steps.weights
        if o.mask_probability < 1:
            weights = self._bootstrap(steps.rows) * (1.0 if weights is None else weights)
        with torch.enable_grad():
            q = pick(q, steps.actions)
        return update.differentiate(q, targets, weights, self.loss, parameters, o.max_grad_norm)

    def _after_update(self, rows: Tensor, errors: Tensor) -> None:
        super()._after_update(rows, errors)
        self._updates += 1
        if self._updates % self.options.target_updates == 0:
            copy_weights(self.target.learned, self.network.learned)

    @property
    def _epoch_length(self) -> int:
        return RESCALE_EVERY

    def _end_epoch(self) -> None:
        self._rescale_rewards()

    def _change_unit(self, factor: Tensor) -> None:
        """Its members learn the new scale."""

    def _bootstrap(self, rows: Tensor) -> Tensor:
        """[K, B]: which members learn from these rows. It is a hash, so a step keeps its own."""
        members = torch.arange(self.options.members, device=rows.device)[:, None]
        code = self.replay.next_frame.take(rows) * len(members) + members
        for _ in range(2):
            code = (code ^ (code >> 29)) * MIXER + 1
        return (code >> 32) % 2**20 < self.options.mask_probability * 2**20
