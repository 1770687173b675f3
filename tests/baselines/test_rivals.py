"""IMED-RL, UCRL3, RandQL and the planners' shared parts, against numbers worked by hand."""

import math

import numpy as np
import pytest
from helpers import dense, random_mdp, small_agent, train
from pytest import approx

import olq_torch as olq
from olq_torch.baselines import imed_rl, psrl, ucrl3
from olq_torch.baselines.evaluation import Rows, empty_rows
from olq_torch.core.random import beta


@pytest.mark.parametrize("shift", [0.0, 3.0])
def test_imeds_divergence_is_the_kl_whatever_the_level_of_the_bias(shift):
    values, chances = np.array([0.0, 1.0]) + shift, np.array([0.7, 0.3])
    K, _ = imed_rl.divergence(values, chances, 0.5 + shift, 1 + shift, 0.0)
    assert approx(0.3 * math.log(0.3 / 0.5) + 0.7 * math.log(0.7 / 0.5), rel=1e-6) == K


def test_imeds_divergence_may_have_to_move_mass_to_an_unseen_ceiling():
    K, _ = imed_rl.divergence(np.array([0.25]), np.array([1.0]), 0.5, 1.0, 0.0)
    assert approx(math.log(0.75 / 0.5), rel=1e-6) == K


def test_imed_retries_an_action_when_its_index_is_the_least():
    def choice(visits):
        agent = small_agent("imed-rl", 1, 2, index="paper")
        for action, reward in [(0, 0.5)] * visits + [(1, 0.0)] * 3:
            agent.update(0, action, reward, 0)
        return agent.act(0)

    # Action 1 has the rewards 0, 0, 0 and the imagined ½. Its K is ¾·ln 2, and its index
    # 3K + ln 3 = ln 14.27. That of action 0 is the logarithm of its visits.
    assert (choice(14), choice(15)) == (0, 1)


def test_ucrl3s_intervals():
    n, risk = 1000, 1e-3
    ell = 1.12 * math.log(math.log(1120) * math.log(1254.4) / (risk * math.log(1.12) ** 2))
    assert ucrl3.reward_width(0.01, n, risk) == approx(math.sqrt(0.02 * ell / n) + 7 * ell / 3000)
    hoeffding = math.sqrt(1.001 * math.log(1001**0.5 / risk) / 2000)
    assert ucrl3.reward_width(0.25, n, risk) == approx(hoeffding)
    q = ucrl3.chance_bound(0.0, 1.0, n, risk, 1.0)  # near 0, Bernstein's width is the smaller
    assert q == approx(math.sqrt(2 * q * (1 - q) * ell / n) + ell / 3000, rel=1e-3)
    q = ucrl3.chance_bound(0.5, 0.0, n, risk, 1.0)
    proxy = (0.5 - q) / math.log(1 / q - 1)
    width = math.sqrt(2 * proxy * 1.001 * math.log(2 * 1001**0.5 / risk) / n)
    assert 0.5 - q == approx(width, rel=1e-3)


def test_ucrl3s_support_and_most_hopeful_chances():
    moves, u = np.array([0.0, 0, 6, 0, 4]), np.array([5.0, 4, 2, 1, 0])
    lower, upper = np.array([0, 0, 0.4, 0, 0.2]), np.array([0.1, 0.1, 0.8, 0.1, 0.6])
    pair, work = (moves, lower, upper, u, np.arange(5)), np.zeros((2, 7))
    # Outside a support with 1, 2 or 3 unseen outcomes, the rest are worth 0.5, 0.1 or 0.
    assert [ucrl3.widen_support(*pair, 0, kappa / 2, work) for kappa in (0.6, 0.2, 0)] == [1, 2, 3]
    assert ucrl3.best_chances(*pair, 2, work[0]) == approx(0.5 + 0.4 + 1.2)
    assert work[0, :5] == approx([0.1, 0.1, 0.6, 0, 0.2])


def test_ucrl3_with_its_papers_constants_learns_river_swim():
    _, result = train("river-swim", "ucrl3", 100_000, constants="theory")
    assert 500 < result.gap_regret < 10_000
    assert not result.notes


@pytest.mark.parametrize("acting", ["lowest", "latest"])
def test_randql(acting):
    agent = small_agent("randql", 2, 1, horizon=2, ensemble=2, prior=1, inflation=2, acting=acting)
    rng = np.array([agent.state_dict()["rng"]])
    agent.update(0, 0, 0.25, 1)  # n₀ = ½ and m = 1 + 2·½; the sample is 0.25 + 1, and the top is 2
    draws = [(beta(rng, 2.0, 0.5), beta(rng, 1.5, 1.0)) for _ in range(2)]
    expected = [(1 - w) * 2 + w * (u * 1.25 + (1 - u) * 2) for u, w in draws]
    m = agent.tables
    assert m.ensemble[0, 0, 0].tolist() == approx(expected)
    assert float(m.q[0, 0, 0]) == float(m.v[0, 0]) == approx(max(expected))
    agent.update(1, 0, 1.0, 0)
    agent.update(0, 0, 1.0, 1)  # a sample at the top raises every table
    assert (float(m.q[0, 0, 0]) > max(expected) + 1e-9) == (acting == "latest")


def test_beta_draws_with_tiny_shapes_are_numbers():
    rng = np.array([0])
    assert np.mean([beta(rng, 1e-4, 3e-4) for _ in range(4000)]) == approx(0.25, abs=0.03)


@pytest.mark.parametrize(("outcomes", "prior"), [(5, 1.0), (100, 1.0), (100, 2.5)])
def test_psrl_draws_from_the_dirichlet_posterior(outcomes, prior):
    moves, rng, rows = np.zeros(outcomes), np.array([1]), empty_rows(1, 2 * outcomes)
    moves[:2], draws = (2, 1), []
    for _ in range(6000):
        psrl.draw_moves(rng, moves, prior, rows, 0)
        end = rows.starts[1]
        chances = np.bincount(rows.targets[:end], rows.chances[:end], outcomes)
        draws.append([chances[0], chances[outcomes // 2 :].sum()])
    mean = np.array([2 + prior / outcomes, prior * (1 - outcomes // 2 / outcomes)]) / (3 + prior)
    assert np.mean(draws, axis=0) == approx(mean, rel=0.04)
    assert np.var(draws, axis=0) == approx(mean * (1 - mean) / (4 + prior), rel=0.08)


@pytest.mark.parametrize(
    "mdp",
    [
        random_mdp(0, 30, concentration=0.05),
        olq.make_env("river-swim", size=40).model,
        olq.make_env("episodic").model,  # periodic
    ],
)
@pytest.mark.parametrize("discount", [1.0, 0.99])
def test_policy_iteration_solves_the_optimality_equation(mdp, discount):
    rows = Rows(mdp.P.indptr.astype(np.uint32), mdp.P.indices.astype(np.uint32), mdp.P.data.copy())
    q, plan = np.zeros(mdp.R.shape), np.zeros(mdp.states, np.int64)
    assert psrl.solve(rows, mdp.R.copy(), ~mdp.available, discount, q, plan)
    gain = olq.mdp.solve(mdp).gain if discount == 1 else 0.0
    assert q + gain == approx(mdp.R + discount * dense(mdp) @ q.max(axis=1), abs=1e-4)


def test_a_planner_that_stops_at_its_cap_says_so():
    agent = small_agent("ucrl2", 2, 1, reward_radius=0, transition_radius=0)
    assert not agent.notes
    for _ in range(10):  # two closed classes with different gains: the iteration cannot converge
        agent.update(0, 0, 0.0, 0)
        agent.update(1, 0, 1.0, 1)
    agent.act(0)
    assert "cap" in agent.notes[0]


def test_mdp_oomds_theory_takes_rewards_as_they_are_and_balances_its_step():
    given = {"constants": "theory", "mixing_time": 1, "hitting_time": 2}
    m = small_agent("mdp-oomd", total_steps=2**48, **given).tables  # N = 192 and B = 73,728
    assert m.eta == approx(73_728 * math.sqrt(2 * 48 * math.log(2) / (2 * 2**48 * 192**3)))
    agent = small_agent("mdp-oomd", 2, 2, total_steps=9, window=1, block=2, eta=0.75, **given)
    agent.update(0, 0, 1.0, 1)  # g = (1/½, 0), so z = (1/(½ + λ), 1/(2 + λ)) with λ = 1
    agent.update(1, 1, 1.0, 0)
    assert agent.tables.z[0].tolist() == approx([2 / 3, 1 / 3])
