import numpy as np
import pytest

from olq_torch.reports.statistics import comparison, mean_interval, ratios
from olq_torch.sweeps.summary import Group


def group(env, label, values):
    runs = [{"seed": seed, "steps": 10, "gap_regret": x} for seed, x in enumerate(values)]
    return Group(env, label, runs, [[] for _ in runs])


@pytest.mark.parametrize("seeds", [2, 4, 8, 50])
def test_the_interval_covers_the_mean_of_normal_data_as_often_as_it_says(seeds):
    low, high = mean_interval(np.random.default_rng(0).normal(5, 2, (seeds, 20_000)))
    assert np.mean((low < 5) & (high > 5)) == pytest.approx(0.95, abs=0.01)


def test_a_row_has_the_median_the_worst_seed_and_the_late_growth():
    scales = [1, 2, 6]
    rows = [
        [{"step": t, "gap_regret": c * max(t, 100) ** 0.5} for t in (1, 100, 1000, 3000, 10_000)]
        for c in scales
    ]
    runs = [{"seed": c, "steps": 10_000, "gap_regret": 100 * c, "eval_return": c} for c in scales]
    regret, score = comparison([Group("e", "l", runs, rows)])
    found = [regret[key] for key in ("mean", "median", "worst", "growth", "low")]
    assert found == pytest.approx([300, 200, 600, 0.5, 0])
    assert (score["worst"], score["growth"]) == (1, None)


def test_the_ratio_is_a_geometric_mean_over_the_environments_that_have_one():
    means = {"a": (2, 1), "b": (80, 10), "nothing to lose": (0, 0)}
    groups = [group(env, k, [x, x]) for env in means for k, x in zip("xy", means[env], strict=True)]
    (row,) = ratios(groups, "gap_regret", "y")
    found = [row[key] for key in ("ratio", "low", "high", "worst", "environments")]
    assert (found, row["worst_env"]) == (pytest.approx([4, 4, 4, 8, 2]), "b")


@pytest.mark.parametrize("luck_of_a_seed", [0, 0.2])
def test_the_ratios_interval_covers_also_when_runs_of_one_seed_are_alike(luck_of_a_seed):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(500):
        luck = {"x": rng.normal(0, luck_of_a_seed, 4), "y": 0}
        groups = [
            group(env, label, mean * (1 + luck[label] + rng.normal(0, 0.15, 4)))
            for env in "abc"
            for label, mean in (("x", 30), ("y", 10))
        ]
        (row,) = ratios(groups, "gap_regret", "y")
        covered += row["low"] < 3 < row["high"]
    assert 0.93 <= covered / 500 <= 0.98
