"""MDP files as the first release read them, for the stored runs that began then."""

from pathlib import Path

from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.reading.files import load_mdp


def load_mdp_of_format_1(path: Path, encoding: str | None = None) -> FiniteMDP:
    return load_mdp(path, encoding, as_first_released=True)
