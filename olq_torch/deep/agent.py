"""The deep agent: acting, replay, epochs and saving around the update in `update.py`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from olq_torch.core import limits
from olq_torch.core.errors import DivergenceError, InputError, brief
from olq_torch.core.files import check_format
from olq_torch.core.options import check_seed
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.deep.counts import make_counter
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.network import make_network
from olq_torch.deep.options import DeepOptions
from olq_torch.deep.replay import Replay, Transitions
from olq_torch.deep.trainers import make_trainer
from olq_torch.deep.update import Batch
from olq_torch.envs.rules import finite_reward
from olq_torch.envs.spaces import Space, index_actions, index_states
from olq_torch.envs.task import Task
from olq_torch.mdp.operators import span
from olq_torch.tabular import formulas

FORMAT = 1
DIVERGED = 1e12  # a loss this large, on rewards scaled to about 1
SURVEY = 512  # replayed observations on which V̄'s range and level are judged
_SCALARS = (
    "steps",
    "epoch",
    "per_episode",
    "_epoch_steps",
    "_shift",
    "_unit",
    "_least_unit",
    "_loss",
)


class DeepOLQ:
    """Optimistic Q-learning with H heads on a network. A practical setting, with no proof."""

    Options = DeepOptions

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
    ) -> None:
        self.options = o = DeepOptions.parse(options, "agent")
        self.seed = check_seed(seed)
        device = _usable_device(o.device)
        self._actions = index_actions(action_space)
        self._encoder = Encoder(observation_space)
        network_seed = derive_seed(self.seed, Purpose.NETWORK)
        self._counter = make_counter(o.counter, self._encoder, network_seed)
        self._hash_seed = network_seed
        shape = self._counter.size, self._actions.size
        limits.check_bytes("The counts", 4 * math.prod(shape), limits.TABLE_BYTES)
        self._counts = np.zeros(shape, np.int32)
        self._replay = Replay(o.replay_size, self._encoder)
        self._rng = np.random.default_rng(derive_seed(self.seed, Purpose.AGENT))

        sizes = o.hidden, o.horizon, self._actions.size
        self.network = make_network(o.torso, self._encoder, *sizes, network_seed).to(device)
        self._trainer = make_trainer(self.network, o)
        self._v_target = self._trainer.v_target
        self.steps, self.epoch, self._epoch_steps, self.per_episode = 0, 1, 0, False
        self._shift, self._unit, self._loss = 0.0, 1.0, 0.0
        self._set_least_unit(o.reward_range)
        if o.reset == "hard":  # line 2: V̄ starts at H
            self._v_target.level.fill_(-o.horizon)
            self._reset_heads(o.horizon)

    def prepare(self, task: Task, steps: int) -> None:
        self.per_episode |= task.per_episode
        if self.steps == 0 and task.model:
            self._set_least_unit(self.options.reward_range or task.model.reward_range)
        self._trainer.warm_up(self._batch(self._replay.sample(2, np.random.default_rng(0)), 1.0))

    # Acting

    def act(self, observation: Any, greedy: bool = False) -> Any:
        return self.act_batch([observation], greedy)[0]

    def act_batch(self, observations: Sequence[Any], greedy: bool = False) -> list[Any]:
        q = self._trainer.q(self._inputs(observations))
        if greedy:
            return [self._actions.element(a) for a in q.mean(0).argmax(0).tolist()]
        draws = self._rng.random((len(observations), 1 + self._actions.size))
        heads = (draws[:, 0] * len(q)).astype(np.int64)
        cells = [self._counter.index(observation) for observation in observations]
        scores = q[heads, :, np.arange(len(heads))] + self._novelty(cells)
        best = scores == scores.max(axis=1, keepdims=True)
        return [self._actions.element(a) for a in (best + draws[:, 1:]).argmax(1).tolist()]

    # Learning

    def update(
        self,
        observation: Any,
        action: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        o, step = self.options, self.steps + 1
        reward, a = finite_reward(reward, step), self._actions.index(action)
        stored, next_stored = map(self._encoder.store, (observation, next_observation))
        if not (np.isfinite(stored).all() and np.isfinite(next_stored).all()):
            raise DivergenceError(f"The observation at step {step} holds a NaN or an infinity.")
        cell, next_cell = map(self._counter.index, (observation, next_observation))
        self._replay.add(Transitions(stored, cell, a, reward, next_stored, next_cell, terminated))
        self._counts[cell, a] += 1
        self.steps, self._epoch_steps = step, self._epoch_steps + 1
        if step == o.learning_starts or (terminated and not self.per_episode):
            self.per_episode |= bool(terminated)
            self._fit_reward_scale()
        if step >= o.learning_starts and step % o.train_every == 0:
            self._train(self._replay.sample(o.batch_size, self._rng))
        if self._epoch_steps >= formulas.epoch_length(self.epoch, o.first_epoch, o.epoch_growth):
            self._end_epoch()

    def _batch(self, sample: Transitions, pace: float) -> Batch:
        o = self.options
        n = self._counts[sample.cell, sample.action].astype(np.float32)
        step_sizes = formulas.step_size(n.clip(1), o.C) if o.C else np.full_like(n, o.head_step)
        return Batch(
            inputs=self._encoder.inputs(sample.observation),
            next_inputs=self._encoder.inputs(sample.next_observation),
            taken=(sample.action == np.arange(self._actions.size)[:, None]).astype(np.float32),
            rewards=(sample.reward - self._shift) / self._unit + formulas.bonus(n, o.bonus),
            carry=~sample.terminated * np.float32(o.discount if self.per_episode else 1),
            next_novelty=self._target_novelty(sample.next_cell),
            step_sizes=step_sizes * pace,
        )

    def _train(self, sample: Transitions) -> None:
        o = self.options
        pace = max(1 - self.steps / o.decay_steps, 0.02) if o.decay_steps else 1.0
        for group in self._trainer.optimizer.param_groups if o.decay_steps else ():
            group["lr"] = o.learning_rate * pace
        self._loss = self._trainer.train(self._batch(sample, pace))
        if not self._loss < DIVERGED:
            raise DivergenceError(
                f"The loss diverged at step {self.steps}: it is {self._loss:.3g}. "
                "Try a lower agent.learning_rate."
            )

    @torch.no_grad()
    def _end_epoch(self) -> None:
        o = self.options
        bound = o.span if self.epoch % o.K == 0 else None
        centre = o.reset == "warm" and not self.per_episode
        values = self._v_target.refresh(self.network, *self._survey(self._rng), bound, centre)
        if o.reset == "hard":
            self._reset_heads(float(values.max()))
        else:
            self._fit_reward_scale()
        self.epoch, self._epoch_steps = self.epoch + 1, 0

    @torch.no_grad()
    def _reset_heads(self, top: float) -> None:
        """Line 4: every Q^h becomes max V̄ + H, and every count 0."""
        self.network.weight.zero_()
        self.network.bias.fill_(top + self.options.horizon)
        self._counts[:] = 0

    def _set_least_unit(self, bounds: tuple[float, float] | None) -> None:
        """Sparse rewards have next to no spread, which must not be blown up to look large."""
        self._least_unit = self._unit = min((bounds and bounds[1] - bounds[0]) or 1.0, 1.0)

    def _fit_reward_scale(self) -> None:
        if self.options.reset == "warm":
            mean, spread = self._replay.reward_moments()
            # Per episode, a shift would pay for living longer, so rewards are only scaled.
            self._shift = 0.0 if self.per_episode else mean
            self._unit = max(math.hypot(spread, mean - self._shift), self._least_unit)

    def _survey(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Inputs and novelty of the states that stand for all: a sample of replay."""
        if self.options.reset == "hard" and self._encoder.kind == "index":
            return self._all_states()  # max V̄ is then the paper's
        sample = self._replay.sample(SURVEY, rng)
        inputs, tensor = self._encoder.inputs(sample.next_observation), self._trainer.tensor
        return tensor(inputs), tensor(self._target_novelty(sample.next_cell))

    def _novelty(self, cells: Any) -> np.ndarray:
        """[B, A]."""
        return self.options.novelty / np.square(self._counts[cells] + 1, dtype=np.float32)

    def _target_novelty(self, cells: Any) -> np.ndarray:
        """[A, B]."""
        return np.ascontiguousarray(self._novelty(cells).T) * self.options.novelty_in_targets

    def _inputs(self, observations: Sequence[Any]) -> np.ndarray:
        return self._encoder.inputs(np.array([self._encoder.store(x) for x in observations]))

    # Looking inside

    def _all_states(self) -> tuple[Tensor, Tensor]:
        states = index_states(self._encoder.space)
        observations = [states.element(s) for s in range(states.size)]
        cells = [self._counter.index(observation) for observation in observations]
        tensor = self._trainer.tensor
        return tensor(self._inputs(observations)), tensor(self._target_novelty(cells))

    @property
    def q(self) -> Tensor:
        """[H, S, A] in scaled rewards, as the targets see it. For finite spaces only."""
        inputs, novelty = self._all_states()
        return (self.network(inputs).detach() + novelty).transpose(1, 2)

    @property
    def v_target(self) -> Tensor:
        """V^{H+1}, [S]. For finite spaces only."""
        return self._v_target(*self._all_states())

    @property
    def reward_scale(self) -> tuple[float, float]:
        """(shift, unit): the network learns from (reward − shift) / unit."""
        return self._shift, self._unit

    def policy(self) -> np.ndarray:
        states = index_states(self._encoder.space)
        q = self._trainer.q(self._inputs([states.element(s) for s in range(states.size)]))
        return np.eye(self._actions.size)[q.mean(0).argmax(0)]

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        if self.steps == 0:
            return {}
        rng = np.random.default_rng(self.steps)  # looking must not change what is learned
        inputs, novelty = self._survey(rng)
        choices = self.network(inputs).argmax(1)
        sample = self._replay.sample(SURVEY, rng)
        n = self._counts[sample.cell, sample.action]
        return {
            "epochs": self.epoch,
            "v_span": span(self._v_target(inputs, novelty)) * self._unit,
            "bonus": float(formulas.bonus(n, self.options.bonus).mean()) * self._unit,
            "coverage": np.count_nonzero(self._counts) / self._counts.size,
            "head_disagreement": float((choices != choices[0]).any(0).float().mean()),
            "loss": self._loss,
        }

    # Saving

    def state_dict(self) -> dict[str, Any]:
        used = np.flatnonzero(self._counts)
        return {
            "format": FORMAT,
            "agent": type(self).__name__,
            "scalars": {name.lstrip("_"): getattr(self, name) for name in _SCALARS},
            "rng": self._rng.bit_generator.state,
            "hash_seed": self._hash_seed,
            "counts": torch.from_numpy(np.stack([used, self._counts.ravel()[used]])),
            "replay": self._replay.state_dict(),
            **self._trainer.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "The saved agent")
        shapes = {name: x.shape for name, x in state.get("network", {}).items()}
        if shapes != {name: x.shape for name, x in self.network.state_dict().items()}:
            raise InputError(
                "The saved agent has another network. Use the options it was made with."
            )
        self._trainer.load_state_dict(state)
        for name in _SCALARS:
            setattr(self, name, state["scalars"][name.lstrip("_")])
        self._rng.bit_generator.state = state["rng"]
        self._hash_seed = state["hash_seed"]
        self._counter = make_counter(self.options.counter, self._encoder, self._hash_seed)
        used, counts = state["counts"].numpy()
        self._counts[:] = 0
        self._counts.ravel()[used] = counts
        self._replay.load_state_dict(state["replay"])


def _usable_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"Cannot use the device {brief(name)}: {reason}") from None
