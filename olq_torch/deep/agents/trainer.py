"""An agent whose network is linear heads on a torso, trained in torch or on the fast path."""

from typing import Any

import torch
from numpy import ndarray as Array

from olq_torch.deep import update
from olq_torch.deep.agents import parts as building
from olq_torch.deep.agents.base import ReplayAgent
from olq_torch.deep.bonuses import Optimism
from olq_torch.deep.compiled import twin as fast
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.replay import Replay, Transitions
from olq_torch.deep.update import Batch, Outcome
from olq_torch.envs.task import Task


class HeadsAgent(ReplayAgent):
    """A subclass has a `sweep`, and turns transitions into a `Batch`, as tensors or as arrays."""

    sweep: Any = staticmethod(update.backward_sweep)
    _fast: fast.FastPath | None = None

    def _batch(self, steps: Transitions, pace: float = 1.0) -> Batch:
        raise NotImplementedError

    def _batch_of_arrays(self, rows: Array, pace: float) -> Batch:
        return self._batch(self.replay.gather(rows, self.encoder.arrays), pace)

    def _train(self, pace: float) -> Outcome:
        o, compiled = self.options, self._compiled_update()
        if compiled:
            rows, _ = self.replay.draw(o.batch_size, self._rng)
            batch = self._batch_of_arrays(rows, pace)
            settings = self.sweep is update.backward_sweep, o.train_mode, o.max_grad_norm
            if not (o.train_mode or compiled.is_random):
                return compiled.train(batch, *settings)
            with self._own_noise():
                return compiled.train(batch, *settings)
        with self._own_noise(), torch.enable_grad():
            steps = self.replay.sample(o.batch_size, self._rng)
            outcome = update.train_step(
                self.network,
                self.target,
                self.optimizer,
                self._batch(steps, pace),
                sweep=self.sweep,
                loss=self.loss,
                train_mode=o.train_mode,
                max_grad_norm=o.max_grad_norm,
            )
            self.replay.feedback(steps.rows, outcome.errors)
            self._learn_from(steps)
        return outcome._replace(errors=None)

    def _learn_from(self, steps: Transitions) -> None:
        """Called after an update in torch, with its transitions."""

    def _q(self, records: Array) -> Array:
        compiled = self._compiled_network(acting=True)
        return compiled.q(self.encoder.arrays(records)) if compiled else super()._q(records)

    def _frozen_value(self, records: Array, optimism: Optimism) -> Array:
        """V̄ in NumPy."""
        if compiled := self._compiled_network():
            return compiled.frozen_value(self.encoder.arrays(records), optimism)
        novelty, blocked = (torch.from_numpy(x).to(self.encoder.device) for x in optimism[:2])
        on_device = optimism._replace(novelty=novelty, blocked=blocked)
        with torch.no_grad():
            return self.target(self.encoder.inputs(records), on_device).cpu().numpy()

    @property
    def uses_compiled_update(self) -> bool:
        """Whether the next update takes the fast path. Any part that it lacks turns it off."""
        return self._compiled_update() is not None

    def _compiled_network(self, acting: bool = False) -> fast.FastPath | None:
        if not (self.options.compiled and fast.is_stock(self.encoder, Encoder)):
            return None
        parts = self.network, self.target, self.optimizer
        if not (self._fast and self._fast.is_current(*parts, acting)):
            self._fast = fast.FastPath(*parts, sample=self.encoder.arrays(self.encoder.blank(1)))
        return self._fast if self._fast.applies else None

    def _compiled_update(self) -> fast.FastPath | None:
        has_stock_parts = (
            update.find_loss(self.loss) is update.SQUARED_ERROR
            and self.sweep in (update.backward_sweep, update.joint_sweep)
            and fast.is_stock(self.replay, Replay)
        )
        return self._compiled_network() if has_stock_parts else None

    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        is_new = self._fast is None
        if self.uses_compiled_update and is_new:  # compile now, and off the clock
            inputs = self.encoder.arrays(self.encoder.blank(2))
            with building.seeded(0):
                fast.warm_up(self.network, self.target, inputs)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fast": None}  # its views would not follow a copy's tensors
