"""Optimistic Q-learning with a network in place of the table, as parts that work alone too."""

from olq_torch.deep.agents.parts import stream_seeds
from olq_torch.deep.agents.torch_settings import seeded
from olq_torch.deep.bonuses import Bonuses, Optimism, repeat_if_stayed
from olq_torch.deep.counts import CellCounts, Counts
from olq_torch.deep.counts.counters import Counter
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.encoding.torsos import make_torso
from olq_torch.deep.network import QNetwork
from olq_torch.deep.replay import Experience, Replay, Transitions
from olq_torch.deep.replay.scaling import RewardScaler
from olq_torch.deep.resets import refit_heads
from olq_torch.deep.target import FrozenValue
from olq_torch.deep.update import Batch, backward_sweep, joint_sweep, q_loss, train_step

__all__ = [
    "Batch",
    "Bonuses",
    "CellCounts",
    "Counter",
    "Counts",
    "Encoder",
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
    "refit_heads",
    "repeat_if_stayed",
    "seeded",
    "stream_seeds",
    "train_step",
]
