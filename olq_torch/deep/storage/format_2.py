"""States of format 2, whose transitions were all one step long."""

from typing import Any

import torch

# The options that have come since. A later format lists those that it knew.
LATER_OPTIONS = {
    "multi_step",
    "preset",
    "standardise",
    "activation",
    "ramp_updates",
    "temperature",
    "reach",
    "foresight",
    "hope_factor",
}


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """`state` in format 3."""
    lengths = torch.ones(len(state["replay"]["action"]), dtype=torch.int16)
    values = dict(state["values"])
    if "_members" in values:  # it was a dict by lane
        members = values["_members"]
        values["_members"] = [members.get(lane, -1) for lane in range(max(members, default=0) + 1)]
    replay = state["replay"] | {"length": lengths}
    return state | {"values": values, "replay": replay, "accumulator": None}


def for_length(objective: str | None, steps: int) -> dict[str, Any]:
    """What `fit_to_run` meant to an agent that was stored before its first step."""
    if objective == "per-episode" or steps < 100_000:
        return {}
    interval = min(steps // 7500, 64)
    return {
        "batch_size": max(16 * interval, 256),
        "train_every": interval,
        "learning_starts": 1000,
        "learning_rate": 3e-3,
        "first_epoch": 32 * interval,
        "target_every": 32 * interval,
        "decay_steps": "auto",
        "bonus": 0.0,
        "novelty": 0.0,
        "acting_bonus": 0.9,
        "widen_gaps": 0.7,
        "smooth_actions": 3.0,
    }
