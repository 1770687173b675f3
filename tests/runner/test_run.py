import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import Recorder, agent_for, deterministic_mdp, train

import olq_torch as olq


def test_regret_is_the_papers_and_gap_regret_sums_the_gaps():
    # Action 0 stays and pays 0.25; action 1 alternates, and pays 0 and 1. So V* = (0, ½).
    env = olq.make_env(deterministic_mdp([[0, 1], [0, 0]], [[0.25, 0], [1, 1]]))
    result = olq.run(env, Recorder(None, None), 100)
    assert (result.total_reward, result.regret, result.gap_regret) == pytest.approx((25, 25, 25))
    assert result.curves["average_reward"][-1] == 0.25


def test_per_episode_regret_is_the_return_that_was_missed():
    _, result = train(olq.make_env("deep-sea", size=4), "uniform", 400)
    missed = 100 * 0.99 - result.total_reward
    assert (result.regret, result.gap_regret) == pytest.approx((missed, missed))


def test_a_gain_that_depends_on_the_start_gives_no_regret():
    _, result = train(deterministic_mdp([[1, 2], [1, 1], [2, 2]], [[0, 0], [1, 1], [0, 0]]))
    assert result.regret is result.gap_regret is None
    assert "depends on the start" in result.notes[0]


def test_a_state_out_of_reach_does_not_stand_in_the_way_of_regret():
    mdp = deterministic_mdp([[0, 0], [1, 1]], [[0.25, 1], [5, 5]])
    assert olq.run(olq.make_env(mdp), Recorder(None, None), 100).regret == pytest.approx(75)


def test_blackjack_trains_and_says_why_there_is_no_regret():
    env = olq.make_env("Blackjack-v1")
    agent = agent_for(env)
    result = olq.run(env, agent, 15_000, eval_episodes=1500)
    assert agent.q.shape[1] == 704
    assert result.eval_return > -0.2  # random play has −0.39
    assert result.regret is None
    assert "no model" in result.notes[0]


@pytest.mark.parametrize("exact", [True, False])
def test_greedy_evaluation_stops_at_a_cap_and_says_so(exact):
    env = olq.make_env("CliffWalking-v1")
    result = olq.run(env, agent_for(env) if exact else Recorder(None, None), 1, eval_steps=300)
    assert round(result.eval_return) in (-300, -30_000)  # into a wall, or off the cliff
    assert "step cap of 300" in result.notes[-1]


def test_evaluating_does_not_change_what_is_learned():
    def total(**options):
        env = olq.make_env("CartPole-v1")
        agent = agent_for(env, "olq-deep", learning_starts=20, train_every=10)
        return olq.run(env, agent, 300, eval_episodes=2, **options).curves

    plain, watched = total(), total(eval_every=100)
    assert np.isfinite(watched["eval_return"]).sum() == 3
    assert plain["loss"][-1] > 0
    np.testing.assert_array_equal(plain["loss"], watched["loss"])


def test_a_restart_is_an_ordinary_transition_and_flat_rewards_get_a_warning():
    agent = Recorder(None, None)
    with pytest.warns(UserWarning, match='objective = "per-episode"'):
        olq.run(olq.make_env("CartPole-v1"), agent, 60, objective="per-step")
    assert not any(terminated for *_, terminated, _ in agent.seen)
    assert all((a[3] == b[0]).all() for a, b in zip(agent.seen, agent.seen[1:], strict=False))
    with pytest.warns(UserWarning, match="per-episode"):
        olq.run(olq.make_env("CliffWalking-v1"), agent, 1, objective="per-step", eval_steps=1)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("objective", ["per-episode", "per-step"])
def test_a_vector_environments_restart_is_neither_stored_nor_counted(mode, objective):
    chain = olq.mdp.FiniteMDP.from_outcomes(
        3, 1, [0, 1, 2], 0, [1, 2, 2], 1.0, [1, 2, 9], [False, True, True]
    )
    env = gymnasium.vector.SyncVectorEnv([lambda: olq.make_env(chain)] * 2, autoreset_mode=mode)
    agent = Recorder(None, None)
    result = olq.run(env, agent, 40, objective=objective)
    ending = (1, 0, 2, 2, True, False) if objective == "per-episode" else (1, 0, 2, 0, False, False)
    assert set(agent.seen) == {(0, 0, 1, 1, False, False), ending}
    assert (len(agent.seen), result.total_reward, result.eval_return) == (40, 60, 3)


def test_the_deep_agent_takes_a_native_vector_environment():
    env = gymnasium.make_vec("CartPole-v1", 4)
    agent = olq.make_agent("olq-deep", env.single_observation_space, env.single_action_space)
    result = olq.run(env, agent, 202, eval_episodes=1)
    assert result.total_reward == agent.steps == 202
    assert result.eval_return >= 8


def test_an_agent_for_other_spaces_is_refused():
    with pytest.raises(olq.InputError, match="other spaces"):
        olq.run(olq.make_env("inventory"), agent_for(olq.make_env("attempts")))
