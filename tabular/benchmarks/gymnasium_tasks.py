"""Train, save, load and evaluate default agents on every task of Gymnasium's with finite actions.

python -m tabular.benchmarks.gymnasium_tasks [AGENT]... [--steps N] [--only TEXT] [--skip TEXT]

It needs gymnasium[box2d,jax], and names what it cannot make. The exit code is 1 if a run fails.
"""

import argparse
import functools
import math
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium

import olq_torch as olq
from olq_torch.envs.layers import single_spaces
from olq_torch.envs.spaces import Indexer, is_finite

FINITE_FORMS = {"CarRacing-v3": {"continuous": False}}
DEEP = ("olq-deep", "dqn", "boot-dqn")
MOST_STATES = 10**6


def tasks() -> Iterator[tuple[str, Callable[[], Any]]]:
    """With each one's native vector form, if it has one. MuJoCo's actions are all real numbers."""
    for name, spec in list(gymnasium.registry.items()):
        home = str(spec.entry_point)
        if home.startswith("gymnasium.envs.") and "mujoco" not in home:
            yield name, functools.partial(olq.make_env, name, **FINITE_FORMS.get(name, {}))
            if spec.vector_entry_point:
                yield f"{name} × 4", functools.partial(gymnasium.make_vec, name, 4)


def trial(env: Any, name: str, steps: int) -> str:
    agent = olq.make_agent(name, *single_spaces(env))
    with tempfile.TemporaryDirectory() as folder:
        result = olq.run(env, agent, steps, eval_episodes=1, log_dir=folder)
        olq.save_agent(agent, Path(folder, "agent.pt"))
        loaded = olq.load_agent(Path(folder, "agent.pt"))
    olq.evaluate(env, loaded, steps // 10)
    if result.steps != steps or not math.isfinite(result.eval_return):
        raise RuntimeError(f"The run ended with {result.summary()}.")
    return f"greedy return {result.eval_return:.4g}" + "".join(f"\n    {x}" for x in result.notes)


def try_all(agents: list[str], steps: int, only: str, skip: str | None) -> int:
    """Returns the number of failures."""
    failures = 0
    for label, make in tasks():
        if only not in label or (skip and skip in label):
            continue
        try:
            observations, actions = single_spaces(make())
        except (olq.InputError, gymnasium.error.Error, ImportError) as error:
            print(f"{label}: not made. {error}")
            continue
        fits_table = is_finite(observations) and Indexer(observations).size <= MOST_STATES
        for name in agents:
            if not is_finite(actions) or not (name in DEEP or fits_table):
                continue
            began = time.process_time()
            try:
                found = trial(make(), name, steps)
            except Exception:
                found, failures = f"FAILED\n{traceback.format_exc()}", failures + 1
            print(f"{label}, {name}, {time.process_time() - began:.0f} s: {found}", flush=True)
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("agents", nargs="*", default=["olq", "olq-deep"])
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--only", default="", help="tasks with this in their name")
    parser.add_argument("--skip", help="tasks with this in their name")
    warnings.filterwarnings("ignore", ".*is out of date")
    sys.exit(bool(try_all(**vars(parser.parse_args()))))
