"""Finite MDPs and what can be computed about them exactly."""

from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import averaged_bellman, bellman, project, span
from olq_torch.mdp.reading.files import load_mdp
from olq_torch.mdp.solving.chains import policy_gain
from olq_torch.mdp.solving.episodic import reduce_episodic
from olq_torch.mdp.solving.frequent import find_frequent_state
from olq_torch.mdp.solving.hitting import hitting_probability, worst_hitting_time
from olq_torch.mdp.solving.solver import solve

__all__ = [
    "FiniteMDP",
    "averaged_bellman",
    "bellman",
    "find_frequent_state",
    "hitting_probability",
    "load_mdp",
    "policy_gain",
    "project",
    "reduce_episodic",
    "solve",
    "span",
    "worst_hitting_time",
]
