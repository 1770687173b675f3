import numpy as np
import pytest

from olq_torch.reports.statistics import bootstrap_interval, comparison
from olq_torch.sweeps.summary import Group


def test_the_interval_is_near_the_normal_one_for_many_seeds():
    values = np.random.default_rng(0).normal(5, 2, 400)
    low, high = bootstrap_interval(values)
    assert low < values.mean() < high
    assert high - low == pytest.approx(2 * 1.96 * 2 / 20, rel=0.15)


def test_a_row_has_the_median_the_worst_seed_and_the_late_growth():
    scales = [1, 2, 6]
    rows = [
        [{"step": t, "gap_regret": c * max(t, 100) ** 0.5} for t in (1, 100, 1000, 3000, 10_000)]
        for c in scales
    ]
    runs = [{"gap_regret": 100 * c, "eval_return": c} for c in scales]
    regret, score = comparison([Group("e", "l", runs, rows)])
    assert [regret[key] for key in ("mean", "median", "worst", "growth")] == pytest.approx(
        [300, 200, 600, 0.5]
    )
    assert (score["worst"], score["growth"]) == (1, None)
