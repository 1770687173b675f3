"""`olq-deep`: the parts, joined. `deep/plain_loop.py` is the same algorithm as one loop."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from olq_torch.deep import fast_batch, resets, update
from olq_torch.deep.agents import parts as building
from olq_torch.deep.agents import quantities, signals
from olq_torch.deep.agents.options import DeepOptions
from olq_torch.deep.agents.parts import checked_part, own_part
from olq_torch.deep.agents.trainer import HeadsAgent
from olq_torch.deep.bonuses import Bonuses, Optimism, repeat_if_stayed
from olq_torch.deep.compiled import twin as fast
from olq_torch.deep.counts import CellCounts, Counts, read_counts
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.network import QNetwork
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.target import FrozenValue
from olq_torch.envs.rules import Step
from olq_torch.envs.spaces import index_states
from olq_torch.tabular import formulas

SURVEY = 512  # replayed observations on which V̄'s range and level are judged
SWEEPS = {"backward": update.backward_sweep, "joint": update.joint_sweep}


class DeepOLQ(HeadsAgent):
    """Optimistic Q-learning with H heads on a network. A practical setting, with no proof."""

    Options = DeepOptions
    saved_parts = (*HeadsAgent.saved_parts, "counts", "sweep", "reset")
    saved_values = ("epoch", "_epoch_steps", "_finds", "has_quantities")
    epoch, _epoch_steps, _finds = 1, 0, 0
    has_quantities: bool | None = None  # whether the actions are amounts, once that is judged

    def _make_networks(self, make_torso: Any) -> None:
        o, actions, torso = self.options, self._actions.size, make_torso()
        sizes = building.count_features(torso, self.encoder), o.horizon, actions
        network = (own_part("network", o.network, ["auto"]) or QNetwork)(torso, *sizes)
        self.network = checked_part("network", network, QNetwork)
        target = (own_part("target", o.target, ["auto"]) or FrozenValue)(network)
        self.target = checked_part("target", target, FrozenValue)
        if make_counts := own_part("counts", o.counts, ["cells"]):
            counts = make_counts(self.encoder, actions)
        else:
            counts = CellCounts(self.encoder, actions, o.counter, self._torch_seed)
        self.counts = checked_part("counts", counts, Counts).to(o.device)
        self.sweep = own_part("update", o.update, list(SWEEPS)) or SWEEPS[o.update]
        self.reset = own_part("reset", o.reset, ["warm", "refit", "hard"]) or o.reset
        if self.reset == "hard":  # line 2: V̄ starts at H
            self.target.level.fill_(-o.horizon)
            resets.restart_heads(self.network, o.horizon)

    def _make_replay(self, encoder: Encoder, actions: int, size: int) -> Replay:
        counts = self.counts if isinstance(self.counts, CellCounts) else None
        return Replay(encoder, actions, size, self.options.rare_share, counts)

    @property
    def bonuses(self) -> Bonuses:
        o = self.options
        return Bonuses(
            bonus=o.bonus,
            novelty=o.novelty,
            novelty_in_targets=o.novelty_in_targets,
            ceiling=o.ceiling if self.per_episode and self.reset != "hard" else None,
            fade=o.fade,
            acting_bonus=o.acting_bonus,
            finds=self._finds,
        )

    # Acting and counting

    def _scores(self, observations: Sequence[Any], records: Array, draws: Array) -> Array:
        q = self._q(records)
        if len(q) == 1:  # the usual case, and twice as quick
            q = q[:, int(draws.item() * q.shape[1])]
        else:
            q = q[np.arange(len(q)), (draws * q.shape[1]).astype(np.int64)]
        counts = self._counts_of(records, self.counts.cells(observations, records))
        return self.bonuses.for_acting(q, counts)

    def _cells(self, observations: Sequence[Any], records: Array) -> list[int]:
        return self.counts.cells(observations, records).tolist()

    def _visit(self, piece: Experience, last: Step) -> None:
        self._epoch_steps += len(piece.cell)
        if self._has_stock_counts:
            is_first = self.counts.visit(piece.cell, piece.action).tolist()
        else:  # so there is one step
            pair = piece.cell[0], piece.action[0]
            is_first = [isinstance(self.counts, CellCounts) and self.counts.table[pair] == 0]
            with self._own_noise(1):
                on_device = torch.tensor(pair, device=self.encoder.device)[:, None]
                self.counts.add(self.encoder.inputs(piece.record), *on_device)
        self._finds += sum(1 for r in compress(piece.reward, is_first) if r > self.scaler.shift)

    @property
    def _has_stock_counts(self) -> bool:
        return fast.is_stock(self.counts, CellCounts)

    def _counts(self, inputs: Any, cells: Any) -> Any:
        """[B, A], of the same kind as `cells`."""
        if isinstance(cells, Tensor):
            return read_counts(self.counts, inputs, cells, self._actions.size)
        return self.counts.read(cells)

    def _counts_of(self, records: Array, cells: Array) -> Array:
        if self._has_stock_counts:
            return self.counts.read(cells)
        with self._own_noise(2):
            on_device = torch.from_numpy(cells).to(self.encoder.device)
            return self._counts(self.encoder.inputs(records), on_device).cpu().numpy()

    # Learning

    def _batch(self, steps: Transitions, pace: float = 1.0) -> update.Batch:
        o, bonuses = self.options, self.bonuses
        n = self._counts(steps.inputs, steps.cells)[np.arange(len(steps.rows)), steps.actions]
        masks, library = steps.next_masks, torch if isinstance(n, Tensor) else np
        gap_shares = library.full_like(n, self._gap_share) if self._gap_share else None
        if self._is_consistent:
            masks = repeat_if_stayed(masks, steps.actions, steps.stayed)
            if gap_shares is not None:  # with both, such an action's value would run away
                gap_shares[steps.stayed] = 0
        step_sizes = library.full_like(n, o.head_step * pace)
        if o.C:
            step_sizes = formulas.step_size(n.clip(1), o.C) * pace
        return update.Batch(
            inputs=steps.inputs,
            next_inputs=steps.next_inputs,
            actions=steps.actions,
            rewards=self.scaler(steps.rewards) + bonuses.for_reward(n),
            carry=~steps.terminated * np.float32(o.discount if self.per_episode else 1),
            optimism=bonuses.for_targets(self._counts(steps.next_inputs, steps.next_cells), masks),
            step_sizes=step_sizes,
            weights=steps.weights,
            gap_shares=gap_shares,
        )

    def _batch_of_arrays(self, rows: Array, pace: float) -> update.Batch:
        o = self.options
        if o.C:
            return super()._batch_of_arrays(rows, pace)
        return fast_batch.make_batch(
            self.replay,
            rows,
            self.counts.table,
            self.bonuses,
            self.scaler,
            carry=o.discount if self.per_episode else 1,
            step_size=o.head_step * pace,
            gap_share=self._gap_share,
            consistent=self._is_consistent,
        )

    @property
    def _is_consistent(self) -> bool:
        return self.options.consistent and self.per_episode and self.options.discount < 1

    @property
    def _gap_share(self) -> float:
        # Replay knows the mask of the next state only, and the best action might be a missing one.
        return 0.0 if self._masks.any_missing else self.options.widen_gaps

    def _train(self, pace: float) -> update.Outcome:
        outcome, strength = super()._train(pace), self.options.smooth_actions
        if strength and self.has_quantities is None and len(self.replay) >= quantities.EVIDENCE:
            seen = self.replay.gather(np.arange(quantities.EVIDENCE), self.encoder.vectors)
            outcomes = seen.next_inputs, seen.rewards
            self.has_quantities = quantities.are_quantities(seen.inputs, seen.actions, *outcomes)
        if strength and self.has_quantities:
            quantities.smooth_heads(self.network, strength * pace)
        return outcome

    def _learn_from(self, steps: Transitions) -> None:
        self.counts.learn(steps.inputs, steps.actions)

    def _compiled_update(self) -> fast.FastPath | None:
        return super()._compiled_update() if self._has_stock_counts else None

    def _fit_reward_scale(self) -> None:
        if self.reset == "hard":  # as in the paper, the scale is fixed
            self.scaler.is_stale = False
        else:
            super()._fit_reward_scale()

    @property
    def _steps_left(self) -> int:
        """Of this epoch."""
        o = self.options
        return formulas.epoch_length(self.epoch, o.first_epoch, o.epoch_growth) - self._epoch_steps

    def _steps_until_due(self) -> int:
        most = max(self._steps_left, 1) if self._has_stock_counts else 1
        return min(super()._steps_until_due(), most)

    def _after_steps(self) -> None:
        if self._steps_left <= 0:
            with self._own_noise(3), torch.no_grad():
                self._end_epoch()
            self.epoch, self._epoch_steps = self.epoch + 1, 0

    def _end_epoch(self) -> None:
        o, is_hard = self.options, self.reset == "hard"
        if is_hard and self.encoder.is_index:  # max V̄ is then the paper's
            states = self._all_states()
        else:
            seen = self.replay.read(self.replay.uniform_rows(SURVEY, self._rng))
            counts = self._counts(seen.next_inputs, seen.next_cells)
            states = seen.next_inputs, self.bonuses.for_targets(counts, seen.next_masks)
        span = o.span if self.epoch % o.K == 0 else None
        values = self.target.refresh(self.network, *states, span, not (is_hard or self.per_episode))
        if o.cap_values and self.per_episode and not is_hard:
            self.target.cap(self.scaler.best, o.discount)
        self._fit_reward_scale()
        if is_hard:
            resets.restart_heads(self.network, float(values.max()))
            self.counts.reset()
        elif self.reset != "warm" and self.steps >= o.learning_starts:
            batch = self._batch(self.replay.sample(o.refit_size, self._rng))
            if self.reset == "refit":
                resets.refit_heads(self.network, self.target, batch, self.loss)
            else:
                self.reset(self.network, self.target, batch)

    # Looking inside

    def _all_cells(self, records: Array) -> Array:
        states = index_states(self.observation_space)
        return self.counts.cells([states.element(s) for s in range(states.size)], records)

    def _all_states(self) -> tuple[Any, Optimism]:
        records, device = self._all_records(), self.encoder.device
        counts = torch.from_numpy(self._counts_of(records, self._all_cells(records))).to(device)
        masks = torch.from_numpy(self._all_masks()).to(device)
        return self.encoder.inputs(records), self.bonuses.for_targets(counts, masks)

    @property
    def q(self) -> Tensor:
        """[H, S, A] in scaled rewards, as the targets see it. For finite spaces only."""
        inputs, optimism = self._all_states()
        return optimism(self.network(inputs).detach()).transpose(1, 2)

    @property
    def v_target(self) -> Tensor:
        """V^{H+1}, [S]. For finite spaces only."""
        return self.target(*self._all_states())

    def _own_measures(self, seen: Transitions) -> dict[str, float]:
        counts = self._counts_of(seen.next_inputs, seen.next_cells)
        optimism = self.bonuses.for_targets(counts, seen.next_masks)
        values = self._frozen_value(seen.next_inputs, optimism)
        measures = {
            "epochs": self.epoch,
            "v_span": float(np.ptp(values)) * self.scaler.unit,
            "bonus": float(self._bonuses_of(seen).mean()),
        }
        if isinstance(self.counts, CellCounts):
            measures["coverage"] = self.counts.tried / self.counts.table.size
        return measures

    def histograms(self) -> dict[str, Array]:
        found = super().histograms()
        return found and {**found, "bonus": self._bonuses_of(signals.survey(self.replay))}

    def _bonuses_of(self, seen: Transitions) -> Array:
        n = self._counts_of(seen.inputs, seen.cells)[np.arange(len(seen.rows)), seen.actions]
        return self.bonuses.for_reward(n) * self.scaler.unit
