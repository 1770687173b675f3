"""`boot-dqn`: bootstrapped DQN with randomized priors (Osband and others, 2018).

The defaults are those of bsuite's JAX agent. A continuing task has no episodes, so there a member
is drawn every `redraw_every` steps, which is a variant.
"""

import copy
from typing import Annotated, Any, Literal

import numpy as np
import torch
from numpy import ndarray as Array
from pydantic import Field
from torch import Tensor

from olq_torch.core.options import Count, Fraction, NonNegative
from olq_torch.deep import update
from olq_torch.deep.agents.base import DeepAgent
from olq_torch.deep.agents.ensemble import Ensemble
from olq_torch.deep.agents.options import BatchSize, ReplayOptions, Width
from olq_torch.deep.bonuses import block
from olq_torch.deep.encoding import Inputs, as_tensors
from olq_torch.deep.network import taken
from olq_torch.deep.replay import Experience, Transitions
from olq_torch.deep.target import backup

RESCALE_EVERY = 250  # steps
UNDRAWN = -1


class BootDqnOptions(ReplayOptions):
    preset: Literal["auto", "numbers", "names", "images", "boards", "none"] = "none"
    """The setting that fills in the options you leave open."""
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


class WithPrior(torch.nn.Module):
    """Q_k = f_k + β·p_k, where p_k is never trained."""

    def __init__(self, learned: Ensemble, prior: Ensemble, scale: float) -> None:
        super().__init__()
        self.learned, self.prior, self.scale = learned, prior.requires_grad_(False), scale

    def forward(self, inputs: Inputs) -> Tensor:
        return self.learned(inputs) + self.scale * self.prior(inputs)


class BootDqn(DeepAgent):
    """Bootstrapped DQN with randomized priors."""

    Options = BootDqnOptions
    saved_values = ("_members", "_updates")
    _updates = 0

    def _make_networks(self, make_torso: Any) -> None:
        o = self.options
        sizes = make_torso, self.encoder, o.members, self._actions.size
        learned, prior = (Ensemble(*sizes) for _ in range(2))
        self.network = WithPrior(learned, prior, o.prior_scale)
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self._members: Any = [UNDRAWN]  # which one acts in each lane

    def _scores(self, observations: Any, records: Array, draws: Array, lanes: Array) -> Array:
        members = self._members_of(lanes)
        fresh = (draws[:, 0] * self.options.members).astype(np.int64)
        members[lanes] = np.where(members[lanes] == UNDRAWN, fresh, members[lanes])
        self._members = members.tolist()
        return self._q(self._inputs(records))[np.arange(len(records)), members[lanes]]

    def _visit(self, piece: Experience, truncated: Array) -> None:
        members = self._members_of(piece.lane)
        members[piece.lane[piece.terminated | truncated]] = UNDRAWN
        if not self.per_episode and self.steps % self.options.redraw_every == 0:
            members[:] = UNDRAWN
        self._members = members.tolist()

    def _members_of(self, lanes: Array) -> Array:
        return np.array(self._members + [UNDRAWN] * (lanes.max() + 1 - len(self._members)))

    def _steps_until_due(self) -> int:
        periods = self.options.redraw_every, RESCALE_EVERY
        return min(super()._steps_until_due(), *(n - self.steps % n for n in periods))

    def _train(self, steps: Transitions, pace: float) -> update.Outcome:
        o, device = self.options, self.encoder.device
        rewards = self.scaler(steps.rewards, steps.durations)
        weights = self._bootstrap(steps.rows) * (1 if steps.weights is None else steps.weights)
        steps = as_tensors(steps._replace(rewards=rewards, weights=weights), device)
        with self._own_noise(0), torch.enable_grad():
            with torch.no_grad():
                next_q = self.target(steps.next_inputs) + block(steps.next_masks).T
                targets = backup(steps.rewards, steps.discounts, next_q.amax(1))
            q = update.features_for_training(self.network, steps.inputs, o.train_mode)
            pair, loss = (taken(q, steps.actions), targets), update.find_loss(self.loss)
            outcome = update.descend(self.optimizer, *pair, steps.weights, loss, o.max_grad_norm)
        self._updates += 1
        if self._updates % o.target_updates == 0:
            self.target.load_state_dict(self.network.state_dict())
        return outcome

    def _after_steps(self) -> None:
        if self.steps % RESCALE_EVERY == 0 and self._has_trained_within(self.steps):
            self._fit_reward_scale()

    def _bootstrap(self, rows: Array) -> Array:
        """[K, B] of 0 and 1. Each transition has its own, fixed by its place in the run."""
        o, replay = self.options, self.replay
        if o.mask_probability == 1:
            return np.ones(1, np.float32)
        numbers = replay.added - (replay.added - 1 - rows) % replay.capacity
        streams = [np.random.default_rng([self._torch_seed, n]) for n in numbers.tolist()]
        chances = np.array([stream.random(o.members) for stream in streams]).T
        return (chances < o.mask_probability).astype(np.float32)
