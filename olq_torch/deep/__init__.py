"""Optimistic Q-learning with a network in place of the table, as parts that work alone too."""

from olq_torch.deep.counters import Counter
from olq_torch.deep.counts import CellCounts, Counts
from olq_torch.deep.dueling import DuelingQNetwork
from olq_torch.deep.encoder import Encoder
from olq_torch.deep.execution import seeded
from olq_torch.deep.exploration import Bonuses, Optimism, repeat_if_stayed
from olq_torch.deep.heads import QNetwork
from olq_torch.deep.normalization import RewardScaler
from olq_torch.deep.parts import stream_seeds
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.targets import Batch, Estimates, FrozenValue, td_targets
from olq_torch.deep.torsos import make_torso
from olq_torch.deep.update import backward_sweep, joint_sweep, q_loss, train_step

__all__ = [
    "Batch",
    "Bonuses",
    "CellCounts",
    "Counter",
    "Counts",
    "DuelingQNetwork",
    "Encoder",
    "Estimates",
    "Experience",
    "FrozenValue",
    "Optimism",
    "QNetwork",
    "Replay",
    "RewardScaler",
    "Transitions",
    "backward_sweep",
    "joint_sweep",
    "make_torso",
    "q_loss",
    "repeat_if_stayed",
    "seeded",
    "stream_seeds",
    "td_targets",
    "train_step",
]
