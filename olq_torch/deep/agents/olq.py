"""`olq-deep`: Algorithm 1 with a network in place of the table, by the pseudocode's line numbers.

Lines 12 to 14 are in `update.py` and `target.py`. `deep/plain_loop.py` is all of it as one loop.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from olq_torch.deep import resets, update
from olq_torch.deep.advantage import SharedAdvantage
from olq_torch.deep.agents import parts, presets, signals, timing
from olq_torch.deep.agents.base import SURVEY, DeepAgent
from olq_torch.deep.agents.draws import random_heads
from olq_torch.deep.agents.options import DeepOptions
from olq_torch.deep.agents.torch_settings import in_plain_torch
from olq_torch.deep.bonuses import Bonuses, Optimism, block, repeat_if_stayed
from olq_torch.deep.counts import CellCounts, Counts, read_counts
from olq_torch.deep.encoding import as_arrays, as_tensors
from olq_torch.deep.encoding.torsos import within_reach
from olq_torch.deep.network import has_plain_heads
from olq_torch.deep.replay import Experience, Transitions
from olq_torch.deep.storage import quantities
from olq_torch.deep.target import FrozenValue
from olq_torch.envs.masks import allowed_by
from olq_torch.envs.spaces import index_states
from olq_torch.tabular import formulas
from olq_torch.tabular.heuristics import outlook

RETURN_COLUMNS = ("reward", "length", "terminated")
MOST_NOISE = 2.0  # in typical σ: the most that exploring goes by
GREEDY_HEAT = 0.03  # a share of the temperature
NEAREST = 1 / 3  # the share of `reach` to which a number beyond it may be brought back
KNOWN_MASKS = 0.9  # the share of a batch whose masks replay must know, for gaps to go by them
SWEEPS = {"backward": update.backward_sweep, "joint": update.joint_sweep}


class DeepOLQ(DeepAgent):
    """Optimistic Q-learning with H heads on a network. A practical setting, with no proof."""

    Options = DeepOptions
    saved_parts = (*DeepAgent.saved_parts, "counts", "sweep", "reset")
    saved_values = ("epoch", "_epoch_steps", "_finds", "_recounted", "_hope", "has_quantities")
    epoch, _epoch_steps, _finds = 1, 0, 0
    _recounted = 0  # the step at which the cells were last fitted
    _hope = 0.0  # the return that an untried action may have, once `ceiling` is too little
    has_quantities: bool | None = None  # whether the actions are amounts, once that is judged

    def _make_networks(self, make_torso: Any) -> None:
        o = self.options
        self.sweep = parts.own_part("update", o.update, list(SWEEPS)) or SWEEPS[o.update]
        self.reset = parts.own_part("reset", o.reset, ["warm", "refit", "hard"]) or o.reset
        self._make_heads(make_torso())
        self.counts = parts.make_counts(o, self.encoder, self._actions.size, self._torch_seed)

    def _make_heads(self, torso: nn.Module) -> None:
        o, features = self.options, parts.try_torso(torso, self.encoder)
        self.network = parts.make_network(o, torso, features.shape[1], self._actions)
        self.target = parts.make("target", o.target, FrozenValue, self.network.to(features.device))
        if self.reset == "hard":  # line 2: V̄ starts at H
            self.target.level.fill_(-o.horizon)
            resets.restart_heads(self.network, o.horizon, features)

    def _fit_to_run(self, steps: int) -> None:
        """The objective may call for other heads. Those that the user has worked on stay."""
        if not parts.has_untouched_heads(self.network, self.target, self.optimizer):
            self.options = presets.with_same_heads(self.options)
        heads = self.options.network
        super()._fit_to_run(steps)
        if self.options.network != heads:
            self._make_heads(self.network.torso)
            for part in (self.network, self.target):
                part.to(self.encoder.device).eval()
            self.optimizer.param_groups[0]["params"] = list(self.network.parameters())

    # Algorithm 1

    def _scores(self, observations: Any, records: Array, draws: Array, lanes: Array) -> Array:
        inputs = self._inputs(records)
        q, spread = self._trainer.q_and_noise(self._parts, self._familiar(inputs, draws))
        noise: Any = 1.0
        if spread is not None:  # beyond the data σ can be huge, and play would turn random
            noise = np.minimum(spread, MOST_NOISE * self.network.noise_size.item())[:, None]
        counts = self._counts(inputs, self._cells(observations, records))
        q, temperature = random_heads(q, draws), self.options.temperature
        scores = self.bonuses.for_acting(q, counts, noise)  # line 8
        if not temperature:
            return scores
        # Every other lane is all but greedy. Softer play never goes where greedy play ends up.
        is_greedy = (lanes % 2 == 1)[:, None]
        return np.where(is_greedy, q / GREEDY_HEAT, scores) / (temperature * noise)

    def _visit(self, piece: Experience, truncated: Array) -> None:
        """Line 10."""
        self._epoch_steps += len(piece.cell)
        has_table = isinstance(self.counts, CellCounts)
        if self._counts_add_singly:  # so there is one step
            is_first = has_table and self.counts.table[piece.cell, piece.action] == 0
            step = self._inputs(piece.record), piece.cell, piece.action
            with self._own_noise(1):
                self.counts.add(*as_tensors(step, self.encoder.device))
        else:
            is_first = self.counts.visit(piece.cell, piece.action) if has_table else False
        if np.count_nonzero(is_first):
            self._finds += int(np.count_nonzero(is_first & (piece.reward > self.scaler.shift)))

    def _batch(self, steps: Transitions, pace: float) -> update.Batch:
        """All that line 13 needs. Both the torch update and its twin learn from this."""
        o, bonuses = self.options, self.bonuses
        n = self._counts(steps.inputs, steps.cells)[np.arange(len(steps.rows)), steps.actions]
        step_sizes = formulas.step_size(n.clip(1), o.C) if o.C else np.full_like(n, o.head_step)
        masks = steps.next_masks
        gap_shares = np.full_like(n, self._gap_share) if self._gap_share else None
        if o.consistent and self.per_episode and o.discount < 1:
            masks = repeat_if_stayed(masks, steps.actions, steps.stayed)
            if gap_shares is not None:  # with both, such an action's value would run away
                gap_shares[steps.stayed] = 0
        optimism = self._optimism(bonuses, steps.next_inputs, steps.next_cells, masks)
        if (blocked := self._blocked(steps)) is not None:  # so V is the best allowed action's value
            optimism = Optimism(optimism.novelty * masks, np.zeros_like(blocked), optimism.ceiling)
        return update.Batch(
            inputs=steps.inputs,
            next_inputs=steps.next_inputs,
            actions=steps.actions,
            rewards=self.scaler(steps.rewards, steps.durations) + bonuses.for_reward(n),
            carry=steps.discounts,
            optimism=optimism,
            step_sizes=step_sizes * pace,
            weights=steps.weights,
            gap_shares=gap_shares,
            blocked=blocked,
        )

    def _train(self, steps: Transitions, pace: float) -> update.Outcome:
        outcome = super()._train(steps, pace)  # lines 12 to 14
        if parts.overrides(self.counts, Counts, "learn"):
            with self._own_noise(7), torch.enable_grad():
                self.counts.learn(*as_tensors((steps.inputs, steps.actions), self.encoder.device))
        if (strength := self.options.smooth_actions) and has_plain_heads(self.network):
            if self.has_quantities is None:
                self.has_quantities = quantities.judge(self.replay)
            if self.has_quantities:
                quantities.smooth_heads(self.network, strength * pace)
        return outcome

    def _after_steps(self) -> None:
        while self._epoch_steps >= (length := self._epoch_length):  # line 19
            if self._has_trained_within(self._epoch_steps) and len(self.replay):
                with self._own_noise(3), torch.no_grad():
                    self._end_epoch()
            left_over = self._epoch_steps - length if self._idle_steps >= 0 else 0
            self.epoch, self._epoch_steps = self.epoch + 1, left_over  # line 3

    def _end_epoch(self) -> None:
        o, is_hard = self.options, self.reset == "hard"
        if is_hard and self.encoder.is_index:  # max V̄ is then the paper's
            inputs, optimism = self._all_states()
        else:
            inputs, optimism = self._next_states(self._survey())
        if isinstance(self.network, SharedAdvantage):
            self.network.resize(self.network.torso(inputs))
        span = o.span if self.epoch % o.K == 0 else None  # lines 17 and 21
        centre = not (is_hard or self.per_episode)
        values = self.target.refresh(self.network, inputs, optimism, span, centre)
        if o.cap_values and self.per_episode and not is_hard:
            self.target.cap(self.scaler.best, o.discount)
        self._fit_reward_scale()
        self._follow_data()
        self._renew_hope()
        if is_hard:  # line 4
            resets.restart_heads(self.network, float(values.max()), self.network.torso(inputs))
            self.counts.reset()
        elif self.reset != "warm":
            batch = as_tensors(self._batch(self._sample(o.refit_size), 1.0), self.encoder.device)
            if self.reset == "refit":
                resets.refit_heads(self.network, self.target, batch, self.loss)
            else:
                self.reset(self.network, self.target, batch)

    def _renew_hope(self) -> None:
        """Where ordinary steps pay, values outgrow `ceiling`, and nothing untried looks good."""
        o, self._hope = self.options, 0.0
        if self.per_episode and o.ceiling is not None and o.hope_factor and not o.fade:
            reward, steps, ends = (self.replay.column(x).sum() for x in RETURN_COLUMNS)
            mean = float(reward / steps * outlook(steps, ends, o.discount) / self.scaler.unit)
            if mean > 1.001 * max(o.ceiling, 1):  # which it never is if only the end pays
                self._hope = max(o.hope_factor * mean, o.ceiling)

    # What those lines read

    @property
    def bonuses(self) -> Bonuses:
        o = self.options
        ceiling = o.ceiling if self.per_episode and self.reset != "hard" else None
        return Bonuses(
            bonus=o.bonus,
            # Targets of several steps include the exploring in them, so that has to end in time.
            novelty=o.novelty * (self._pace if o.multi_step > 1 else 1),
            novelty_in_targets=o.novelty_in_targets,
            ceiling=ceiling if ceiling is None else self._hope or ceiling,
            fade=o.fade,
            acting_bonus=o.acting_bonus,
            finds=self._finds,
        )

    def _familiar(self, inputs: Any, draws: Array) -> Any:
        """Far out, the network may be sure of an action that leads further, and try no other.

        So play there is as it would be at a random point on the way back.
        """
        if (reach := self.options.reach) is None:
            return inputs
        radii = (NEAREST * reach / (1 - draws[:, :1])).astype(np.float32)
        return within_reach(self.network.torso, as_arrays(inputs), reach, radii)

    def _cells(self, observations: Any, records: Array) -> Array:
        return np.asarray(self.counts.cells(observations, records), np.int64)

    def _counts(self, inputs: Any, cells: Array) -> Array:
        """n(s, ·), [B, A]."""
        if parts.is_stock(self.counts, CellCounts):
            return self.counts.read(cells)
        with self._own_noise(2):
            inputs, on_device = as_tensors((inputs, cells), self.encoder.device)
            return read_counts(self.counts, inputs, on_device, self._actions.size)

    def _blocked(self, steps: Transitions) -> Array | None:
        """Behind a missing action every step would have a gap, which would soak up V's errors."""
        if not (self._masks.any_missing and isinstance(self.network, SharedAdvantage)):
            return None
        masks = self.replay.masks(steps.rows)
        return block(allowed_by(masks)) if masks.any(axis=1).mean() >= KNOWN_MASKS else None

    @property
    def _counts_add_singly(self) -> bool:
        base = CellCounts if isinstance(self.counts, CellCounts) else Counts
        return parts.overrides(self.counts, base, "add")

    @property
    def _discount(self) -> float:
        o = self.options
        if self.per_episode:
            return o.discount
        return (
            timing.fading_discount(o.foresight, self.steps, self._last_step) if o.foresight else 1.0
        )

    @property
    def _gap_share(self) -> float:
        # Replay knows the mask of the next state only, and the best action might be a missing one.
        return 0.0 if self._masks.any_missing else self.options.widen_gaps

    @property
    def _epoch_length(self) -> int:
        o = self.options
        length = formulas.epoch_length(self.epoch, o.first_epoch, o.epoch_growth)
        return max(length * timing.interval(o, self.steps) // o.train_every, 1)  # as many updates

    @property
    def _idle_steps(self) -> int:
        """Until learning starts, epochs are only counted, so they need not cut a round short."""
        o = self.options
        return o.learning_starts - 1 - self.steps if o.ramp_updates is None else -1

    def _steps_until_due(self) -> int:
        most = max(self._epoch_length - self._epoch_steps, self._idle_steps, 1)
        return 1 if self._counts_add_singly else min(super()._steps_until_due(), most)

    def _fit_reward_scale(self) -> None:
        if self.reset == "hard":  # as in the paper, the scale is fixed
            self.scaler.is_stale = False
            return
        unit = self.scaler.unit
        super()._fit_reward_scale()
        if isinstance(self.network, SharedAdvantage) and self._surveys:  # values keep their meaning
            for part in (self.network, self.target.network):
                part.change_unit(unit / self.scaler.unit)
            for bound in (self.target.ceiling, self.target.level):
                bound.mul_(unit / self.scaler.unit)

    def _refit_cells(self) -> bool:
        """Each time that the run has doubled its length."""
        is_due = self.steps >= 2 * self._recounted and getattr(self.counts, "is_fitted", False)
        if is_due:
            self._recounted = self.steps
            rows = self.replay.uniform_rows(4 * SURVEY, self._rng)
            self.counts.counter.fit(self.replay.records(rows))
            since_reset = self._epoch_steps if self.reset == "hard" else self.steps
            self.replay.recount(self.counts, since_reset)
        return is_due

    def _next_states(self, steps: Transitions) -> tuple[Any, Optimism]:
        return self._states(steps.next_inputs, steps.next_cells, steps.next_masks)

    def _all_states(self) -> tuple[Any, Optimism]:
        states, records = index_states(self.observation_space), self._masks.all_records()
        cells = self._cells(states.elements(np.arange(states.size)), records)
        return self._states(self._inputs(records), cells, self._masks.in_all_states())

    def _states(self, inputs: Any, cells: Array, masks: Array) -> tuple[Any, Optimism]:
        """The arguments of V̄."""
        optimism = self._optimism(self.bonuses, inputs, cells, masks)
        return as_tensors((inputs, optimism), self.encoder.device)

    def _optimism(self, bonuses: Bonuses, inputs: Any, cells: Array, masks: Array) -> Optimism:
        if not bonuses.target_scale:  # counts would change nothing, and take time to read
            return Optimism(np.zeros(masks.shape, np.float32), block(masks), bonuses.top)
        return bonuses.for_targets(self._counts(inputs, cells), masks)

    # Looking inside

    @property
    @in_plain_torch
    def q(self) -> Tensor:
        """[H, S, A] in scaled rewards, as the targets see it. For finite spaces only."""
        inputs, optimism = self._all_states()
        return optimism(self.network(inputs).detach()).transpose(1, 2)

    @property
    @in_plain_torch
    def v_target(self) -> Tensor:
        """V^{H+1}, [S]. For finite spaces only."""
        return self.target(*self._all_states())

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        with self._own_noise(3), torch.no_grad():
            values = self.target(*self._next_states(seen))
        measures = {
            "epochs": self.epoch,
            "v_span": float(values.max() - values.min()) * self.scaler.unit,
            "bonus": float(self._bonuses_of(seen).mean()),
        }
        if isinstance(self.counts, CellCounts):
            measures["coverage"] = self.counts.tried / self.counts.table.size
        return measures

    def histograms(self) -> dict[str, Array]:
        if found := super().histograms():
            found["bonus"] = self._bonuses_of(signals.survey(self.replay, self._inputs))
        return found

    def _bonuses_of(self, seen: Transitions) -> Array:
        n = self._counts(seen.inputs, seen.cells)[np.arange(len(seen.rows)), seen.actions]
        return self.bonuses.for_reward(n) * self.scaler.unit
