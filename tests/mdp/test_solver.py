import numpy as np
import pytest
from helpers import SUITE, dense, deterministic_mdp, random_mdp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import olq_torch as olq
from olq_torch import mdp as exact
from olq_torch.mdp.solving.episodic import episode_length

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("name", "gain", "span"),
    [
        ("jump_river", 0.209602667, 3.2147),
        ("dense_random", 0.677172067, 0.6379),
        ("garnet", 0.830679257, 0.8353),
        ("admission", 0.895629944, 7.1144),
        ("inventory", 0.516952161, 1.7502),
        ("access_control", 0.343455244, 3.1875),
        ("attempts", 0.101866560, 0.8981),
        ("layered", 0.807690681, 0.7786),
    ],
)
def test_known_gains_and_spans(name, gain, span):
    mdp = exact.load_mdp(SUITE / f"{name}.json")
    solution = exact.solve(mdp)
    assert solution.gain == pytest.approx(gain, abs=1e-9)
    assert solution.span == pytest.approx(span, abs=1e-4)
    assert solution.error < 1e-10
    assert exact.policy_gain(mdp, solution.policy) == pytest.approx(gain, abs=1e-9)


def test_the_forest_of_pymdptoolbox():
    wait = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]
    P = np.array([wait, [[1, 0, 0]] * 3]).transpose(1, 0, 2)
    assert exact.solve(
        exact.FiniteMDP.from_arrays(P, [[0, 0], [0, 1], [4, 2]])
    ).gain == pytest.approx(3.24)


def gains_by_linear_program(mdp):
    """The multichain program: least g with g ≥ Pg and g + v ≥ R + Pv."""
    own = np.repeat(np.eye(mdp.states), mdp.actions, axis=0)
    drift = mdp.P.toarray() - own
    rows = np.block([[drift, 0 * own], [-own, drift]])
    limits = np.concatenate([np.zeros(len(own)), -mdp.R.ravel()])
    cost = np.repeat([1, 0], mdp.states)
    return linprog(cost, rows, limits, bounds=(None, None)).x[: mdp.states]


@given(seeds, st.integers(1, 8), st.integers(1, 4))
def test_the_solver_agrees_with_a_linear_program(seed, states, actions):
    mdp = random_mdp(seed, states, actions)
    assert exact.solve(mdp).gain == pytest.approx(gains_by_linear_program(mdp)[0], abs=1e-7)


@given(seeds)
def test_periodic_and_multichain_mdps_get_the_right_gain_or_a_message(seed):
    rng = np.random.default_rng(seed)
    mdp = deterministic_mdp(rng.integers(7, size=(7, 2)), rng.random((7, 2)))
    gains = gains_by_linear_program(mdp)
    if np.ptp(gains[mdp.reachable]) > 1e-6:
        with pytest.raises(olq.InputError, match="depends on the start"):
            exact.solve(mdp)
    else:
        assert exact.solve(mdp).gain == pytest.approx(gains[0], abs=1e-7)


def test_two_states_that_swap():
    solution = exact.solve(deterministic_mdp([[1], [0]], [[1], [0]]))
    assert (solution.gain, solution.span) == pytest.approx((0.5, 0.5))


def test_a_chain_too_slow_for_value_iteration():
    mdp = exact.FiniteMDP.from_arrays([[[1 - 1e-6, 1e-6]], [[3e-6, 1 - 3e-6]]], [[1], [0]])
    solution = exact.solve(mdp)
    assert solution.gain == pytest.approx(0.75, abs=1e-9)
    assert abs(solution.gain - 0.75) <= solution.error


def test_a_long_river():
    solution = exact.solve(olq.make_env("river-swim", size=2000).model)
    assert solution.policy.all()
    assert solution.gain == pytest.approx(6 / 19)  # the right bank's share, by detailed balance


@given(seeds)
def test_the_gain_of_a_stochastic_policy(seed):
    mdp, policy = random_mdp(seed), np.random.default_rng(seed).dirichlet(np.ones(3), 5)
    limit = np.linalg.matrix_power(np.einsum("sa,sat->st", policy, dense(mdp)), 4096)
    assert exact.policy_gain(mdp, policy) == pytest.approx(limit[0] @ (policy * mdp.R).sum(1))


def test_a_policy_with_two_closed_classes_is_judged_from_the_start():
    P = [[[0, 0.25, 0.75]], [[0, 1, 0]], [[0, 0, 1]]]
    assert exact.policy_gain(
        exact.FiniteMDP.from_arrays(P, [[9], [4], [0]]), [0, 0, 0]
    ) == pytest.approx(1)


@given(seeds, st.integers(1, 5))
def test_the_operators_are_monotone_and_commute_with_shifts(seed, horizon):
    mdp, (v, lift) = random_mdp(seed), np.random.default_rng(seed).random((2, 5))
    assert exact.bellman(mdp, v) == pytest.approx((mdp.R + dense(mdp) @ v).max(1))
    image = exact.averaged_bellman(mdp, v, horizon)
    assert exact.averaged_bellman(mdp, v + 3, horizon) == pytest.approx(image + 3)
    assert (exact.averaged_bellman(mdp, v + lift, horizon) >= image).all()


def test_the_projection():
    assert exact.project(np.array([1.0, 9, 2]), 2).tolist() == [1, 5, 2]


@given(seeds, st.integers(1, 5))
def test_the_episodic_reduction_keeps_the_best_return(seed, H):
    rng = np.random.default_rng(seed)
    P, R = rng.dirichlet(np.ones(3), (H, 3, 2)), rng.random((H, 3, 2))
    best = np.zeros(3)
    for h in reversed(range(H)):
        best = (R[h] + P[h] @ best).max(1)
    mdp = exact.reduce_episodic(P, R, start=1)
    assert (mdp.states, episode_length(mdp)) == (3 * H, H)
    assert exact.solve(mdp).gain * H == pytest.approx(best[1])
    assert exact.hitting_probability(mdp, 1, H) == pytest.approx(1)


def test_episodes_of_varying_length_have_none():
    assert episode_length(exact.load_mdp(SUITE / "attempts.json")) is None
