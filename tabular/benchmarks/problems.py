"""The MDPs and seeds of the regret studies, and one way of running a learner on them."""

import os
import tomllib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import olq_torch as olq
from olq_torch.envs.task import describe_task

TUNING_SEEDS = range(1000, 1004)
REPORT_SEEDS = range(200, 296)

# Other sizes and parameters than any MDP used in tuning.
HELD_OUT = [
    ("river-swim", {"size": 9, "forward": 0.4}),
    ("jump-river", {"size": 8, "jump": 0.015, "forward": 0.33}),
    ("admission", {"size": 12, "arrival": 0.75, "service": 0.5, "holding": 0.06}),
    ("inventory", {"size": 13, "max_order": 5, "demand": 3.5, "holding": 0.12}),
    ("access-control", {"size": 9, "priorities": 3, "release": 0.07}),
    ("random", {"size": 32, "actions": 4, "branching": 4, "restart": 0.05, "instance": 91}),
    ("random", {"size": 9, "actions": 3, "branching": 9, "restart": 0, "instance": 92}),
    ("episodic", {"size": 5, "actions": 3, "length": 6, "instance": 93}),
]

# The same kinds as in the config `standard`, but other sizes and instances, for tuning.
LIKE_STANDARD = [
    {"name": "river-swim", "size": 8},
    {"name": "river-swim", "size": 20, "forward": 0.4},
    {"name": "two-room", "size": 7},
    {"name": "random", "size": 15, "actions": 3, "branching": 2, "restart": 0.01, "instance": 101},
]


def suite() -> dict[str, Any]:
    paths = sorted((Path(__file__).parents[1] / "suite").glob("*.json"))
    return {path.stem: olq.mdp.load_mdp(path) for path in paths}


def standard() -> dict[str, Any]:
    """The MDPs of the shipped config `standard`."""
    config = tomllib.loads((Path(__file__).parents[2] / "configs" / "standard.toml").read_text())
    return built(config["env"])


def built(specs: list[dict[str, Any]]) -> dict[str, Any]:
    return {f"{spec['name']}-{spec['size']}": _model(**spec) for spec in specs}


def _model(name: str, **options: Any) -> Any:
    return olq.make_env(name, **options).model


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


def prepared(mdp: Any, agent: str, steps: int, **options: Any) -> Any:
    """The agent as it is at the start of a run."""
    env = olq.make_env(mdp)
    learner = olq.make_agent(agent, env.observation_space, env.action_space, **options)
    learner.prepare(describe_task(env), steps)
    return learner


def run_seeds(
    mdp: Any, agent: str, seeds: Iterable[int], steps: int = 10**6, **options: Any
) -> list[Any]:
    with ThreadPoolExecutor(int(os.environ.get("JOBS", os.cpu_count() or 1))) as threads:
        return list(threads.map(lambda seed: run_once(mdp, agent, seed, steps, **options), seeds))


def mean_regret(mdp: Any, agent: str, seeds: Iterable[int], **options: Any) -> float:
    return float(np.mean([r.gap_regret for r in run_seeds(mdp, agent, seeds, **options)]))


def regret_at(results: list[Any], step: int) -> np.ndarray:
    return np.array([r.curves["gap_regret"][r.curves["step"] == step][0] for r in results])


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.log(list(values)).mean()))
