"""What `Replay.gather` and `DeepOLQ._batch` do, in one compiled pass.

At these sizes, the forty NumPy calls that they make cost as much as the whole update.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from olq_torch.core.jit import jit
from olq_torch.deep.bonuses import Bonuses, Optimism
from olq_torch.deep.replay import COLUMNS, Replay
from olq_torch.deep.replay.scaling import RewardScaler
from olq_torch.deep.update import Batch

REWARD, CARRY, STEP_SIZE, GAP_SHARE = range(4)


def make_batch(
    replay: Replay,
    rows: Array,
    counts: Array,
    bonuses: Bonuses,
    scaler: RewardScaler,
    *,
    carry: float,
    step_size: float,
    gap_share: float,
    consistent: bool,
) -> Batch:
    columns: Any = tuple(map(replay.columns.get, (*COLUMNS, "next_missing")))
    slots, numbers = np.empty((2, len(rows)), np.int64), np.empty((4, len(rows)), np.float32)
    actions, tables = np.empty_like(rows), np.empty((2, len(rows), counts.shape[1]), np.float32)
    scales = scaler.shift, scaler.unit, bonuses.reward_scale, bonuses.target_scale
    settings = float(carry), float(step_size), float(gap_share), consistent
    _fill(columns, rows, counts, scales, settings, slots, actions, numbers, tables)
    inputs, next_inputs = replay.arrays_in(slots)
    return Batch(
        inputs=inputs,
        next_inputs=next_inputs,
        actions=actions,
        rewards=numbers[REWARD],
        carry=numbers[CARRY],
        optimism=Optimism(novelty=tables[0], blocked=tables[1], ceiling=bonuses.top),
        step_sizes=numbers[STEP_SIZE],
        gap_shares=numbers[GAP_SHARE] if gap_share else None,
    )


@jit
def _fill(
    columns: Any,
    rows: Array,
    counts: Array,
    scales: tuple[float, float, float, float],
    settings: tuple[float, float, float, bool],
    slots: Array,
    actions: Array,
    numbers: Array,
    tables: Array,
) -> None:
    slot, cell, action, reward, next_slot, next_cell, terminated, next_missing = columns
    (shift, unit, bonus, novelty), (carry, step_size, gap_share, consistent) = scales, settings
    for i, row in enumerate(rows):
        slots[0, i], slots[1, i], actions[i] = slot[row], next_slot[row], action[row]
        repeats = consistent and slot[row] == next_slot[row]
        n = counts[cell[row], action[row]]
        numbers[REWARD, i] = (reward[row] - shift) / unit + bonus / math.sqrt(n + 1.0)
        numbers[CARRY, i] = 0.0 if terminated[row] else carry
        numbers[STEP_SIZE, i], numbers[GAP_SHARE, i] = step_size, 0.0 if repeats else gap_share
        for a in range(counts.shape[1]):
            n = counts[next_cell[row], a] + 1.0
            is_blocked = a != action[row] if repeats else next_missing[row, a]
            tables[0, i, a], tables[1, i, a] = novelty / (n * n), -math.inf if is_blocked else 0.0
