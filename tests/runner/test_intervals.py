"""The statistics of an evaluation, on rewards whose true mean is known."""

import numpy as np
import pytest

from olq_torch.runner.scoring import episodes, long_run
from olq_torch.runner.scoring.long_run import score_pair, score_steps

SEEDS = range(11, 111)


def queue_rewards(load, steps, num_envs, seed):
    """Minus the length of an M/M/1 queue that starts empty, in blocks, by Lindley's recursion."""
    arrives = np.random.default_rng(seed).random((steps // num_envs, num_envs)) < load / (1 + load)
    walk = np.cumsum(2 * arrives - 1, axis=0)
    lengths = walk - np.minimum.accumulate(walk.clip(max=0))
    return -lengths.reshape(min(250, len(lengths)), -1, num_envs).mean(axis=1)


def share(flags):
    return np.mean(list(flags))


@pytest.mark.parametrize(
    ("load", "num_envs", "least_given"),
    [(0.5, 1, 0.95), (0.5, 40, 0.95), (0.8, 1, 0.9), (0.8, 8, 0.9), (0.95, 1, 0), (0.95, 8, 0)],
)
def test_intervals_cover_a_stable_queue(load, num_envs, least_given):
    scores = [score_steps(queue_rewards(load, 40_000, num_envs, seed)) for seed in SEEDS]
    assert share(x.low <= -load / (1 - load) <= x.high for x in scores) >= 0.93
    assert share(x.has_interval for x in scores) >= least_given
    assert share(not x.has_settled for x in scores) <= 0.05
    if least_given:  # they are not safe merely by being wide
        needed = 2 * 1.96 * np.std([x.mean for x in scores])
        assert np.median([x.high - x.low for x in scores]) < 1.7 * needed


@pytest.mark.parametrize("num_envs", [1, 8, 40])
def test_an_unstable_queue_is_flagged(num_envs):
    scores = [score_steps(queue_rewards(1.1, 40_000, num_envs, seed)) for seed in SEEDS[:30]]
    assert not any(x.has_settled or x.has_interval for x in scores)
    assert "still falling" in scores[0].notes[0]


def test_one_copy_that_runs_away_is_enough():
    blocks = queue_rewards(0.5, 40_000, 8, 11)
    blocks[:, :1] = queue_rewards(1.3, 5000, 1, 11)
    assert not score_steps(blocks).has_settled


def test_many_short_copies_share_a_bias_and_get_no_interval():
    scores = [score_steps(queue_rewards(0.9, 100_000, 400, seed)) for seed in SEEDS[:10]]
    assert all(x.mean > -8 and not x.has_interval for x in scores)  # the truth is −9


def test_a_backlog_at_the_start_is_left_out():
    blocks = queue_rewards(0.5, 40_000, 1, 11) - (50 - np.arange(250)).clip(min=0)[:, None]
    score = score_steps(blocks)
    assert score.low < -1 < score.high < score.low + 0.3


@pytest.mark.parametrize(("events", "least_given"), [(4, 0), (40, 0.95)])
def test_rare_large_costs(events, least_given):
    def rewards(rng):
        return rng.normal(size=(256, 8)) - 1000 * rng.poisson(events / 2048, (256, 8))

    scores = [score_steps(rewards(np.random.default_rng(seed))) for seed in SEEDS]
    assert share(x.low <= -1000 * events / 2048 <= x.high for x in scores) >= 0.93
    assert share(x.has_interval for x in scores) >= least_given


def test_a_season_that_all_copies_share_widens_the_interval():
    season = np.sin(np.arange(256) / 5.3)[:, None]
    for seed in SEEDS[:10]:
        score = score_steps(season + np.random.default_rng(seed).normal(size=(256, 64)))
        assert score.low < 0 < score.high


def test_copies_that_all_end_at_the_top_of_a_season_get_no_interval():
    rates = 5 + 2 * np.sin(2 * np.pi * np.arange(3125) / 8760)
    for seed in SEEDS[:20]:
        costs = np.random.default_rng(seed).poisson(rates[:, None], (3125, 8))
        assert not score_steps(-costs.reshape(-1, 5, 8).mean(axis=1)).has_interval


def test_identical_copies_count_once():
    env_index = queue_rewards(0.5, 10_000, 1, 11)
    assert score_steps(np.tile(env_index, 8)) == score_steps(env_index)


def test_a_steady_gap_between_drifting_systems_gets_no_interval():
    drifting, noise = queue_rewards(1.2, 10_000, 1, 11), queue_rewards(0.5, 10_000, 1, 12)
    difference = score_pair(drifting + noise, drifting)[2]
    assert not difference.has_interval and not difference.has_settled


def test_the_correlation_time_of_an_autoregression():
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.8], np.random.default_rng(11).normal(size=(20_000, 4)), axis=0)
    assert long_run.correlation_time(series) == pytest.approx(1.8 / 0.2, rel=0.1)


def test_episodes_count_by_when_they_began():
    num_envs, lengths = np.array([0, 0, 1, 0, 0]), np.array([1, 2, 4, 3, 2])
    # Copy 1 has an episode under way since step 4, so copy 0's from step 6 does not count.
    sample = episodes.fair_sample(num_envs, 10.0 * lengths, lengths, played=np.array([9, 9]))
    assert sample.is_fair and sample.lengths.tolist() == [1, 2, 3, 4]
    assert not episodes.fair_sample(num_envs, 10.0 * lengths, lengths, np.array([9, 9, 9])).is_fair
