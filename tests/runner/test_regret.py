"""Regret is measured against the best that the same rules allow, on every path alike."""

import functools

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit
from helpers import Scripted, agent_for, notes_of, plain
from hypothesis import given
from hypothesis import strategies as st

import olq_torch as olq
from olq_torch.envs.task import describe_task

seeds = st.integers(0, 10**6)
limits = st.integers(1, 6)


def awkward_mdp(seed, branching):
    """Missing actions, terminations, a huge penalty, and a last state that is out of reach."""
    rng, S, A = np.random.default_rng(seed), 5, 3
    rows = [(S - 1, 0, S - 1, 1.0, 7.0, False)]
    for s in range(S - 1):
        for a in rng.permutation(A)[: rng.integers(1, A + 1)]:
            penalty = -1e9 * (rng.random() < 0.1)
            for chance in rng.dirichlet(np.ones(branching)):
                reward = rng.integers(-4, 5) / 4 + penalty
                rows.append((s, a, rng.integers(S - 1), chance, reward, rng.random() < 0.3))
    return olq.mdp.FiniteMDP.from_outcomes(S, A, *map(np.array, zip(*rows, strict=True)))


def brute_force(mdp):
    """q(state, steps left), by plain recursion over the outcomes."""

    @functools.cache
    def q(s, left):
        values = np.where(mdp.available[s], 0.0, -np.inf)
        for i in np.flatnonzero(mdp.pair // mdp.actions == s) if left else ():
            later = 0 if mdp.terminal[i] else q(mdp.next_state[i], left - 1).max()
            values[mdp.pair[i] % mdp.actions] += mdp.probability[i] * (mdp.reward[i] + later)
        return values

    return q


def limited(mdp, limit):
    return TimeLimit(olq.make_env(mdp), limit) if limit else olq.make_env(mdp)


def test_a_learner_that_never_reaches_the_goal_misses_the_best_return_in_every_episode():
    result = olq.run(olq.make_env("FrozenLake-v1"), Scripted(lambda s, age: 3), 1000)
    assert result.regret == pytest.approx(10 * 0.74419, abs=1e-4)
    assert result.gap_regret == pytest.approx(7.44, rel=0.2)


def test_waiting_for_ever_is_no_way_to_keep_a_reward():
    mdp = olq.mdp.FiniteMDP.from_outcomes(
        2, 2, [0, 0, 1], [0, 1, 0], [0, 1, 1], 1.0, [0, 5, -3], [False, False, True]
    )
    assert describe_task(olq.make_env(mdp), "per-episode").optimum.values[0] == pytest.approx(2)
    waiting = olq.run(olq.make_env(mdp), Scripted(lambda s, age: 0), 2000, objective="per-episode")
    assert "waiting costs nothing" in notes_of(waiting)


@given(seeds, limits)
def test_optimal_play_within_a_time_limit_has_no_regret(seed, limit):
    mdp = awkward_mdp(seed, branching=2)
    q = brute_force(mdp)
    agent = Scripted(lambda s, age: q(s, limit - age).argmax())
    result = olq.run(limited(mdp, limit), agent, 60, objective="per-episode", eval_episodes=1)
    assert result.gap_regret == pytest.approx(0, abs=1e-4)


@given(seeds)
def test_optimal_play_per_step_has_no_regret(seed):
    env = olq.make_env(awkward_mdp(seed, branching=2))
    if optimum := describe_task(env).optimum:
        best = olq.mdp.solve(env.model).policy
        result = olq.run(env, Scripted(lambda s, age: best[s]), 60, eval_episodes=1, eval_steps=5)
        assert result.gap_regret == 0
        assert optimum.gain == pytest.approx(olq.mdp.policy_gain(env.model, best))


@given(seeds, limits)
def test_regret_is_the_return_that_was_really_missed(seed, limit):
    mdp = awkward_mdp(seed, branching=1)
    q, env = brute_force(mdp), RecordEpisodeStatistics(limited(mdp, limit))
    result = olq.run(env, agent_for(env, "uniform", seed), 50, objective="per-episode")
    owed = (env.episode_count + 1) * q(0, limit).max()
    still_possible = q(env.unwrapped.state, limit - env.episode_lengths).max()
    missed = owed - result.total_reward - still_possible
    assert (result.regret, result.gap_regret) == pytest.approx((missed, missed), abs=1e-4)


def test_with_chance_regret_is_the_return_missed_on_average():
    env = olq.make_env("FrozenLake-v1", max_episode_steps=20)
    result = olq.run(env, agent_for(env, "uniform"), 2_000_000)
    best = brute_force(describe_task(env).model)(0, 20).max()
    missed = result.curves["episodes"][-1] * best - result.total_reward
    assert (result.regret, result.gap_regret) == pytest.approx((missed, missed), rel=0.02)


@given(seeds, st.integers(0, 6), st.sampled_from(["per-step", "per-episode"]))
def test_the_compiled_python_and_vector_paths_agree(seed, limit, objective):
    mdp = awkward_mdp(seed, branching=2)
    if objective == "per-episode" and not limit and not mdp.has_episodes:
        return
    envs = [limited(mdp, limit), RecordEpisodeStatistics(limited(mdp, limit))]
    envs += [
        gymnasium.vector.SyncVectorEnv([lambda: limited(mdp, limit)], autoreset_mode=mode)
        for mode in AutoresetMode
    ]
    found = []
    for env in envs:
        agent = agent_for(envs[0], "olq", seed)
        result = olq.run(env, agent, 80, objective=objective, eval_steps=20)
        assert result.compiled == (env is envs[0])
        found.append((result.rows, plain(agent.state_dict())))
    assert all(other == found[0] for other in found)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_of_several_environments_has_its_own_clock(mode):
    env = gymnasium.make_vec(
        "FrozenLake-v1", 3, "sync", {"autoreset_mode": mode}, max_episode_steps=10
    )
    best = brute_force(describe_task(env).model)(0, 10).max()
    result = olq.run(env, Scripted(lambda s, age: 3), 300, eval_episodes=1)
    assert result.regret == pytest.approx(30 * best)


def test_per_step_a_time_limit_is_lifted_for_the_run_only():
    env = RecordEpisodeStatistics(TimeLimit(olq.make_env("inventory"), 5))
    result = olq.run(env, agent_for(env), 50)
    assert (env.episode_count, env.env._max_episode_steps) == (0, 5)
    assert "time limit of 5 steps was lifted" in notes_of(result)


def test_the_agents_objective_is_the_runs_unless_they_clash():
    env = olq.make_env("FrozenLake-v1")
    assert olq.run(env, agent_for(env, objective="per-step"), 10).objective == "per-step"
    with pytest.raises(olq.InputError, match="made for the objective per-step"):
        olq.run(env, agent_for(env, objective="per-step"), 10, objective="per-episode")
    assert agent_for(env, "helpers:Recorder", objective="per-episode").seen == []


def test_a_loop_of_your_own_learns_per_step_as_a_run_does():
    env = olq.make_env("deep-sea", size=3)
    ran, looped = (agent_for(env, objective="per-step", reward_range=(-1, 1)) for _ in range(2))
    olq.run(env, ran, 30)
    observation, _ = env.reset()
    for _ in range(30):
        action = looped.act(observation)
        following, reward, terminated, truncated, _ = env.step(action)
        looped.update(observation, action, reward, following, terminated, truncated)
        observation = env.reset()[0] if terminated else following
    looped.act(observation)
    assert looped.q.tolist() == ran.q.tolist()
