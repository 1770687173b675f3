"""Earlier formats of `config.json`, `summary.json` and `certificate.json`."""

import json
import re
from pathlib import Path
from typing import Any

# Defaults of a config that have changed. A stored config has the value that applied then.
_FORMER_DEFAULTS = {"eval_steps": 2000}
_NO_TIME_LIMIT_NOTE = (
    "The first release measured this regret against the best return with no time limit. If the "
    "environment has a limit, run the experiment again."
)


def upgrade_config(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept only the options that the user gave."""
    return stored | {"resolved": {}, "began_in": 1} if stored["format"] == 1 else stored


def agents_of_format_1(folder: Path) -> list[dict[str, Any]]:
    """Each learner's name and the options that a grid gave it, which only the summary tells."""
    try:
        runs = json.loads((folder / "summary.json").read_bytes())["runs"]
    except (OSError, ValueError):
        return []
    return [
        {key.removeprefix("agent."): x for key, x in run["swept"].items()} | {"name": run["agent"]}
        for run in runs
    ]


def upgrade_run(run: dict[str, Any]) -> dict[str, Any]:
    """A run of `summary.json`. The first release's have no `time_limit`, and ignored it."""
    if run["objective"] == "per-episode" and "regret" in run and "time_limit" not in run:
        return run | {"notes": [*run["notes"], _NO_TIME_LIMIT_NOTE]}
    return run


def with_former_defaults(wanted: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """`wanted` as the release that wrote the config `stored` would have filled it in."""
    former = _FORMER_DEFAULTS.items()
    return wanted | {key: x for key, x in former if wanted[key] is None and stored[key] == x}


def with_public_names(text: str) -> str:
    """Our deep parts by their public names, since a stored one has the module that it was in."""
    return re.sub(r'"olq_torch\.deep[\w.]*:', '"olq_torch.deep:', text)


def upgrade_certificate(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """Format 1 had no name, summary or tight constants, and formats 1 to 3 had no variants."""
    lacked: dict[str, Any] = {"summary": [], "constants": "theory", "runs": None, "variant": []}
    return {"name": name, **lacked, **stored}
