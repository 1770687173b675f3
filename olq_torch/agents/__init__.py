"""What all learners share. The names here are for writing a `CompiledAgent` of your own."""

from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.random import argmax, below, uniform

__all__ = ["AgentOptions", "argmax", "below", "uniform"]
