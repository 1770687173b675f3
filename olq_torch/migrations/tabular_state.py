"""Earlier formats of a tabular agent's `state_dict`."""

from typing import Any

import torch


def upgrade_state(state: dict[str, Any], action_sets: Any, notes: list[str]) -> dict[str, Any]:
    """Format 1 stored no `action_sets` or `notes`, so it keeps those that `prepare` gave the agent.

    The result `is_partial`: a table that its format lacked keeps the value that it starts with.
    """
    # Format 1 had no votes on recent actions, so they count from here on.
    votes = {"clock": torch.tensor([state["steps"], 0], device="cpu")}
    lacked = {"action_sets": action_sets, "held": None, "background": None, "notes": notes}
    lacked["has_stale_values"] = "action_sets" not in state  # they may count missing actions
    state = {**lacked, "habit": votes, "is_partial": True, **state}
    tables, options = state["tables"], state["options"]
    if "v_span" in tables and "pace" not in tables:  # OLQ's, which format 1 worked out at each step
        per_episode = state["scale"][2]
        pace = options["shared_step"] * (tables["v_span"] + 20.0 * per_episode)
        state["tables"] = tables | {"pace": pace}
    return state
