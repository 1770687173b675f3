"""What a learner hands over is as good as how it was playing, whatever the rewards' range."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformReward
from helpers import agent_for, dense, random_mdp, small_agent, train

import olq_torch as olq
from olq_torch.mdp.solving.chains import policy_gain


def machine(levels=8, wear=0.05, order=(0, 1, 2)):
    """Run, idle or replace. High wear is rare, and idling or running there for ever is ruinous."""
    P, R = np.zeros((levels, 3, levels)), np.zeros((levels, 3))
    for s in range(levels):
        weights = wear ** np.arange(levels - s)
        P[s, 0, s:], P[s, 1, s], P[s, 2, 0] = weights / weights.sum(), 1, 1
        R[s] = 1 - 3 * s / levels, -0.2, -3
    return olq.mdp.FiniteMDP.from_arrays(P[:, order], R[:, order])


def greedy_gains(mdp, agent):
    actions = [agent.act(s, greedy=True) for s in range(mdp.states)]
    assert actions == agent.policy().argmax(axis=1).tolist()
    return policy_gain(mdp, agent.policy()), policy_gain(mdp, np.eye(mdp.actions)[actions])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mdp", [machine(), machine(12, 0.1, (1, 2, 0))])
def test_olq_hands_over_a_policy_that_replaces_a_worn_machine(mdp, seed):
    agent, _ = train(mdp, steps=10**6, seed=seed)
    assert min(greedy_gains(mdp, agent)) > olq.mdp.solve(mdp).gain - 0.03


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("psrl", "ucrl2", "ucrl3", "imed-rl", "wei-oql")),
        ("differential-q", {}),
        ("olq-paper", {"constants": "tight", "horizon": 4, "bonus": 0.3}),
    ],
)
def test_each_learners_policy_earns_what_its_play_did(name, options):
    mdp, env = machine(), olq.make_env(machine())
    agent, _ = train(env, name, 200_000, **options)
    played = olq.run(env, agent, 50_000).total_reward / 50_000
    assert min(greedy_gains(mdp, agent)) > played - 0.03


@pytest.mark.parametrize("name", ["mdp-oomd", "mdp-exp2"])
def test_a_learner_that_leaves_states_by_chance_hands_over_those_chances(name):
    mdp, env = machine(), olq.make_env(machine())
    agent, _ = train(env, name, 10**6)
    played = olq.run(env, agent, 200_000).total_reward / 200_000
    assert greedy_gains(mdp, agent)[0] > played - 0.03


@pytest.mark.parametrize(("name", "steps"), [("olq-deep", 1500), ("dqn", 3000)])
def test_a_deep_agent_hands_over_a_policy_that_replaces_a_worn_machine(name, steps):
    mdp = machine()
    agent, _ = train(mdp, name, steps)
    assert min(greedy_gains(mdp, agent)) > 0.7
    assert agent.export()(torch.arange(8)).argmax(1).tolist() == agent.policy().argmax(1).tolist()


@pytest.mark.parametrize(("loop_pays", "expected"), [(0.0, [0, 0, 1]), (2.0, [0, 0, 0])])
def test_a_deep_agent_is_led_out_of_a_loop_only_if_it_pays_less_than_play(loop_pays, expected):
    agent = small_agent("dqn", 3, 2, objective="per-step", train_every=10**6, hidden=[])
    trip = [(0, 0, 1, 1), (1, 0, loop_pays, 2), (2, 0, loop_pays, 1), (1, 1, 0, 0), (2, 1, 0, 0)]
    for step in trip + [(0, 0, 1.0, 0)] * 100:
        agent.update(*step)
    with torch.no_grad():  # it prefers to go round between 1 and 2, and least of all in 2
        agent.network.bias.zero_()
        agent.network.weight[0] = torch.tensor([[1.0, 1.0, 1.0], [0.0, 0.0, 0.9]])
    assert [agent.act(s, greedy=True) for s in range(3)] == expected
    assert agent.export()(torch.arange(3)).argmax(1).tolist() == expected


def test_a_state_never_visited_gives_every_action_a_chance():
    agent, _ = train(machine(30), steps=10_000)
    assert agent.policy()[-1].min() > 0
    assert agent.policy()[0].tolist() == [1, 0, 0]


@pytest.mark.parametrize("name", ["olq", "psrl", "ucrl2", "ucrl3", "imed-rl", "differential-q"])
def test_a_learner_that_is_told_what_to_play_hands_over_the_best_it_has_seen(name):
    agent = small_agent(name, 2, 2 if name == "olq" else 3, reward_range=(0, 1))
    agent.act(0)
    for _ in range(200):  # giving up 0.3 in state 0 leads to the state that pays; 2 is never tried
        for s, a, reward, s2 in [(0, 1, 0.0, 1), (1, 1, 0.9, 1), (0, 0, 0.3, 0), (1, 0, 0.1, 0)]:
            agent.update(s, a, reward, s2)
    assert [agent.act(s, greedy=True) for s in (0, 1)] == [1, 1]


@pytest.mark.parametrize(("scale", "steps"), [(1, 15_000), (500, 15_000), (1e-4, 39_000)])
def test_cliff_walking_with_no_known_range(scale, steps):
    env = TransformReward(gymnasium.make("CliffWalking-v1"), lambda r: scale * r)
    assert train(env, steps=steps)[1].eval_return == pytest.approx(-13 * scale)


def test_a_goal_that_pays_more_than_was_hoped():
    lake = gymnasium.make("FrozenLake-v1", desc=["SFFG"], is_slippery=False)
    _, result = train(TransformReward(lake, lambda r: 10 * r), steps=2000)
    assert result.eval_return == 10
    assert result.total_reward > 1000


def with_a_ruinous_action(mdp, penalty):
    P = np.concatenate([dense(mdp), dense(mdp)[:, :1]], axis=1)
    return olq.mdp.FiniteMDP.from_arrays(P, np.c_[mdp.R, np.full(mdp.states, -penalty)])


@pytest.mark.parametrize("penalty", [1e3, 1e9])
@pytest.mark.parametrize("mdp", [olq.make_env("river-swim").model, random_mdp(3, 8)])
def test_a_huge_penalty_does_not_hide_the_other_rewards(mdp, penalty):
    env = olq.make_env(with_a_ruinous_action(mdp, penalty))
    agent, _ = train(env, steps=50_000)
    assert olq.run(env, agent, 50_000).gap_regret < 500
    assert policy_gain(env.model, agent.policy()) > olq.mdp.solve(mdp).gain - 0.01


def test_a_lucky_run_of_top_rewards_is_not_taken_for_a_sliver_of_the_range():
    agent = small_agent("olq", 1, 2, reward_range=(0, 1))
    for _ in range(50):
        agent.update(0, agent.act(0), 1.0, 0)
    assert agent.epoch > 2
    assert agent.tables.unit == 1


@pytest.mark.parametrize("name", ["psrl", "ucrl2"])
@pytest.mark.parametrize("rewards", [(1.1, 1.4), (1000.1, 1000.6)])
def test_planners_tell_rewards_apart_beyond_the_range_that_they_assume(name, rewards):
    agent, actions = small_agent(name, 1, 2), []
    for _ in range(2000):
        actions.append(agent.act(0))
        agent.update(0, actions[-1], rewards[actions[-1]], 0)
    assert np.mean(actions[1000:]) > 0.9


@pytest.mark.parametrize("name", ["olq", "olq-paper", "psrl", "wei-oql"])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_reward_outside_the_given_range_gets_a_note(name, hidden):
    env = olq.make_env(olq.mdp.FiniteMDP.from_arrays(np.ones((1, 2, 1)), [[50.0, 50.0]]))
    env = TransformReward(env, lambda r: r) if hidden else env
    options = {"horizon": 2, "p": 1} if name == "olq-paper" else {}
    for top, notes in ((1, 1), (50, 0)):
        result = olq.run(env, agent_for(env, name, reward_range=(0, top), **options), 20)
        assert sum("outside reward_range" in note for note in result.notes) == notes
