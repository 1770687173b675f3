"""Gap regret of `olq` and the baselines, on seeds that no tuning has seen.

python -m tabular.benchmarks.regret [suite] [held-out] [long] [others]
"""

import sys
from typing import Any

import numpy as np

from tabular.benchmarks import problems
from tabular.benchmarks.problems import REPORT_SEEDS, geometric_mean, mean_regret, run_seeds


def compare(mdps: dict[str, Any], agents: list[str], seeds: range = REPORT_SEEDS) -> None:
    print("| MDP |", " | ".join(agents), "|", flush=True)
    table = []
    for name, mdp in mdps.items():
        table.append([mean_regret(mdp, agent, seeds) for agent in agents])
        print(f"| {name} |", " | ".join(f"{x:,.0f}" for x in table[-1]), "|", flush=True)
    means = (geometric_mean(1 + column) for column in np.transpose(table))
    print("| geometric mean |", " | ".join(f"{x:,.0f}" for x in means), "|\n", flush=True)


def long_runs() -> None:
    """Growth from 10⁶ to 10⁸ steps. A seed with linear regret has a late exponent near 1."""
    print("| MDP | at 10⁶ | at 10⁸ | exponent | worst seed at 10⁸ | its largest late exponent |")
    for name, mdp in problems.suite().items():
        curves = [result.curves for result in run_seeds(mdp, "olq", REPORT_SEEDS, 10**8)]
        early, late, end = (
            np.array([c["gap_regret"][c["step"] == step][0] for c in curves])
            for step in (10**6, 10**7, 10**8)
        )
        exponent = np.log10(end.mean() / early.mean()) / 2
        cells = f"{early.mean():,.0f} | {end.mean():,.0f} | {exponent:.2f} | {end.max():,.0f}"
        print(f"| {name} | {cells} | {np.log10(end / late).max():.2f} |", flush=True)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["suite", "held-out", "long", "others"]
    if "suite" in parts:
        compare(problems.suite(), ["olq", "psrl", "wei-oql"])
    if "held-out" in parts:
        for noise in ("none", "bernoulli"):
            print(f"Reward noise: {noise}")
            compare(problems.held_out(noise), ["olq", "psrl", "wei-oql"])
    if "long" in parts:
        long_runs()
    if "others" in parts:
        rest = ["ucrl2", "differential-q", "mdp-oomd", "mdp-exp2", "olq-paper", "uniform"]
        compare(problems.suite(), rest, REPORT_SEEDS[:8])
        episodic = ["ucb-hoeffding", "ucb-bernstein", "early-settled"]
        compare({"layered": problems.suite()["layered"]}, episodic)
        river = problems.suite()["jump_river"]
        for agent, options in (
            ("wei-oql", {"horizon": 99, "c": 1}),
            ("mdp-oomd", {"window": 10, "block": 30, "eta": 0.01}),
        ):
            print(
                agent,
                options,
                f"on jump_river: {mean_regret(river, agent, REPORT_SEEDS, **options):,.0f}",
            )
