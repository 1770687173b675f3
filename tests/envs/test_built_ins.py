import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import SUITE, TAXI, dense

import olq_torch as olq
from olq_torch.envs.catalog import BUILT_INS, SIMULATED, gymnasium_id
from olq_torch.envs.spaces import Indexer
from olq_torch.envs.task import describe_task
from olq_torch.mdp.solving.episodic import policy_return


@pytest.mark.parametrize("name", [*(x for x in BUILT_INS if x not in SIMULATED), "lost-sales"])
def test_each_is_registered_passes_the_checker_and_has_a_model(name):
    options = {"lead_time": 2} if name == "lost-sales" else {"size": 4}
    env = gymnasium.make(gymnasium_id(name), **options)
    check_env(env.unwrapped)
    assert describe_task(env).model.states == Indexer(env.observation_space).size


@pytest.mark.parametrize("name", ["inventory", "jump_river", "access_control", "attempts"])
def test_defaults_rebuild_the_suite(name):
    ours, theirs = olq.make_env(name).model, olq.mdp.load_mdp(SUITE / f"{name}.json")
    assert olq.mdp.solve(ours).gain == pytest.approx(olq.mdp.solve(theirs).gain, abs=1e-10)


def test_admission_has_the_suites_transitions():
    assert dense(olq.make_env("admission").model) == pytest.approx(
        dense(olq.mdp.load_mdp(SUITE / "admission.json"))
    )


@pytest.mark.parametrize(
    ("lead_time", "penalty", "cost"),
    [
        (1, 4, 4.0407),
        (2, 4, 4.3953),
        (3, 4, 4.5987),
        (4, 4, 4.7285),
        (1, 9, 5.4382),
        (2, 9, 6.0936),
        (3, 9, 6.5314),
    ],
)
def test_lost_sales_has_zipkins_optimal_costs(lead_time, penalty, cost):
    mdp = olq.make_env("lost-sales", lead_time=lead_time, penalty=penalty).model
    assert olq.mdp.solve(mdp).gain == pytest.approx(-cost, abs=6e-5)


def test_lost_sales_steps_as_its_model_says():
    env = olq.make_env("lost-sales", lead_time=3)
    mdp, index, rng = env.model, Indexer(env.observation_space).index, np.random.default_rng(0)
    state, surprise = env.reset(seed=0)[0], 0.0
    for action in rng.integers(11, size=3000):
        following, reward, *_ = env.step(action)
        assert mdp.P[index(state) * 11 + action, index(following)] > 0
        state, surprise = following, surprise + reward - mdp.R[index(state), action]
    assert abs(surprise / 3000) < 0.2
    assert olq.make_env("lost-sales", lead_time=10).model is None


def test_deep_sea_pays_only_for_going_right_throughout():
    task = describe_task(olq.make_env("deep-sea", size=6))
    assert task.optimum.values[0] == pytest.approx(0.99)
    assert policy_return(task.model, np.full((36, 2), 0.5), 6) == pytest.approx((2**-6 - 0.005, 0))


@pytest.mark.parametrize(
    ("name", "gain"),
    [("FrozenLake-v1", 0.017973856), ("FrozenLake8x8-v1", 0.010614144), (TAXI, 0.606732976)],
)
def test_toy_text_gains_with_restarts(name, gain):
    assert describe_task(olq.make_env(name), "per-step").optimum.gain == pytest.approx(
        gain, abs=1e-9
    )


def test_a_table_that_may_be_wrong_is_not_used():
    assert describe_task(olq.make_env(TAXI, fickle_passenger=True)).model is None
    doubled = gymnasium.wrappers.TransformReward(olq.make_env("inventory"), lambda r: 2 * r)
    assert "TransformReward" in describe_task(doubled).notes[0]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Taxi-v2", {}, TAXI),
        ("inventroy", {}, "'inventory'"),
        ("inventory", {"sise": 3}, "'size'"),
        ("inventory", {"size": -1}, "size = -1"),
        ("inventory", {"size": 10**6}, "over the limit"),
        ("nowhere:Thing-v0", {}, "Cannot import"),
        ("CartPole-v1", {"colour": 1}, "colour"),
        ("missing.json", {}, "no file"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(olq.InputError, match=message):
        olq.make_env(name, **options)


@pytest.mark.parametrize(("name", "size", "states"), [("two-room", 9, 73), ("four-room", 5, 20)])
def test_rooms_without_slips_take_the_shortest_way_round(name, size, states):
    mdp = olq.make_env(name, size=size, slip=0).model
    assert mdp.states == states
    assert olq.mdp.solve(mdp).gain == pytest.approx(1 / (2 * (size - 1) + 1))


def test_a_slip_goes_sideways_or_nowhere():
    mdp = olq.make_env("gridworld", size=3, walls=0).model
    assert dense(mdp)[4, 1] == pytest.approx([0, 0.1, 0, 0, 0.1, 0.7, 0, 0.1, 0])
    assert dense(mdp)[0, 0, :2] == pytest.approx([0.9, 0.1])  # walls stop two of the three moves


@pytest.mark.parametrize("instance", range(5))
def test_a_random_gridworlds_goal_can_be_reached(instance):
    assert olq.mdp.solve(olq.make_env("gridworld", walls=0.4, instance=instance).model).gain > 0.005
