"""Per episode, the deep agent keeps looking for something better where ordinary steps pay."""

import pytest
from gymnasium.wrappers import TimeLimit
from helpers import agent_for, plain

import olq_torch as olq
from tabular.benchmarks.episodes import corridor


def test_it_leaves_steady_pay_for_more_and_needs_its_raised_hope_to():
    def greedy_return(**options):
        env = TimeLimit(olq.make_env(corridor(12)), 50)
        agent = agent_for(env, "olq-deep", first_epoch=50, train_every=3, **options)
        return olq.run(env, agent, 2500, objective="per-episode", log_every=2500).eval_return

    assert (greedy_return(), greedy_return(hope_factor=0)) == pytest.approx((76, 50))


def test_where_only_the_end_pays_the_ceiling_stays():
    def weights(**options):
        env = olq.make_env("deep-sea", size=2)
        agent = agent_for(env, "olq-deep", first_epoch=20, **options)
        assert olq.run(env, agent, 200, log_every=200).total_reward > 50
        return plain(agent.network.state_dict())

    assert weights() == weights(hope_factor=0)
