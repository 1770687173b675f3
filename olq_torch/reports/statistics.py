"""What is said about a set of seeds: intervals, growth, and the table that compares learners."""

import numpy as np

from olq_torch.sweeps.summary import Group

RESAMPLES = 1000
# Measures that a comparison can rest on, best first.
MEASURES = {
    "gap_regret": "Gap regret",
    "regret": "Regret",
    "eval_return": "Greedy return",
    "eval_gain": "Greedy reward per step",
    "total_reward": "Total reward",
}
COLUMNS = ("env", "learner", "measure", "seeds", "mean", "low", "high", "median", "worst", "growth")


def bootstrap_interval(values: np.ndarray) -> np.ndarray:
    """The 95% percentile interval of the mean over the first axis, as [2, …]."""
    n = len(values)
    weights = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), RESAMPLES) / n
    return np.quantile(weights @ values, [0.025, 0.975], axis=0)


def log_log_slope(x: np.ndarray, y: np.ndarray) -> float | None:
    if len(x) < 2 or (x <= 0).any() or (y <= 0).any():
        return None
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def growth_exponent(group: Group, measure: str) -> float | None:
    """The b of mean regret ≈ a·T^b, fitted over the last factor of ten in T."""
    steps, values = group.curve(measure)
    if not measure.endswith("regret") or not len(steps):
        return None
    late = steps >= steps[-1] / 10
    return log_log_slope(steps[late], values.mean(axis=0)[late])


def comparison(groups: list[Group]) -> list[dict[str, object]]:
    """A row of COLUMNS for each learner and each measure that it has."""
    rows: list[dict[str, object]] = []
    for group in groups:
        for measure in MEASURES:
            if len(values := group.finals(measure)):
                interval = bootstrap_interval(values).tolist() if len(values) > 1 else [None, None]
                worst = values.max() if measure.endswith("regret") else values.min()
                cells = (
                    *(
                        group.env,
                        group.label,
                        measure,
                        len(values),
                        float(values.mean()),
                        *interval,
                    ),
                    *(float(np.median(values)), float(worst), growth_exponent(group, measure)),
                )
                rows.append(dict(zip(COLUMNS, cells, strict=True)))
    return rows


def show_number(x: object) -> str:
    if not isinstance(x, int | float):
        return "–" if x is None else str(x)
    return f"{x:,.0f}" if 1000 <= abs(x) < 1e13 or x == 0 else f"{x:.4g}"
