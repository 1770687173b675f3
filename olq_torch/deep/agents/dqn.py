"""`dqn`: deep Q-learning with ε-greedy actions (Mnih and others, 2015), from the same parts.

It is one head with no sweep and no counts, and the frozen copy is its target network. Under the
per-step objective it centres rewards (Naik and others, 2024), in their TD form.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.core.options import Count, Fraction, NonNegative, Probability
from olq_torch.deep.agents import parts
from olq_torch.deep.agents.base import DeepAgent
from olq_torch.deep.agents.options import ReplayOptions
from olq_torch.deep.bonuses import Optimism, block
from olq_torch.deep.network import QNetwork
from olq_torch.deep.replay import Transitions
from olq_torch.deep.target import FrozenValue
from olq_torch.deep.update import Batch, Outcome
from olq_torch.envs.task import Task

UNPLANNED_EXPLORATION = 10_000  # steps, when the run's length is not known
LEAST_EXPLORATION = 1000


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
    compiled: bool = True
    """Use the compiled update wherever it gives the same result as torch."""


class Dqn(DeepAgent):
    """DQN, with reward centring under the per-step objective."""

    Options = DqnOptions
    saved_values = ("average_reward", "_exploration_steps")
    average_reward: float | None = None  # g, in the user's units
    _exploration_steps = UNPLANNED_EXPLORATION

    def _make_networks(self, make_torso: Any) -> None:
        torso = make_torso()
        features = parts.try_torso(torso, self.encoder).shape[1]
        self.network = QNetwork(torso, features, 1, self._actions.size)
        self.network.weight.data.uniform_(-(features**-0.5), features**-0.5)
        self.target = FrozenValue(self.network)

    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        if self.steps == 0:
            self._exploration_steps = max(steps // 5, LEAST_EXPLORATION)

    @property
    def epsilon(self) -> float:
        length = self.options.exploration_steps or self._exploration_steps
        return max(1 - (1 - self.options.epsilon) * self.steps / length, self.options.epsilon)

    def _scores(self, observations: Any, records: Array, draws: Array, lanes: Array) -> Array:
        # Where all scores are 0, breaking the tie picks among the allowed actions evenly.
        return self._q(self._inputs(records))[:, 0] * (draws[:, :1] >= self.epsilon)

    def _batch(self, steps: Transitions, pace: float) -> Batch:
        rewards = steps.rewards
        if not self.per_episode:
            if self.average_reward is None:
                self.average_reward = float((rewards / steps.durations).mean())
            rewards = rewards - (self.average_reward - self.scaler.shift) * steps.durations
        blocked = block(steps.next_masks)
        return Batch(
            inputs=steps.inputs,
            next_inputs=steps.next_inputs,
            actions=steps.actions,
            rewards=self.scaler(rewards, steps.durations),
            carry=steps.discounts,
            optimism=Optimism(novelty=np.zeros_like(blocked), blocked=blocked),
            step_sizes=np.zeros_like(steps.discounts),
            weights=steps.weights,
        )

    def _train(self, steps: Transitions, pace: float) -> Outcome:
        outcome = super()._train(steps, pace)
        if self.average_reward is not None:
            step = self.options.centring_rate * pace * self.scaler.unit
            self.average_reward += step * outcome.mean_error
        return outcome

    def _steps_until_due(self) -> int:
        every = self.options.target_every
        return min(super()._steps_until_due(), every - self.steps % every)

    def _after_steps(self) -> None:
        every = self.options.target_every
        if self.steps % every == 0 and self._has_trained_within(every):
            self.target.network.load_state_dict(self.network.state_dict())
            self._fit_reward_scale()
            self._follow_data()

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        return {"epsilon": self.epsilon}
