"""The MDPs and seeds of the regret studies, and one way of running a learner on them."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import olq_torch as olq

TUNING_SEEDS = range(1000, 1004)
REPORT_SEEDS = range(100, 132)

# Other sizes and parameters than any MDP used in tuning.
HELD_OUT = [
    ("river-swim", {"size": 8, "forward": 0.3}),
    ("jump-river", {"size": 7, "jump": 0.02, "forward": 0.35}),
    ("admission", {"size": 13, "arrival": 0.8, "service": 0.55, "holding": 0.05}),
    ("inventory", {"size": 12, "max_order": 4, "demand": 2.5, "holding": 0.15}),
    ("access-control", {"size": 8, "priorities": 3, "release": 0.08}),
    ("random", {"size": 35, "actions": 5, "branching": 4, "restart": 0.05, "instance": 77}),
    ("random", {"size": 8, "actions": 4, "branching": 8, "restart": 0, "instance": 78}),
    ("episodic", {"size": 4, "actions": 4, "length": 7, "instance": 79}),
]


def suite() -> dict[str, Any]:
    paths = sorted((Path(__file__).parent / "suite").glob("*.json"))
    return {path.stem: olq.mdp.load_mdp(path) for path in paths}


def held_out(noise: str) -> dict[str, Any]:
    return {
        name + f"-{options['size']}": olq.make_env(name, **options, reward_noise=noise).model
        for name, options in HELD_OUT
    }


def run_once(mdp: Any, agent: str, seed: int, steps: int, **options: Any) -> Any:
    env = olq.make_env(mdp)
    return olq.run(
        env, olq.make_agent(agent, env.observation_space, env.action_space, seed, **options), steps
    )


def run_seeds(
    mdp: Any, agent: str, seeds: Iterable[int], steps: int = 10**6, **options: Any
) -> list[Any]:
    with ThreadPoolExecutor(int(os.environ.get("JOBS", os.cpu_count() or 1))) as threads:
        return list(threads.map(lambda seed: run_once(mdp, agent, seed, steps, **options), seeds))


def mean_regret(mdp: Any, agent: str, seeds: Iterable[int], **options: Any) -> float:
    return float(np.mean([r.gap_regret for r in run_seeds(mdp, agent, seeds, **options)]))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.log(list(values)).mean()))
