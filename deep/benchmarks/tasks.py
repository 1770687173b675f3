"""The deep configs: each seed's final greedy score. `peer_tasks.py` gives DQN's.

python -m deep.benchmarks.tasks [CONFIG | defaults | base-stock]...
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

import olq_torch as olq
from deep.benchmarks.results import CONFIGS, FOLDER

CLASSIC = ("CartPole-v1", "Acrobot-v1", "MountainCar-v0")


def show(name: str, config: Any) -> None:
    if not (FOLDER / name / "summary.json").exists():
        olq.run_experiment(
            config, FOLDER / name, jobs=int(os.environ.get("JOBS", os.cpu_count() or 1))
        )
    runs = json.loads((FOLDER / name / "summary.json").read_text())["runs"]
    for label in dict.fromkeys(run["label"] for run in runs):
        scores = [r.get("eval_return", r.get("eval_gain")) for r in runs if r["label"] == label]
        print(name, f"{label}:", np.round(scores, 4), "median", np.median(scores), flush=True)


def best_base_stock(lead_time: int, steps: int = 400_000) -> None:
    """Order up to a level, with no cap on orders. Every level meets the same demands."""
    env = olq.make_env("lost-sales", lead_time=lead_time, max_order=100, max_stock=100)
    costs = {}
    for level in range(4 * lead_time + 4, 5 * lead_time + 8):
        (state, _), costs[level] = env.reset(seed=0), 0.0
        for _ in range(steps):
            state, reward, *_ = env.step(max(level - sum(state.tolist()), 0))
            costs[level] -= reward / steps
    level = min(costs, key=costs.__getitem__)
    print(
        f"Lead time {lead_time}: base stock {level} of {min(costs)} to {max(costs)} costs "
        f"{costs[level]:.3f}"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or [*CONFIGS, "defaults", "base-stock"]:
        if part == "defaults":
            for env in CLASSIC:
                show(
                    f"defaults-{env}",
                    {"env": env, "agents": ["olq-deep"], "steps": 30_000, "seeds": 5},
                )
        elif part == "base-stock":
            best_base_stock(4)
            best_base_stock(10)
        else:
            show(Path(part).stem, part)
