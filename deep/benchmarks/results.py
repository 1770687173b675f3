"""What the benchmarks share. Results are kept on disk, so an interrupted one repeats nothing."""

import json
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

import olq_torch as olq

FOLDER = Path("runs/benchmarks")
SEEDS = (11, 12, 13)  # the defaults were chosen on seeds below 10


def remembered(measure: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`measure(*arguments, **options)`, once. Delete `runs/benchmarks` to measure afresh."""
    words = [measure.__name__, *arguments, *(f"{key}={x}" for key, x in sorted(options.items()))]
    path = FOLDER / (" ".join(map(str, words)).replace("/", "-") + ".json")
    if not path.exists():
        torch.set_num_threads(1)
        result = measure(*arguments, **options)
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return json.loads(path.read_text())


def agent_for(env: Any, name: str, seed: int, **options: Any) -> Any:
    return olq.make_agent(name, env.observation_space, env.action_space, seed, **options)


def show(label: str, scores: Iterable[float]) -> None:
    scores = list(scores)
    each = ", ".join(f"{score:.4g}" for score in scores)
    print(f"{label}: {each}; median {statistics.median(scores):.4g}", flush=True)
