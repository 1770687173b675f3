"""Each baseline's update, against numbers worked by hand."""

import math

import numpy as np
import pytest
from helpers import SUITE, small_agent, train
from pytest import approx

import olq_torch as olq
from olq_torch.baselines import ucrl2
from olq_torch.core.random import gamma


def test_wei_oql():
    agent = small_agent("wei-oql", 2, 2, horizon=4, c=0.1)  # discount 0.8
    agent.update(0, 0, 0.1, 1)  # 0.1 + 0.8·4 + 0.1·2
    agent.update(0, 1, 0.0, 1)  # 3.4, a decoy for the max
    assert (agent.tables.q[0].tolist(), float(agent.tables.v[0])) == (
        approx([3.5, 3.4]),
        approx(3.5),
    )
    agent.update(0, 0, 1.0, 0)  # the estimate rises, and the running minimum stays
    assert agent.tables.estimate[0, 0] == approx(3.5 / 6 + 5 / 6 * (1 + 2.8 + 0.1 * 2**0.5))
    assert agent.tables.q[0, 0] == approx(3.5)


def test_mdp_oomd():
    agent = small_agent("mdp-oomd", 2, 2, window=1, block=2, eta=0.75)
    agent.update(0, 0, 0.0, 1)  # g = (−1/½, 0), so z = (1/(3.5 + λ), 1/(2 + λ)) with λ = −½
    agent.update(1, 1, 1.0, 0)  # too near the block's end to be used
    assert agent.tables.z.numpy() == approx(np.array([[1 / 3, 2 / 3], [0.5, 0.5]]))
    shift = -2 + 3.25**0.5  # solves 1/(4.5 + λ) + 1/(1.5 + λ) = 1
    assert agent.tables.pi[0, 0] == approx(1 / (4.5 + shift))


def test_mdp_exp2():
    agent = small_agent("mdp-exp2", 2, 2, window=2, pieces=1, eta=0.5, mix=0.1)
    for s, a, r in [(1, 0, 1.0), (1, 0, 1.0), (0, 1, 0.25), (1, 0, 0.75)]:
        agent.update(s, a, r, 0)
    assert agent.tables.q.tolist() == [[0, -2], [0, 0]]  # (1 − 2) / ½; the first two steps wait
    assert agent.tables.pi[0, 1] == approx(0.9 / (1 + math.e) + 0.05)


def play_episodes(agent, rewards):
    for last in rewards:
        agent.update(0, 0, 0.5, 1)
        agent.update(1, 0, last, 0)
    return agent.tables


def test_ucb_hoeffding():
    m = play_episodes(
        small_agent("ucb-hoeffding", 2, 1, horizon=2, c=8**-0.5), [0.25, 0.0]
    )  # b = 1/√n
    assert m.q[0, 0, 0] == approx(3.5 / 4 + 3 / 4 * (0.5 + 1.25 + 0.5**0.5))
    assert m.q[1, 1, 0] == approx(1.25 / 4 + 3 / 4 * 0.5**0.5)
    assert m.v[0, 0] == 2  # capped at H


def test_ucb_bernstein():
    m = play_episodes(small_agent("ucb-bernstein", 2, 1, horizon=2, c=0.1, c2=9), [0.1, 0.0])
    # β₁ = 0.1·(√(2·2) + √(2⁷·2)) = 1.8, so V₂ is 2 and then 1, which has variance ¼.
    beta = 0.1 * (math.sqrt(2 * 2.25 / 2) + 16 / 2)
    assert m.q[0, 0, 0] == approx((2.5 + 0.9) / 4 + 3 / 4 * (0.5 + 1 + (beta - 1.8 / 4) / 1.5))


def test_early_settled():
    agent = small_agent("early-settled", 2, 1, horizon=2, c=0.05)
    m, b = play_episodes(agent, [0.5]), 0.05 * 8**0.5
    assert [m.q_upper[1, 1, 0], m.q_lower[1, 1, 0], m.q_reference[1, 1, 0]] == approx(
        [0.5 + b, 0.5 - b, 0.7]
    )
    assert (m.v_reference[1, 1], m.unsettled[1, 1], m.unsettled[0, 0]) == (approx(0.5 + b), 0, 1)
    play_episodes(agent, [0.0])
    assert m.v[1, 1] < m.v_reference[1, 1] == approx(0.5 + b)  # settled, so it stays
    # V^R(s′) was 2 and then 0.5 + b, and the advantage was 0 both times.
    mean, spread = (2.5 + b) / 2, 0.05 * 0.5**0.5 * (1.5 - b) / 2
    assert m.q_reference[0, 0, 0] == approx(
        2.7 / 4 + 3 / 4 * (0.5 + mean + 4 / 3 * spread + 0.2 / 2**0.75)
    )


def test_differential_q():
    agent = small_agent("differential-q", 2, 2, alpha=0.5, decay=0, eta=0.2)
    agent.update(1, 1, 1.0, 0)
    agent.update(0, 0, 0.5, 1)  # error 0.5 − 0.1 + 0.5
    assert agent.tables.q.numpy() == approx(np.array([[0.45, 0], [0, 0.5]]))
    m = train("inventory", "differential-q", 5000)[0].tables
    assert float(m.gain) == approx(m.eta * float(m.q.sum()))


def test_ucrl2_moves_mass_from_the_worst_states_to_the_best():
    u, moves = np.array([5.0, 1, 3]), np.array([4.0, 1, 11, 0])
    # An L1 radius of 2/√16 moves 4 of 16 counts: 1 from state 1, then 3 from state 2.
    assert ucrl2.best_expectation(moves, 16, 2.0, u, u.argsort()) == approx((8 * 5 + 8 * 3) / 16)


def test_ucrl2_replans_when_a_count_doubles():
    agent, starts = small_agent("ucrl2", 1, 1, constants="theory"), set()
    for _ in range(300):
        agent.update(0, agent.act(0), 0.0, 0)
        starts.add(int(agent.tables.counts_before))
    assert sorted(starts) == [0, 1, 2, 4, 8, 16, 32, 64, 128, 256]
    assert agent.tables.q[0, 0] == approx(math.sqrt(7 * math.log(2 * 257 / 0.05) / 512))


def test_psrl_follows_both_of_tsdes_rules():
    agent, ends = small_agent("psrl", 1, 1), set()
    for _ in range(22):
        agent.update(0, agent.act(0), 0.25, 0)
        ends.add(int(agent.tables.counts_before))
    assert sorted(ends) == [1, 3, 6, 10, 15, 21]  # a first visit, then one step longer each time
    assert (agent.tables.moves.tolist(), float(agent.tables.reward_sums)) == ([[[22, 0]]], 5.5)


@pytest.mark.parametrize("shape", [0.1, 1.0, 7.5])
def test_psrls_gamma_draws_have_the_right_moments(shape):
    rng = np.array([3])
    draws = np.array([gamma(rng, shape) for _ in range(40_000)])
    assert (draws.mean(), draws.var()) == (approx(shape, rel=0.05), approx(shape, rel=0.12))


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        (
            "wei-oql",
            {"span": 2},
            {"horizon": (1e6 / 6 / math.log(8e7)) ** (1 / 3), "c": 8 * math.log(4e7) ** 0.5},
        ),
        (
            "mdp-oomd",
            {"mixing_time": 1, "hitting_time": 2},
            {"window": 80, "block": 12713, "eta": 1 / 21600},
        ),
        (
            "mdp-exp2",
            {"mixing_time": 1, "sigma": 0.1},
            {"window": 111, "pieces": 2498, "eta": 0.1 / 2664},
        ),
        ("ucb-hoeffding", {"horizon": 2}, {"c": 1, "iota": math.log(1.2e8)}),
        ("ucb-bernstein", {"horizon": 2}, {"c": 1, "c2": 1}),
        ("early-settled", {"horizon": 2}, {"c": 1, "iota": math.log(1.2e8)}),
    ],
)
def test_theory_constants(name, options, expected):
    tables = small_agent(name, constants="theory", total_steps=10**6, **options).tables
    assert {key: getattr(tables, key) for key in expected} == approx(expected)


@pytest.mark.parametrize("name", ["ucb-hoeffding", "ucb-bernstein", "early-settled", "randql"])
def test_episodic_learners_refuse_other_mdps(name):
    with pytest.raises(olq.InputError, match="episodic MDP"):
        train("inventory", name)


@pytest.mark.parametrize(
    "name",
    [
        "wei-oql",
        "mdp-oomd",
        "mdp-exp2",
        "ucb-hoeffding",
        "ucb-bernstein",
        "early-settled",
        "ucrl2",
        "psrl",
        "ucrl3",
        "imed-rl",
        "randql",
        "differential-q",
    ],
)
def test_each_tuned_default_learns(name):
    assert train(SUITE / "layered.json", name, 300_000)[1].gap_regret < 0.3 * 0.317386 * 300_000


def test_wei_oql_has_its_authors_regret_on_jump_river():
    regrets = [
        train(SUITE / "jump_river.json", "wei-oql", 10**6, s, horizon=99, c=1)[1].gap_regret
        for s in range(4)
    ]
    assert np.mean(regrets) == approx(6300, rel=0.15)
