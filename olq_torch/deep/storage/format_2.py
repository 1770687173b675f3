"""States of format 2, whose transitions were all one step long."""

from typing import Any

import torch

# The options that have come since. A later format lists those that it knew.
LATER_OPTIONS = {"multi_step"}


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """`state` in format 3."""
    lengths = torch.ones(len(state["replay"]["action"]), dtype=torch.int16)
    values = dict(state["values"])
    if "_members" in values:  # it was a dict by lane
        members = values["_members"]
        values["_members"] = [members.get(lane, -1) for lane in range(max(members, default=0) + 1)]
    replay = state["replay"] | {"length": lengths}
    return state | {"values": values, "replay": replay, "accumulator": None}
