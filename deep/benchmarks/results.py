"""Benchmark results, kept on disk so that an interrupted benchmark repeats nothing."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path("runs/benchmarks")
CONFIGS = [
    *(f"configs/{name}.toml" for name in ("cartpole", "acrobot", "mountain-car")),
    *(f"configs/lost-sales-{lead_time}.toml" for lead_time in (4, 10)),
    "deep/benchmarks/breakout.toml",
]


def remembered(name: str, measure: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`measure(*arguments, **options)`, once. Delete `runs/benchmarks` to measure afresh."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        result = measure(*arguments, **options)
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return json.loads(path.read_text())
