"""How far the tight bonus can shrink on one MDP before optimism is seen to fail. Not a proof."""

from typing import Any

import numpy as np

from olq_torch.certify.observed import Trial, run_trials
from olq_torch.certify.verdict import TOLERANCE
from olq_torch.mdp.model import FiniteMDP

SHARES = (*(2.0**-k for k in range(10)), 0.0)  # of the bonus that the certificate's runs used


def measure_smaller_bonuses(
    mdp: FiniteMDP, options: dict[str, Any], full: list[Trial]
) -> dict[str, Any]:
    """Repeat the `full` runs with ever smaller bonuses, on the same seeds."""
    bonus, steps = full[0].agent.tables.bonus, full[0].result.steps
    seeds = [trial.agent.seed for trial in full]
    sizes = [bonus * share for share in SHARES] if bonus else [0.0]
    rows = [_outcome(full)]
    rows += [_outcome(run_trials(mdp, options | {"bonus": b}, steps, seeds)) for b in sizes[1:]]
    failures = [row["failed_seeds"] for row in rows]
    safe = next((i for i, failed in enumerate(failures) if failed), len(sizes))
    return {
        "method": "observed, not proved",
        "seeds": len(seeds),
        "least_without_failure": sizes[safe - 1] if safe else None,
        "first_failure": sizes[safe] if safe < len(sizes) else None,
        "series": {"bonus": sizes, **{key: [row[key] for row in rows] for key in rows[0]}},
    }


def mean_gap_regret(trials: list[Trial]) -> float:
    return float(np.mean([trial.result.rows[-1]["gap_regret"] for trial in trials]))


def _outcome(trials: list[Trial]) -> dict[str, float]:
    margins = [trial.optimism_margin for trial in trials]
    return {
        "gap_regret": mean_gap_regret(trials),
        "margin": min(margins),
        "failed_seeds": sum(margin < -TOLERANCE for margin in margins),
    }
