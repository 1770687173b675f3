import itertools
import math

import numpy as np
import pytest
from helpers import SUITE, dense, deterministic_mdp, random_mdp
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from olq_torch import InputError
from olq_torch.mdp import (
    FiniteMDP,
    find_frequent_state,
    hitting_probability,
    load_mdp,
    worst_hitting_time,
)
from olq_torch.mdp.solving.frequent import search


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("inventory", (0, 2, 0.115967895)),
        ("attempts", (0, 7, 1)),
        ("dense_random", (1, 4, 0.405051639)),
    ],
)
def test_known_frequent_states(name, expected):
    assert find_frequent_state(load_mdp(SUITE / f"{name}.json")) == pytest.approx(
        expected, abs=1e-9
    )


def test_access_control_has_no_useful_one():
    mdp = load_mdp(SUITE / "access_control.json")
    assert find_frequent_state(mdp) is None
    assert find_frequent_state(mdp, 64).p == pytest.approx(2.5e-8, rel=0.02)


@given(st.integers(0, 10**6))
def test_both_measures_agree_with_trying_every_policy(seed):
    mdp = random_mdp(seed, states=3, actions=2)
    missing = dense(mdp) * [0, 1, 1]
    chains = [missing[range(3), rule] for rule in itertools.product(range(2), repeat=3)]
    escapes = [(x @ y @ z).sum(1).max() for x, y, z in itertools.product(chains, repeat=3)]
    assert hitting_probability(mdp, 0, 3) == pytest.approx(1 - max(escapes))
    times = [np.linalg.solve(np.eye(3) - chain, np.ones(3)).max() for chain in chains]
    assert worst_hitting_time(mdp, 0) == pytest.approx(max(times))


def test_starting_in_the_state_is_no_visit():
    ring = deterministic_mdp([[1], [2], [0]], np.zeros((3, 1)))
    assert (hitting_probability(ring, 0, 2), hitting_probability(ring, 0, 3)) == (0, 1)
    assert worst_hitting_time(ring, 0) == pytest.approx(3)


def test_a_state_that_can_be_avoided():
    mdp = deterministic_mdp([[0, 1], [0, 1]], np.zeros((2, 2)))
    assert find_frequent_state(mdp) is None
    assert worst_hitting_time(mdp, 0) == math.inf


@given(st.integers(0, 10**6))
def test_the_search_says_there_is_none_only_if_every_state_can_be_avoided(seed):
    rng = np.random.default_rng(seed)
    successors = rng.integers(6, size=(6, 2))
    successors[rng.random(6) < 0.6] = rng.integers(6)
    mdp = deterministic_mdp(successors, np.zeros((6, 2)))
    found = search(mdp)
    assert found.complete
    assert bool(found.best) == any(worst_hitting_time(mdp, s) < math.inf for s in range(6))


def test_a_long_horizon_is_found():
    ring = deterministic_mdp(np.roll(np.arange(300), -1)[:, None], np.zeros((300, 1)))
    lingering = FiniteMDP.from_arrays(0.99 * dense(ring) + 0.01 * np.eye(300)[:, None], ring.R)
    _, H, p = find_frequent_state(lingering)
    assert 300 < H < 320
    # The worst start is s₀ itself: either it lingers, or 299 more moves are needed.
    assert p == pytest.approx(0.01 + 0.99 * binom.sf(298, H - 1, 0.99))


def test_a_chance_too_small_for_float64_is_not_called_zero():
    s = np.arange(40)[:, None]
    ladder = FiniteMDP.from_outcomes(40, 1, s, 0, np.minimum((s + 1) * [0, 1], 39), [1, 1e-10], 0)
    with pytest.raises(InputError, match="above 0"):
        hitting_probability(ladder, 39, 39)
    assert hitting_probability(ladder, 39, 38) == 0
