"""Algorithm 1 with tight constants on the suite: its regret at T = 10⁸, and how fast that grows.

python -m tabular.benchmarks.tight [MDP]...
"""

import sys

import numpy as np

from tabular.benchmarks.problems import (
    REPORT_SEEDS,
    prepared,
    regret_at,
    run_once,
    run_seeds,
    suite,
)

STEPS = 10**8
MOST_HEADS = 8  # optimism holds for any H, and the assumption's can be 64, which is slow

if __name__ == "__main__":
    print("| MDP | The assumption's H | H* | b | Gap regret | Share of uniform's | Exponent |")
    mdps = suite()
    for name in sys.argv[1:] or mdps:
        mdp = mdps[name]
        H = prepared(mdp, "olq-paper", STEPS, constants="tight").options.horizon
        options = {"constants": "tight", "horizon": min(H, MOST_HEADS)}
        results = run_seeds(mdp, "olq-paper", REPORT_SEEDS[:8], STEPS, **options)
        before, end = (regret_at(results, step).mean() for step in (STEPS // 10, STEPS))
        uniform = run_once(mdp, "uniform", REPORT_SEEDS[0], STEPS).gap_regret
        m = prepared(mdp, "olq-paper", STEPS, **options).tables
        figures = f"{end:,.0f} | {end / uniform:.3f} | {np.log10(end / before):.2f}"
        print(f"| {name} | {H} | {m.span:.2f} | {m.bonus:.1f} | {figures} |", flush=True)
