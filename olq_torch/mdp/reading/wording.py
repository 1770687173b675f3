"""The names that files use for an episode's end, and helpers for the notes on a file."""

import re
from collections.abc import Iterable

# In `squeezed` form. A column under one of the vague names may be about something else.
ENDINGS = (
    *("terminal", "terminated", "terminates", "terminate", "termination", "terminals", "done"),
    *("dones", "isterminal", "isterminated", "isdone", "episodeend", "episodeends", "endsepisode"),
    *("endofepisode", "episodedone", "episodeover"),
)
VAGUE_ENDINGS = ("end", "ends", "ended", "isend", "final", "isfinal", "finished", "isgoal")
GOALS = (
    *("terminalstates", "terminalstate", "goalstates", "goalstate", "finalstates", "endstates"),
    *("goals", "goal"),
)
SHOWN = 6


def squeezed(name: str) -> str:
    """Lower-case letters and digits only, so that `Next State` is `next_state`."""
    return re.sub(r"[\W_]", "", name.lower())


def listing(items: Iterable[object]) -> str:
    """The first few, and how many more there are."""
    texts = [str(item) for item in items]
    more = len(texts) - SHOWN
    return ", ".join(texts) if more <= 1 else f"{', '.join(texts[:SHOWN])} and {more:,} more"
