"""Per episode, a learner keeps looking for something better where ordinary steps pay."""

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformReward
from helpers import agent_for, plain, train

import olq_torch as olq


def corridor(length, stay=1.0):
    """State 0 pays for staying. `length` unpaid moves lead to a state that pays 2 for ever."""
    successors = [[0, s + 1] for s in range(length)] + [[length] * 2]
    R = np.zeros((length + 1, 2))
    R[0, 0], R[length] = stay, 2
    return olq.make_env(olq.mdp.FiniteMDP.from_arrays(np.eye(length + 1)[successors], R))


def greedy_return(env, steps, name="olq", seed=0):
    agent = agent_for(env, name, seed)
    return olq.run(env, agent, steps, objective="per-episode", eval_episodes=1).eval_return


@pytest.mark.parametrize(("length", "stay"), [(1, 1), (2, 0.1), (6, 1), (10, 1.5)])
def test_it_leaves_steady_pay_for_more(length, stay):
    env = TimeLimit(corridor(length, stay), 50)
    returns = [greedy_return(env, 100_000, seed=seed) for seed in range(4)]
    assert returns == pytest.approx([2 * (50 - length)] * 4)


def test_so_does_differential_q():
    assert greedy_return(TimeLimit(corridor(1), 50), 300_000, "differential-q") == pytest.approx(98)


@pytest.mark.parametrize(("length", "unit"), [(1, 1), (5, 100)])
def test_it_hopes_for_more_than_the_best_reward_seen_if_no_range_is_known(length, unit):
    hidden = TransformReward(TimeLimit(corridor(length), 50), lambda r: unit * r)
    assert greedy_return(hidden, 2000) == 2 * (50 - length) * unit


def test_so_it_does_per_step():
    hidden = TransformReward(corridor(6), lambda r: r)
    result = olq.run(hidden, agent_for(hidden), 3000, eval_steps=600)
    assert result.eval_gain > 1.9


def test_inventory_under_a_time_limit():
    env = TimeLimit(olq.make_env("inventory"), 50)
    assert min(greedy_return(env, 10**6, seed=seed) for seed in range(3)) > 25.0


def test_one_unlucky_ending_does_not_condemn_the_best_action():
    """Action 0 pays 1 and ends with chance 0.2, for a return of 5. Action 1 has a return of 2."""
    outcomes = [0, 0, 1, 1], 0, [0.8, 0.2, 0.9, 0.1], [1, 1, 0.2, 0.2], [False, True] * 2
    env = olq.make_env(olq.mdp.FiniteMDP.from_outcomes(1, 2, 0, *outcomes))
    assert [greedy_return(env, 20_000, seed=seed) for seed in range(20)] == pytest.approx([5] * 20)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalking-v1", "deep-sea"])
def test_where_only_the_end_pays_the_hope_stays_one_reward(name):
    tables = [train(name, steps=20_000, hope_factor=x)[0].state_dict()["tables"] for x in (0, 6)]
    assert plain(tables[0]) == plain(tables[1])
