"""Defaults that follow the observation space, the objective and the run's length."""

from typing import Any

from olq_torch.deep.encoding import Encoder

LONG_RUN = 10_000  # steps from which `decay_steps = "auto"` decays
SET_BY_RUN = ("batch_size", "train_every", "first_epoch", "target_every")


def for_space(encoder: Encoder) -> dict[str, Any]:
    """What replaces the options' own defaults for these observations."""
    return {}


def for_run(per_episode: bool, steps: int) -> dict[str, Any]:
    """What `fit_to_run` sets."""
    return {}
