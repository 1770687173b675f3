"""Statistics over seeds: intervals, growth, and the tables that compare learners."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from olq_torch.core.errors import unknown
from olq_torch.sweeps.summary import Group

# Measures that a comparison can rest on, best first.
MEASURES = {
    "gap_regret": "Gap regret",
    "regret": "Regret",
    "eval_return": "Greedy return",
    "eval_gain": "Greedy reward per step",
    "total_reward": "Total reward",
}
# These are running means. They are plotted, and on request compared over a run's last tenth.
NAMES = MEASURES | {"episode_return": "Episode return", "average_reward": "Reward per step"}


def measure_name(measure: str, timed: Iterable[bool]) -> str:
    """`timed` has, for each run or group that is shown, whether its steps had durations."""
    units = sorted({"unit of time" if is_timed else "step" for is_timed in timed})
    return NAMES[measure].replace("per step", f"per {' or '.join(units)}")


def mean_interval(values: np.ndarray) -> np.ndarray:
    """Student's 95% interval of the mean over the first axis, as [2, …]. One seed gives none."""
    n, mean = len(values), values.mean(axis=0)
    margin = stdtrit(n - 1, 0.975) * values.std(axis=0, ddof=1) / math.sqrt(n) if n > 1 else np.nan
    return np.array([mean - margin, mean + margin])


def log_log_slope(x: np.ndarray, y: np.ndarray) -> float | None:
    if len(x) < 2 or (x <= 0).any() or (y <= 0).any():
        return None
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def growth_exponent(group: Group, measure: str) -> float | None:
    """The b of mean regret ≈ a·T^b, fitted over the last factor of ten in T."""
    steps, values = group.curve(measure)
    if not measure.endswith("regret") or not len(steps) or steps[0] > steps[-1] / 2:
        return None
    # Read off at points even in log T, so that the fit does not depend on where runs were logged.
    late = np.geomspace(max(steps[-1] / 10, steps[0]), steps[-1], 21)
    mean = values.mean(axis=0)
    if (mean[max(np.searchsorted(steps, late[0], "right") - 1, 0) :] <= 0).any():
        return None
    logs = np.interp(np.log(late), np.log(steps), np.log(np.maximum(mean, 1e-300)))
    return log_log_slope(late, np.exp(logs))


def ranked_measures(groups: list[Group]) -> list[str]:
    """Best first. Per step, what the episodes happened to return comes after the objective."""
    if any(group.runs[0].get("objective") != "per-step" for group in groups):
        return list(MEASURES)
    # Timed runs of equal steps last for unequal times, so their total rewards do not compare.
    last = "average_reward" if any(group.is_timed for group in groups) else "total_reward"
    return ["gap_regret", "regret", "eval_gain", "eval_return", last]


def main_measure(groups: list[Group], chosen: str | None) -> str:
    known = (m for m in ranked_measures(groups) if any(len(group.finals(m)) for group in groups))
    return chosen or next(known)


def lacks_an_interval(runs: list[dict[str, Any]]) -> bool:
    """Whether any seed's reward was drifting, or most seeds were played too briefly."""
    withheld = sum("eval_settled" in run and "eval_low" not in run for run in runs)
    return 2 * withheld > len(runs) or any(run.get("eval_settled") is False for run in runs)


def comparison(groups: list[Group], chosen: str | None = None) -> list[dict[str, Any]]:
    """A row for each learner and each measure that it has, or the chosen one."""
    rows = []
    for group in groups:
        for measure in [chosen] if chosen else ranked_measures([group]):
            if len(values := group.finals(measure)):
                low, high = _interval(group, measure, values)
                drifting = [run.get("eval_settled") is False for run in group.runs]
                rows.append(
                    {
                        "env": group.env,
                        "learner": group.label,
                        "measure": measure,
                        "seeds": len(values),
                        "mean": float(values.mean()),
                        "low": low,
                        "high": high,
                        "median": float(np.median(values)),
                        "worst": float(
                            values.max() if measure.endswith("regret") else values.min()
                        ),
                        "growth": growth_exponent(group, measure),
                        "steps": group.steps,
                        "drifting": sum(drifting) if measure == "eval_gain" else 0,
                        "is_timed": group.is_timed,
                    }
                )
    return rows


def _interval(group: Group, measure: str, values: np.ndarray) -> tuple[float | None, float | None]:
    """Over seeds; or for one seed that was played per step, that of its evaluation."""
    if measure == "eval_gain" and (len(values) == 1 or lacks_an_interval(group.runs)):
        only = group.runs[0] if len(group.runs) == 1 else {}
        return only.get("eval_low"), only.get("eval_high")
    if len(values) == 1:
        return None, None
    low, high = mean_interval(values).tolist()
    is_never_negative = measure == "gap_regret" and values.min() >= 0
    return max(low, 0.0) if is_never_negative else low, high


def ratios(groups: list[Group], measure: str, baseline: str | None) -> list[dict[str, Any]]:
    """Each learner's mean over the baseline's, as a geometric mean over the environments.

    An environment counts where both means are above 0. There are no rows unless two do.
    """
    labels = list(dict.fromkeys(group.label for group in groups))
    if baseline is not None and baseline not in labels:
        raise unknown("baseline", baseline, labels)
    usable = [g for g in groups if len(g.finals(measure)) and g.finals(measure).mean() > 0]
    baseline = baseline or ("psrl" if "psrl" in labels else next(iter(labels), None))
    bases = {group.env: group for group in usable if group.label == baseline}
    rows = []
    for label in labels:
        pairs = [
            (g, bases[g.env]) for g in usable if g.label == label != baseline and g.env in bases
        ]
        if len(pairs) > 1:
            each = {g.env: g.finals(measure).mean() / b.finals(measure).mean() for g, b in pairs}
            ratio, factor = math.exp(np.log(list(each.values())).mean()), _spread(pairs, measure)
            worst = (max if measure.endswith("regret") else min)(each, key=each.__getitem__)
            rows.append(
                {
                    "learner": label,
                    "baseline": baseline,
                    "measure": measure,
                    "environments": len(pairs),
                    "ratio": ratio,
                    "low": factor and ratio / factor,
                    "high": factor and ratio * factor,
                    "worst": float(each[worst]),
                    "worst_env": worst,
                    "least_steps": min(group.steps for group, _ in pairs),
                    "most_steps": max(group.steps for group, _ in pairs),
                    "is_timed": all(group.is_timed for group, _ in pairs),
                }
            )
    return rows


def _spread(pairs: list[tuple[Group, Group]], measure: str) -> float | None:
    """The factor either way of a 95% interval over seeds, for these environments.

    It is Student's interval on the logarithm, to first order. Runs that share a seed may be
    correlated, so their effects are summed before they are squared.
    """
    effects: dict[int, float] = defaultdict(float)
    fewest = min(len(group.finals(measure)) for pair in pairs for group in pair)
    if fewest < 2:
        return None
    for pair in pairs:
        for sign, group in zip((1, -1), pair, strict=True):
            values = group.finals_by_seed(measure)
            n, mean = len(values), sum(values.values()) / len(values)
            for seed, value in values.items():
                effects[seed] += sign * (value / mean - 1) / math.sqrt(n * (n - 1)) / len(pairs)
    return math.exp(min(stdtrit(fewest - 1, 0.975) * math.hypot(*effects.values()), 100))


def show_number(x: object) -> str:
    if not isinstance(x, int | float):
        return "–" if x is None else str(x)
    return f"{x:,.0f}" if 1000 <= abs(x) < 1e13 or x == 0 else f"{x:.4g}"
