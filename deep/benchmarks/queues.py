"""Queues and inventories: how far the final greedy policy's cost is above the least one known.

python -m deep.benchmarks.queues [TASK or GROUP]... --agent olq-deep dqn ppo rule --seeds 11 12
"""

import argparse
import dataclasses
import math
import statistics
import time
from typing import Any

import numpy as np

import olq_torch as olq
from deep.benchmarks.problems import SOURCES, Choices, Problem
from deep.benchmarks.queue_tasks import GROUPS, TASKS
from deep.benchmarks.results import SEEDS, agent_for, depends_on, remembered
from olq_torch.core.options import parse_settings

PPO_GROUPS = ("medium", "heavy", "dual-sourcing", "products")


@depends_on("olq_torch/", *SOURCES)
def agent_result(problem: Problem, name: str, seed: int, **options: Any) -> dict[str, float]:
    env = problem.vector(problem.copies) if problem.copies > 1 else problem.environment()
    agent = agent_for(problem.environment(), name, seed, **options)
    began = time.process_time()
    olq.run(env, agent, problem.steps, log_every=problem.steps)
    seconds = time.process_time() - began
    return problem.cost(agent.export()) | {"seconds": seconds}


@depends_on("olq_torch/", *SOURCES, but_not=("olq_torch/deep/",))
def rule_result(problem: Problem) -> dict[str, float]:
    rule = problem.recipe.usual_rule()
    takes_batches = hasattr(rule, "takes_batches")
    values = Choices(problem, rule if takes_batches else lambda states: list(map(rule, states)))
    return dataclasses.replace(problem, declaration=None).cost(values)


def result_of(problem: Problem, agent: str, seed: int, options: dict[str, Any]) -> dict[str, float]:
    if agent == "rule":
        return remembered(rule_result, problem)
    if agent == "ppo":
        from deep.benchmarks.ppo import ppo_result  # only this needs Stable-Baselines3

        return remembered(ppo_result, problem, seed, **options)
    return remembered(agent_result, problem, agent, seed, **options)


def excess(problem: Problem, cost: float) -> float:
    """In percent. Where no cost is published, it is measured from the usual rule's."""
    return 100 * (cost / (problem.best_known or remembered(rule_result, problem)["cost"]) - 1)


def describe(problem: Problem, result: dict[str, float]) -> str:
    text = f"cost {result['cost']:.4f}, {excess(problem, result['cost']):+.2f}%"
    if "early_cost" in result:
        text = f"unstable, or not yet settled (cost {result['early_cost']:.4f} early on)"
    if math.isfinite(result.get("low", math.inf)):  # a run may be too short for an interval
        text += f" (95% interval {result['low']:.4f} to {result['high']:.4f})"
    return text + (f", trained in {result['seconds']:.0f} s" if "seconds" in result else "")


def report(group: str, problems: list[Problem], agent: str, given: argparse.Namespace) -> None:
    medians, options = [], parse_settings(given.set)
    for problem in problems:
        found = []
        for seed in given.seeds[:1] if agent == "rule" else given.seeds:
            result = result_of(problem, agent, seed, options)
            found.append(excess(problem, result["cost"]))
            who = agent if agent == "rule" else f"{agent}, seed {seed}"
            print(f"{problem}, {who}: {describe(problem, result)}", flush=True)
        medians.append(statistics.median(found))
        if len(found) > 1:
            print(f"{problem}, {agent}: median {medians[-1]:+.2f}%, worst {max(found):+.2f}%")
    if len(medians) > 1:
        print(f"{group}, {agent}: mean {np.mean(medians):+.2f}%, worst {max(medians):+.2f}%")


def main() -> None:
    known = f"Groups: {', '.join(GROUPS)}. Tasks: {', '.join(TASKS)}."
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], epilog=known)
    parser.add_argument("tasks", nargs="*", default=list(GROUPS), help="tasks, or groups of them")
    parser.add_argument("--agent", nargs="+", default=["olq-deep"], help="ours, ppo or rule")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--set", action="append", default=[], help="an agent's option, KEY=VALUE")
    parser.add_argument("--steps", type=int, help="in place of the task's")
    parser.add_argument("--copies", type=int, help="in place of the task's")
    given = parser.parse_args()
    changes = {key: x for key in ("steps", "copies") if (x := getattr(given, key))}
    for name in set(given.tasks) - {*GROUPS, *TASKS}:
        parser.error(f"There is no task {name}. {known}")
    for name in given.tasks:
        problems = GROUPS.get(name) or [TASKS[name]]
        for agent in given.agent:
            if agent == "ppo" and not any(problems[0] in GROUPS[x] for x in PPO_GROUPS):
                print(f"{name}, ppo: it has a setting only for {', '.join(PPO_GROUPS)}.")
                continue
            report(name, [dataclasses.replace(x, **changes) for x in problems], agent, given)


if __name__ == "__main__":
    main()
