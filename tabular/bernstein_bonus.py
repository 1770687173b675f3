"""Algorithm 1 with a Bernstein bonus, compared with the tight constants and then certified.

python -m tabular.bernstein_bonus
"""

import math
import sys
from pathlib import Path
from typing import Any

import olq_torch as olq

LOG_TERM = 3.0  # in place of ln(1/δ)
TIGHT = {"name": "olq-paper", "constants": "tight"}


def bernstein(n: float, variance: float) -> float:
    """The second term covers the first visits, when the variance is still seen too low."""
    return math.sqrt(2 * variance * LOG_TERM / n) + LOG_TERM / n


def main(out: Path, steps: int = 10**6, seeds: int = 8) -> tuple[dict[str, float], dict[str, Any]]:
    agents = [TIGHT | {"label": "tight"}, TIGHT | {"label": "Bernstein", "bonus": bernstein}]
    config = {"env": "inventory", "agents": agents, "steps": steps, "seeds": seeds}
    runs = olq.run_experiment(config, out / "regret")["runs"]
    regrets = {
        label: sum(run["gap_regret"] for run in runs if run["label"] == label) / seeds
        for label in ("tight", "Bernstein")
    }
    certificate = olq.certify_claims(
        "inventory",
        steps=steps,
        seeds=seeds,
        constants="tight",
        bonus=bernstein,
        out=out / "claims",
    )
    return regrets, certificate


if __name__ == "__main__":
    regrets, certificate = main(Path(sys.argv[1] if sys.argv[1:] else "runs/bernstein"))
    print(f"Mean gap regret: {regrets}", *certificate["summary"], sep="\n")
