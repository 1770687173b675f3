"""Gap regret of `olq` and the baselines, on seeds that no tuning has seen.

python -m tabular.benchmarks.regret [standard] [suite] [held-out] [long] [others] [--only AGENT]...
"""

import argparse
from typing import Any

import numpy as np

from tabular.benchmarks import problems
from tabular.benchmarks.problems import (
    REPORT_SEEDS,
    geometric_mean,
    mean_regret,
    regret_at,
    run_seeds,
)

FEWER_SEEDS = {"wei-oql": 32, "psrl": 16, "ucrl3": 8, "imed-rl": 2}  # steadier, or dearer


def regret_of(mdp: Any, agent: str, seeds: range) -> float:
    return mean_regret(mdp, agent, seeds[: FEWER_SEEDS.get(agent)])


def compare(mdps: dict[str, Any], agents: list[str], seeds: range = REPORT_SEEDS) -> None:
    print("| MDP |", " | ".join(agents), "|", flush=True)
    table = []
    for name, mdp in mdps.items():
        table.append([regret_of(mdp, agent, seeds) for agent in agents])
        print(f"| {name} |", " | ".join(f"{x:,.0f}" for x in table[-1]), "|", flush=True)
    means = (geometric_mean(1 + column) for column in np.transpose(table))
    print("| geometric mean |", " | ".join(f"{x:,.0f}" for x in means), "|\n", flush=True)


def long_runs() -> None:
    """Growth from 10⁶ to 10⁷ steps. A seed with linear regret has an exponent near 1."""
    print("| MDP | at 10⁶ | at 10⁷ | exponent | worst seed at 10⁷ | largest exponent of a seed |")
    for name, mdp in problems.suite().items():
        results = run_seeds(mdp, "olq", REPORT_SEEDS[:8], 10**7)
        early, end = regret_at(results, 10**6), regret_at(results, 10**7)
        exponent = np.log10(end.mean() / early.mean())
        cells = f"{early.mean():,.0f} | {end.mean():,.0f} | {exponent:.2f} | {end.max():,.0f}"
        print(f"| {name} | {cells} | {np.log10(end / early).max():.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "parts", nargs="*", default=["standard", "suite", "held-out", "long", "others"]
    )
    parser.add_argument("--only", action="append", help="in place of the first three parts' agents")
    parts, only = (arguments := parser.parse_args()).parts, arguments.only
    usual = ["olq", "psrl", "wei-oql"]
    if "standard" in parts:
        compare(problems.standard(), only or [*usual, "ucrl3", "imed-rl"])
    if "suite" in parts:
        compare(problems.suite(), only or usual)
    if "held-out" in parts:
        for noise in ("none", "bernoulli"):
            print(f"Reward noise: {noise}")
            compare(problems.held_out(noise), only or usual)
    if "long" in parts:
        long_runs()
    if "others" in parts:
        rest = ["ucrl2", "ucrl3", "differential-q", "mdp-oomd", "mdp-exp2", "olq-paper", "uniform"]
        compare(problems.suite(), rest, REPORT_SEEDS[:8])
        episodic = ["ucb-hoeffding", "ucb-bernstein", "early-settled", "randql"]
        compare({"layered": problems.suite()["layered"]}, episodic, REPORT_SEEDS[:32])
        river = problems.suite()["jump_river"]
        for agent, options in (
            ("wei-oql", {"horizon": 99, "c": 1}),
            ("mdp-oomd", {"window": 10, "block": 30, "eta": 0.01}),
        ):
            print(
                agent,
                options,
                f"on jump_river: {mean_regret(river, agent, REPORT_SEEDS[:32], **options):,.0f}",
            )
