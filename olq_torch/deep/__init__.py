"""Optimistic Q-learning with a network in place of the table."""

from olq_torch.deep.counts import Counter
from olq_torch.deep.update import q_loss

__all__ = ["Counter", "q_loss"]
