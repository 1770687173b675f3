"""`olq-deep`: Algorithm 1 with a network in place of the table, by the pseudocode's line numbers.

Lines 12 to 14 are in `update.py` and `targets.py`, and `loop.py` has the loop.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.deep import parts, update
from olq_torch.deep.actions import as_rows, pick
from olq_torch.deep.base import CALIBRATION, DeepAgent
from olq_torch.deep.counters import FittedCounter
from olq_torch.deep.counts import CellCounts, Counts, read_counts
from olq_torch.deep.encoder import Inputs
from olq_torch.deep.execution import in_plain_torch
from olq_torch.deep.exploration import Bonuses, Optimism, block, repeat_if_stayed
from olq_torch.deep.options import DeepOptions, DeepPaperOptions
from olq_torch.deep.replay import Experience, Transitions, same
from olq_torch.deep.targets import Batch, FrozenValue, td_targets
from olq_torch.envs.spaces import index_states
from olq_torch.envs.tensors import flatten
from olq_torch.tabular import formulas
from olq_torch.tabular.heuristics import LONGEST_OUTLOOK

GAIN_RATE = 0.05  # the share of the way to an update's estimate that the gain goes
MOST_CALIBRATIONS = 512  # in a run per step, beyond its first few
SWEEPS = {"backward": update.backward_sweep, "joint": update.joint_sweep}


class DeepOLQ(DeepAgent):
    """Optimistic Q-learning with H heads on a network. A practical setting, with no proof."""

    Options = DeepOptions
    saved_parts = ("counts", "sweep", "reset", "finds", "hope", "_recounted")
    _recounted = 0  # the step at which the cells were last fitted

    # Line 2

    def _make_networks(self, make_torso: Callable[[], nn.Module]) -> None:
        o = self.options
        self.sweep = parts.own_part("update", o.update, list(SWEEPS)) or SWEEPS[o.update]
        self.reset = parts.own_part("reset", o.reset, ["warm", "hard"]) or o.reset
        self._make_heads(make_torso())
        self.encoder.to(self.device)
        self.counts = parts.make_counts(o, self.encoder, self.actions.width, self._torch_seed)
        self.counts.to(self.device)
        self.finds = torch.zeros((), device=self.device)  # pairs (s, a) whose first visit paid
        self.hope = torch.zeros((), device=self.device)  # `ceiling`, where that has been raised

    def _make_heads(self, torso: nn.Module) -> None:
        o, features = self.options, parts.try_torso(torso, self.encoder)
        self.network = parts.make_network(o, torso, features.shape[1], self.actions)
        self.target = parts.make("target", o.target, FrozenValue, self.network.to(features.device))
        if self.reset == "hard":  # V̄ starts at H
            self.target.level.fill_(-o.horizon)
            self.network.restart(features.new_full((), 2 * o.horizon), features)

    def _settle(self, options: Any) -> None:
        """The heads depend on the objective. The torso and the optimiser stay the same objects."""
        heads, groups = self.options.network, self.optimizer.param_groups
        if options.network != heads and parts.has_been_changed(self.network, self.optimizer):
            raise InputError(
                "The objective calls for other heads than those that you have changed. Give "
                f"make_agent objective={options.objective!r}, or network={heads!r} to keep them."
            )
        super()._settle(options)
        if options.network != heads:
            self._make_heads(self.network.torso)
            for part in (self.network, self.target):
                part.to(self.device).eval()
            groups[0]["params"] = list(self.network.parameters())

    # Line 8: act on a head picked at random

    def _before_acting(self) -> None:
        if self.options.multi_step > 1:  # novelty then decays
            self._set_schedule(self.steps)

    def _scores(
        self, inputs: Inputs, cells: Any, draws: Tensor, envs: Tensor
    ) -> tuple[Tensor, bool]:
        o, features = self.options, self.network.torso(inputs)
        q, sigma = self.network.heads(features), self.network.acting_sigma(features)
        heads = (draws * len(q)).long().expand(1, q.shape[1], -1)
        q = q.gather(0, heads)[0]
        scores = self.bonuses.for_acting(q, self._counts(inputs, cells).T, sigma)
        return (scores / (o.temperature * sigma), True) if o.temperature else (scores, False)

    # Line 10: count the visit

    def _visit(self, steps: Experience) -> None:
        inputs = self.encoder.inputs(steps.record)
        self.counts.add(inputs, steps.cell, steps.action)
        if self.options.fade and isinstance(self.counts, CellCounts):
            # A pair is new if all its visits are in this vector step. Each then counts for a part.
            pairs = steps.cell * self.actions.width + as_rows(steps.action)[:, 0]
            visits, now = self.counts.table.take(pairs), (pairs == pairs[:, None]).sum(1)
            self.finds.add_(((visits == now) * (steps.reward > self.scaler.shift) / now).sum())

    # Lines 11 to 14: step sizes and bonuses from the counts, then the sweep

    def _gradients(self, steps: Transitions, parameters: list[Tensor]) -> update.Outcome:
        o = self.options
        outcome = update.gradients(
            self.network,
            self.target,
            self._batch(steps),
            parameters,
            sweep=self.sweep,
            loss=self.loss,
            train_mode=o.train_mode,
            max_grad_norm=o.max_grad_norm,
            with_drift=not self.per_episode,
        )
        if outcome.drift is not None:
            gain = self._gain_taken_off + outcome.drift * self.scaler.unit / self.scaler.time_unit
            rate = GAIN_RATE * self.schedule.lr_scale.to(gain.dtype)
            self._gain.copy_(self._gain_so_far().lerp(gain, rate))
        return outcome

    @property
    def _gain_taken_off(self) -> Tensor:
        """The heads count steps. They go by time only once the gain is off the rewards."""
        return self._gain_so_far() if self.replay.is_timed else self.scaler.shift

    def _batch(self, steps: Transitions) -> Batch:
        o, bonuses = self.options, self.bonuses
        rewards = self.scaler(steps.rewards, steps.durations, self._gain_taken_off)
        n = self._visits(steps) if o.bonus or o.C else None
        step_size = o.head_step if n is None or not o.C else formulas.step_size(n.clamp(min=1), o.C)
        masks = steps.next_masks
        gap_shares: Any = self._gap_share() or None
        if o.consistent and self.per_episode and o.discount < 1:
            stayed = same(flatten(steps.inputs), flatten(steps.next_inputs))
            masks = repeat_if_stayed(masks, steps.actions, stayed, self.actions.width)
            gap_shares = gap_shares and gap_shares * ~stayed  # with both, its value would run away
        return Batch(
            inputs=steps.inputs,
            next_inputs=steps.next_inputs,
            actions=steps.actions,
            rewards=rewards + bonuses.for_reward(n) if n is not None and o.bonus else rewards,
            discounts=steps.discounts,
            optimism=self._optimism(bonuses, steps.next_inputs, steps.next_cells, masks),
            step_sizes=step_size * self.schedule.lr_scale,
            weights=steps.weights,
            gap_shares=gap_shares,
            masks=steps.masks,
            targets=self.targets,
        )

    def _before_update(self, step: int) -> None:
        super()._before_update(step)
        is_due = step + self.schedule.origin >= 2 * self._recounted
        if is_due and isinstance(getattr(self.counts, "counter", None), FittedCounter):
            self._recount()

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._recount()

    def _after_update(self, rows: Tensor, errors: Tensor) -> None:
        super()._after_update(rows, errors)
        if type(self.counts).learn is not Counts.learn:
            steps = self.replay.read(rows)
            with torch.enable_grad():
                self.counts.learn(steps.inputs, steps.actions)

    # Lines 17 to 21, then 4: freeze V̄, project it, and reset

    @property
    def _epoch_length(self) -> int:
        return formulas.epoch_length(
            self.epoch, self.options.first_epoch, self.options.epoch_growth
        )

    def _end_epoch(self) -> None:
        o, rows = self.options, self.replay.uniform_rows(CALIBRATION, self._rng)
        # A long run has thousands of short epochs, and the scales need not follow at each.
        interval = min(self.schedule.length // MOST_CALIBRATIONS, self.steps // 16)
        epochs = 1 if self.per_episode else interval // self._epoch_length + 1
        if calibrates := self.epoch % epochs == 0:
            self.network.calibrate(self.encoder.inputs(self.replay.records(rows, "next_frame")))
        # On a CPU the time saved would not repay a fourth graph.
        size = 0 if self.device.type == "cpu" or self.reset == "hard" else self._num_envs
        freeze = DeepOLQ._freeze if self.epoch % o.K else DeepOLQ._freeze_and_project
        (top,) = self._call(size, freeze, rows)
        if calibrates:
            self._rescale_rewards()
            self._calibrate()
            self._renew_hope()
        if self.reset == "hard":
            features = self.network.torso(self.encoder.inputs(self.replay.records(rows)))
            self.network.restart(top + o.horizon, features)
            self.counts.reset()
        elif self.reset != "warm":
            steps = self._read(*self.replay.draw(o.batch_size, self._rng), o.multi_step)
            self.reset(self.network, self.target, self._batch(steps))

    def _freeze(self, rows: Tensor, span: float | None = None) -> list[Tensor]:
        """Renew V̄, and give its largest value on these rows of replay."""
        o, is_hard = self.options, self.reset == "hard"
        has_all = is_hard and self.encoder.is_index  # max V̄ is then the paper's
        states = self._all_states() if has_all else self._next_states(self.replay.read(rows))
        self.target.floor.fill_(-torch.inf)
        if is_capped := o.cap_values and self.per_episode and not is_hard and o.discount < 1:
            # The floor comes first, or the projection would pull all of V̄ down to one bad guess.
            least, most = self.scaler.bounds / (1 - o.discount)
            self.target.floor.copy_(least)
        values = self.target.refresh(self.network, *states, span, not (is_hard or self.per_episode))
        if is_capped:
            self.target.ceiling.clamp_(max=most)
        return [values.max()]

    def _freeze_and_project(self, rows: Tensor) -> list[Tensor]:
        return self._freeze(rows, self.options.span)

    # What those lines read

    @property
    def bonuses(self) -> Bonuses:
        o, ceiling = self.options, None
        if o.ceiling is not None and self.per_episode and self.reset != "hard":
            ceiling = torch.where(self.hope > 0, self.hope, o.ceiling)
        return Bonuses(
            bonus=o.bonus,
            novelty=o.novelty,
            acting_bonus=o.acting_bonus,
            ceiling=ceiling,
            # Rewards that are found all over need no search, and Q then knows better than counts.
            trust=1 / (1 + self.finds / o.fade) if o.fade else 1.0,
            # Targets of several steps include the exploring in them, so that has to end in time.
            decay=self.schedule.lr_scale if o.multi_step > 1 else 1.0,
        )

    def _counts(self, inputs: Inputs, cells: Tensor) -> Tensor:
        """n(s, ·), [B, A]."""
        return read_counts(self.counts, inputs, cells, self.actions.width)

    def _visits(self, steps: Transitions) -> Tensor:
        """n(s, a), [B]. By entry it is that of the rarest entry."""
        return self._counts(steps.inputs, steps.cells).gather(1, as_rows(steps.actions)).amin(1)

    def _optimism(self, bonuses: Bonuses, inputs: Inputs, cells: Tensor, masks: Any) -> Optimism:
        if bonuses.novelty:
            optimism = bonuses.for_targets(self._counts(inputs, cells), masks)
        else:
            optimism = Optimism(block(masks), only_best=self.targets is td_targets)
        is_rebased = self.network.learns_best_allowed
        return optimism._replace(rebased=block(masks)) if is_rebased else optimism

    def _next_states(self, steps: Transitions) -> tuple[Inputs, Optimism]:
        """The arguments of V̄."""
        inputs = steps.next_inputs
        return inputs, self._optimism(self.bonuses, inputs, steps.next_cells, steps.next_masks)

    def _all_states(self) -> tuple[Inputs, Optimism]:
        states, (records, masks) = index_states(self.observation_space), self.masks.all_states()
        cells = self._cells(records, self._host_cells(map(states.element, range(states.size))))
        inputs = self.encoder.inputs(records)
        return inputs, self._optimism(self.bonuses, inputs, cells, masks)

    def _discount(self) -> float:
        o = self.options
        if self.per_episode:
            return o.discount
        if o.discount_horizon is None:
            return 1.0
        return self.schedule.growing_discount(self.steps, o.decay_steps, o.discount_horizon)

    def _gap_share(self) -> float:
        # The export undoes the widening from the best action, which might be a missing one.
        return 0.0 if self.masks.in_use else self.options.widen_gaps

    def _rescale_rewards(self) -> None:
        if self.reset == "hard":  # as in the paper, the scale is fixed
            self._note_rewards()
        else:
            super()._rescale_rewards()

    @property
    def learns_durations(self) -> bool:  # type: ignore[override]
        """After a hard reset the heads' drift is optimism, and says nothing of the gain."""
        return self.reset != "hard"

    def _renew_hope(self) -> None:
        """Where ordinary steps pay, values outgrow `ceiling`, and nothing untried looks good."""
        o = self.options
        if self.per_episode and o.ceiling is not None and o.hope_factor and not o.fade:
            reward, ends, steps = (
                self.replay.column(x).sum() for x in ("reward", "terminated", "is_step")
            )
            outlook = 1 / (1 - o.discount * (1 - ends / steps)).clamp(min=1 / LONGEST_OUTLOOK)
            mean = reward / steps * outlook / self.scaler.unit  # the return so far
            pays = mean > 1.001 * max(o.ceiling, 1)  # never, if only the end pays
            self.hope.copy_(pays * (o.hope_factor * mean).clamp(min=o.ceiling))

    def _recount(self) -> None:
        """Count replay anew, with any cells fitted to it. That is due when the run has doubled."""
        replay, counts, self._recounted = self.replay, self.counts, self.steps
        counts.reset()
        if not isinstance(counts, CellCounts):
            return
        if isinstance(counts.counter, FittedCounter):
            counts.counter.fit(replay.records(replay.uniform_rows(4 * CALIBRATION, self._rng)))
            replay.relabel(replay.cell, counts.cells)
        rows = replay.newest_rows(self.steps - self._epoch_start * (self.reset == "hard"))
        counts.count(*replay.pairs(rows), replay.is_step.take(rows).int())

    # Looking inside

    @property
    @in_plain_torch
    def q(self) -> Tensor:
        """[H, S, A] in scaled rewards, as the targets see it. For finite spaces only."""
        inputs, optimism = self._all_states()
        return optimism(self.network(inputs)).transpose(1, 2)

    @property
    @in_plain_torch
    def v_target(self) -> Tensor:
        """V^{H+1}, [S]. For finite spaces only."""
        return self.target(*self._all_states())

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        values = self.target(*self._next_states(seen))
        span = float(values.max() - values.min()) * self.reward_scale[1]
        measures = {"epochs": self.epoch, "v_span": span}
        measures |= {k: float(x.mean()) for k, x in self._own_histograms(seen).items()}
        if isinstance(self.counts, CellCounts):
            table = self.counts.table
            measures["coverage"] = int(table.count_nonzero()) / table.numel()
        return measures

    def _own_histograms(self, seen: Transitions) -> dict[str, Tensor]:
        """All that the counts add to the actions taken, in the targets and in acting."""
        o, bonuses, features = self.options, self.bonuses, self.network.torso(seen.inputs)
        if not (o.bonus or o.novelty or o.acting_bonus):
            return {}
        q, n = pick(self.network.heads(features), seen.actions).mean(0), self._visits(seen)
        in_acting = bonuses.for_acting(q, n, self.network.acting_sigma(features)) - q
        return {"bonus": (in_acting + bonuses.for_reward(n)) * self.reward_scale[1]}


class DeepPaperOLQ(DeepOLQ):
    """The paper's recipe on a network: separate heads, its step size and bonus, and hard resets."""

    Options = DeepPaperOptions
