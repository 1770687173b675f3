"""`olq-deep`: Algorithm 1 with a network in place of the table, by the pseudocode's line numbers.

Lines 12 to 14 are in `update.py` and `targets.py`, and `base.py` has the loop.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from olq_torch.core.errors import InputError
from olq_torch.deep import parts, resets, update
from olq_torch.deep.base import CALIBRATION, DeepAgent
from olq_torch.deep.counters import FittedCounter
from olq_torch.deep.counts import CellCounts, Counts, read_counts
from olq_torch.deep.encoder import Inputs, tensors_in
from olq_torch.deep.execution import in_plain_torch
from olq_torch.deep.exploration import Bonuses, Optimism, block, repeat_if_stayed
from olq_torch.deep.options import DeepOptions
from olq_torch.deep.replay import Experience, Transitions, same
from olq_torch.deep.targets import Batch, FrozenValue
from olq_torch.envs.spaces import index_states
from olq_torch.tabular import formulas
from olq_torch.tabular.heuristics import LONGEST_OUTLOOK

GREEDY_HEAT = 0.03  # a share of the temperature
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
        self.reset = parts.own_part("reset", o.reset, ["warm", "refit", "hard"]) or o.reset
        self._make_heads(make_torso())
        self.encoder.to(self.device)
        self.counts = parts.make_counts(o, self.encoder, self._actions.size, self._torch_seed)
        self.counts.to(self.device)
        self.finds = torch.zeros((), device=self.device)  # pairs (s, a) whose first visit paid
        self.hope = torch.zeros((), device=self.device)  # `ceiling`, where that has been raised

    def _make_heads(self, torso: nn.Module) -> None:
        o, features = self.options, parts.try_torso(torso, self.encoder)
        self.network = parts.make_network(o, torso, features.shape[1], self._actions)
        self.target = parts.make("target", o.target, FrozenValue, self.network.to(features.device))
        if self.reset == "hard":  # V̄ starts at H
            self.target.level.fill_(-o.horizon)
            resets.restart_heads(self.network, features.new_full((), o.horizon), features)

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
        q = q.gather(0, heads)[0].T
        scores = self.bonuses.for_acting(q, self._counts(inputs, cells), sigma)
        if not o.temperature:
            return scores, False
        # Every other environment is all but greedy, since softer play may never go where that does.
        is_greedy = (envs % 2 == 1)[:, None]
        return torch.where(is_greedy, q / GREEDY_HEAT, scores) / (o.temperature * sigma), True

    # Line 10: count the visit

    def _visit(self, steps: Experience) -> None:
        inputs = self.encoder.inputs(steps.record)
        self.counts.add(inputs, steps.cell, steps.action)
        if self.options.fade and isinstance(self.counts, CellCounts):
            # A pair is new if all its visits are in this vector step. Each then counts for a part.
            pairs = steps.cell * self._actions.size + steps.action
            visits, now = self.counts.table.take(pairs), (pairs == pairs[:, None]).sum(1)
            self.finds.add_(((visits == now) * (steps.reward > self.scaler.shift) / now).sum())

    # Lines 11 to 14: step sizes and bonuses from the counts, then the sweep

    def _gradients(self, steps: Transitions, parameters: list[Tensor]) -> update.Outcome:
        o = self.options
        return update.gradients(
            self.network,
            self.target,
            self._batch(steps),
            parameters,
            sweep=self.sweep,
            loss=self.loss,
            train_mode=o.train_mode,
            max_grad_norm=o.max_grad_norm,
        )

    def _batch(self, steps: Transitions) -> Batch:
        o, bonuses, rewards = (
            self.options,
            self.bonuses,
            self.scaler(steps.rewards, steps.durations),
        )
        n = self._visits(steps) if o.bonus or o.C else None
        step_size = (
            formulas.step_size(n.clamp(min=1), o.C) if n is not None and o.C else o.head_step
        )
        masks = steps.next_masks
        gap_shares: Any = self._gap_share() or None
        if o.consistent and self.per_episode and o.discount < 1:
            stayed = same(tensors_in(steps.inputs), tensors_in(steps.next_inputs))
            masks = repeat_if_stayed(masks, steps.actions, stayed, self._actions.size)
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

    def _train(self, step: int) -> None:
        if step >= 2 * self._recounted and isinstance(
            getattr(self.counts, "counter", None), FittedCounter
        ):
            self._recount()
        super()._train(step)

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
        o, is_hard = self.options, self.reset == "hard"
        if is_hard and self.encoder.is_index:  # max V̄ is then the paper's
            inputs, optimism = self._all_states()
        else:
            inputs, optimism = self._next_states(
                self.replay.read(self.replay.uniform_rows(CALIBRATION, self._rng))
            )
        self.network.calibrate(inputs)
        span = o.span if self.epoch % o.K == 0 else None
        centre = not (is_hard or self.per_episode)
        values = self.target.refresh(self.network, inputs, optimism, span, centre)
        if o.cap_values and self.per_episode and not is_hard:
            self.target.cap(self.scaler.best, o.discount)
        self._rescale_rewards()
        self._calibrate()
        self._renew_hope()
        if is_hard:
            resets.restart_heads(self.network, values.max(), self.network.torso(inputs))
            self.counts.reset()
        elif self.reset != "warm":
            batch = self._batch(self._read(*self.replay.draw(o.refit_size, self._rng)))
            if self.reset == "refit":
                resets.refit_heads(self.network, self.target, batch, self.loss)
            else:
                self.reset(self.network, self.target, batch)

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
        return read_counts(self.counts, inputs, cells, self._actions.size)

    def _visits(self, steps: Transitions) -> Tensor:
        """n(s, a), [B]."""
        return self._counts(steps.inputs, steps.cells).gather(1, steps.actions[:, None])[:, 0]

    def _optimism(self, bonuses: Bonuses, inputs: Inputs, cells: Tensor, masks: Any) -> Optimism:
        has_novelty = bonuses.novelty  # else counts would change nothing, and take time to read
        optimism = (
            bonuses.for_targets(self._counts(inputs, cells), masks)
            if has_novelty
            else Optimism(block(masks))
        )
        return (
            optimism._replace(rebased=block(masks))
            if self.network.learns_best_allowed
            else optimism
        )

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
        unit, is_first = self.scaler.unit.clone(), not self._scaled_at
        if self.reset == "hard":  # as in the paper, the scale is fixed
            self._note_rewards()
            return
        super()._rescale_rewards()
        factor = (unit / self.scaler.unit).float()
        if not is_first and self.network.change_unit(factor):  # values keep their meaning
            self.target.network.change_unit(factor)
            self.target.ceiling.mul_(factor)
            self.target.level.mul_(factor)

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
        """Fit the cells to the data, and count replay anew. It is due when the run has doubled."""
        replay, self._recounted = self.replay, self.steps
        self.counts.counter.fit(replay.records(replay.uniform_rows(4 * CALIBRATION, self._rng)))
        replay.relabel(replay.cell, self.counts.cells)
        rows = replay.newest_rows(self.steps - self._epoch_start * (self.reset == "hard"))
        self.counts.reset()
        self.counts.table.index_put_(
            replay.pairs(rows), replay.is_step.take(rows).int(), accumulate=True
        )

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
        measures = {
            "epochs": self.epoch,
            "v_span": float(values.max() - values.min()) * self.reward_scale[1],
            "bonus": float(self._own_histograms(seen)["bonus"].mean()),
        }
        if isinstance(self.counts, CellCounts):
            measures["coverage"] = (
                int(self.counts.table.count_nonzero()) / self.counts.table.numel()
            )
        return measures

    def _own_histograms(self, seen: Transitions) -> dict[str, Tensor]:
        return {"bonus": self.bonuses.for_reward(self._visits(seen)) * self.reward_scale[1]}
