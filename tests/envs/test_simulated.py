"""The built-ins that are given by their dynamics, in their single and their vector form."""

import functools
import io

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import olq_torch as olq
from olq_torch.core.imports import import_object
from olq_torch.envs.built_in import reentrant
from olq_torch.envs.catalog import SIMULATED, gymnasium_id
from olq_torch.envs.copies import faithful_copy
from olq_torch.envs.snapshot import restore, snapshot
from olq_torch.envs.task import describe_task


def play(env, steps, seed=0):
    """All that `env` returns under random actions."""
    env.action_space.seed(seed)
    return [env.step(env.action_space.sample()) for _ in range(steps)]


def usual_rule(name):
    return import_object(SIMULATED[name].partition(":")[0] + ":usual_rule")


@pytest.mark.filterwarnings("ignore:.*infinity")
@pytest.mark.parametrize("name", SIMULATED)
def test_the_single_form_passes_the_checker(name):
    check_env(gymnasium.make(gymnasium_id(name)).unwrapped)


@pytest.mark.parametrize("name", SIMULATED)
def test_the_vector_form_plays_as_copies_of_the_single_form_do(name):
    def history(env):
        return [
            env.reset(seed=5),
            play(env, 270),  # past the end of the draws that were made ahead
            env.reset(seed=[None, 1, 2], options={"reset_mask": np.array([True, True, False])})[0],
            play(env, 10),
        ]

    native = gymnasium.make_vec(gymnasium_id(name), 3)
    assert not hasattr(native, "envs")
    copies = gymnasium.make_vec(gymnasium_id(name), 3, "sync")
    np.testing.assert_equal(history(native), history(copies))


@pytest.mark.parametrize("name", SIMULATED)
def test_the_draws_do_not_depend_on_the_actions(name):
    def stream_after(seed):
        env = olq.make_env(name)
        env.reset(seed=0)
        play(env, 100, seed)
        return env.np_random.bit_generator.state

    assert stream_after(1) == stream_after(2)


@pytest.mark.parametrize("name", SIMULATED)
@pytest.mark.parametrize("form", ["single", "vector", "wrapped vector"])
def test_a_snapshot_resumes_exactly(name, form):
    def make(seed):
        env = olq.make_env(name) if form == "single" else gymnasium.make_vec(gymnasium_id(name), 2)
        if form == "wrapped vector":
            env = gymnasium.wrappers.vector.DictInfoToList(env)
        env.reset(seed=seed)
        return env

    env, other, file = make(0), make(1), io.BytesIO()
    play(env, 250)
    torch.save(snapshot(env), file)
    restore(other, torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    np.testing.assert_equal(play(other, 20), play(env, 20))


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_every_vector_is_per_step_and_obeys_its_masks(mode):
    env = gymnasium.make_vec("olq/Reentrant-v0", 2, mode)
    tasks = describe_task(env), describe_task(gymnasium.wrappers.vector.ClipReward(env, -9, 0))
    env.close()
    assert [(task.objective, task.obeys_masks) for task in tasks] == [("per-step", True)] * 2


@pytest.mark.parametrize(
    "make", [gymnasium.make, functools.partial(gymnasium.make_vec, num_envs=2)]
)
def test_a_run_never_picks_an_empty_class(make, monkeypatch):
    advance, wasted = reentrant.Reentrant.advance, []

    def watched(recipe, state, action, draw):
        for queues, choice in zip((state[:3], state[3:]), action, strict=True):
            wasted.append(np.any((np.choose(choice, queues) == 0) & (sum(queues) > 0)))
        return advance(recipe, state, action, draw)

    monkeypatch.setattr(reentrant.Reentrant, "advance", watched)
    single = olq.make_env("reentrant")
    agent = olq.make_agent("dqn", single.observation_space, single.action_space, 0)
    result = olq.run(make("olq/Reentrant-v0"), agent, 200, eval_steps=100)
    assert result.total_reward < 0
    assert len(wasted) >= 200
    assert not any(wasted)


def test_a_station_with_nothing_to_serve_has_one_choice():
    flags = reentrant.Reentrant().allowed([0, 0, 0, 0, 2, 1])
    assert np.reshape(flags, (3, 3)).tolist() == [[0, 1, 1], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("distribution", "stock", "cost"), [("poisson", 23, 69_658), ("geometric", 13, 171_440)]
)
def test_lost_sales_plays_and_is_saved_as_in_release_0_2(distribution, stock, cost):
    env = olq.make_env("lost-sales", distribution=distribution, penalty=19, lead_time=6)
    env.reset(seed=3)
    assert sum(env.step(step % 11)[1] for step in range(5000)) == -cost
    saved = dict(snapshot(env)[0][1])
    assert saved.keys() == {"state", "_np_random", "_np_random_seed", "streams of the spaces"}
    assert saved["state"] == ["list", [stock, 1, 2, 3, 4, 5]]


def test_a_vector_of_lost_sales_keeps_its_regret_and_takes_a_time_limit():
    env = gymnasium.make_vec("olq/LostSales-v0", 2, lead_time=1)
    assert describe_task(env).optimum.gain == pytest.approx(-4.0407, abs=1e-4)
    limited = gymnasium.make_vec("olq/LostSales-v0", 2, max_episode_steps=3)
    limited.reset(seed=0)
    assert [step[3].all() for step in play(limited, 3)] == [False, False, True]


def test_a_native_vector_takes_options_and_names_a_wrong_one():
    assert gymnasium.make_vec("olq/CrissCross-v0", 4, arrival_rate=0.9).recipe.arrival_rate == 0.9
    with pytest.raises(olq.InputError, match="'lead_time'"):
        gymnasium.make_vec("olq/DualSourcing-v0", 4, lead_tim=3)


@pytest.mark.parametrize("action", [[9, 0], [0, -1], [1], 3, "up", [np.nan, 0]])
def test_a_bad_action_is_named(action):
    with pytest.raises(olq.InputError, match="MultiDiscrete"):
        olq.make_env("dual-sourcing").step(action)
    with pytest.raises(olq.InputError, match="MultiDiscrete"):
        gymnasium.make_vec("olq/DualSourcing-v0", 3).step([action] * 3)


@pytest.mark.parametrize("name", SIMULATED)
def test_the_importable_rule_is_the_one_tuned_to_the_defaults(name):
    env = olq.make_env(name)
    tuned, (state, _) = env.recipe.usual_rule(), env.reset(seed=0)
    for _ in range(300):
        action = usual_rule(name)(state)
        assert env.action_space.contains(action)
        assert np.array_equal(action, tuned(state))
        state = env.step(action)[0]


def mean_cost(recipe, policy, steps, copies=500):
    """Over the second half of the steps. `policy` maps the entries of a state to an action's."""
    rng, state, costs = np.random.default_rng(0), [np.zeros(copies, int)] * len(recipe.start()), []
    for _ in range(steps):
        state, cost = recipe.advance(state, policy(state), recipe.draw(rng, copies))
        costs.append(cost.mean())
    return np.mean(costs[steps // 2 :])


def test_criss_cross_with_class_1_first_is_two_simple_queues():
    recipe = olq.make_env("criss-cross", service_rate=1.5).recipe
    queues = 1.2 / (2 - 1.2) + 0.6 / (1.5 - 0.6)
    assert mean_cost(recipe, lambda state: [0], 1500) == pytest.approx(queues, rel=0.02)


def test_a_lone_job_in_the_reentrant_network_takes_the_sum_of_its_service_times():
    recipe, rng = reentrant.Reentrant(arrival_rate=1e-12), np.random.default_rng(0)
    state, steps = list(np.repeat([[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]], 2000, axis=0).T), 0
    while np.any(state):
        action = reentrant.by_priority(state, reentrant.USUAL_RANKS)
        state, jobs = recipe.advance(state, action, recipe.draw(rng, 4000))
        steps += jobs
    times = steps.reshape(2, -1).mean(axis=1) / 1.5  # events come at rate 1/2 + 1
    assert times == pytest.approx([8 + 6 + 2 + 7, 4 + 1], rel=0.04)


def test_dual_sourcing_by_hand():
    recipe = olq.make_env("dual-sourcing", lead_time=3).recipe
    assert recipe.advance([1, 2, 3], [1, 4], 4) == ([0, 3, 4], 2 * 495 + 10)
    assert recipe.advance([1, 2, 3], [2, 0], 1) == ([4, 3, 0], 2 * 5 + 2 * 10)


def test_a_copy_of_a_vector_plays_on_alike_with_streams_of_its_own():
    env = gymnasium.make_vec("olq/CrissCross-v0", 3, "vector_entry_point")
    env.reset(seed=11)
    env.step([0, 1, 0])
    twin = faithful_copy(env)
    ours, theirs = ([x.step([0, 1, 0])[0] for _ in range(300)] for x in (twin, env))
    assert np.array_equal(ours, theirs) and np.any(ours)
