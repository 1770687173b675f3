"""An agent that carries on does what it was told, or refuses, or says what differs."""

import gymnasium
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from helpers import Bandit, agent_for, notes_of, plain, small_agent, train

import olq_torch as olq
from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config

LEARNERS = ["olq", "psrl"]
ROWS = ["low,slow,high,1,1", "high,slow,low,1,1", "high,fast,low,1,2"]


def test_options_given_on_loading_are_used(reloaded):
    env = gymnasium.wrappers.TimeLimit(olq.make_env("river-swim", size=3), 20)
    agent = agent_for(env, objective="per-episode")
    olq.run(env, agent, 5000)
    loaded = reloaded(agent, confidence=0, discount=0.5)
    assert (loaded.options.confidence, loaded.options.discount) == (0, 0.5)
    assert torch.equal(loaded.q, agent.q)
    olq.run(env, loaded, 300_000)
    assert loaded.tables.radius.max() == 0
    assert loaded.q[0].max() < 2.1 < 10 < agent.q[0].max()  # the top reward is 1


def test_options_reach_a_baseline_from_an_experiment_and_from_a_state(tmp_path):
    config = {"env": "inventory", "agents": ["differential-q"], "steps": 50, "seeds": 1}
    sweep.start(build_config(config), tmp_path, sweep.Workers())
    loaded = olq.load_agent(tmp_path, epsilon=0.5)
    fresh = agent_for(olq.make_env("inventory"), "differential-q", eta=0.25)
    fresh.load_state_dict(loaded.state_dict())
    assert (fresh.tables.epsilon, fresh.tables.eta, fresh.steps) == (0.5, 0.25, 50)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("olq", {"horizon": 3}, "horizon = 8"),
        ("psrl", {"constants": "theory"}, "constants = 'tuned'"),
        ("olq", {"objective": "per-step"}, "learned per episode"),
    ],
)
def test_options_that_the_tables_cannot_follow_are_refused(name, options, message):
    agent, _ = train("deep-sea", name, 50)
    other = agent_for(olq.make_env("deep-sea"), name, **options)
    before = plain(other.state_dict())
    with pytest.raises(olq.InputError, match=message):
        other.load_state_dict(agent.state_dict())
    assert plain(other.state_dict()) == before


def test_a_new_reward_range_is_used_and_a_fresh_start_is_noted(reloaded):
    kept, restarted = (
        reloaded(train("inventory", name, 50)[0], reward_range=(-8, 8)) for name in ("olq", "psrl")
    )
    assert kept.scale[:2] == restarted.scale[:2] == (-8, 8)
    assert ["started again" in notes_of(agent) for agent in (kept, restarted)] == [False, True]


@pytest.mark.parametrize("name", [*LEARNERS, "wei-oql"])
def test_an_action_that_a_state_has_gained_is_played(name, table, reloaded):
    agent, first = train(table(ROWS), name, 20_000)
    second = olq.run(table([*ROWS, "low,fast,high,1,10"]), reloaded(agent), 1500)
    assert (first.eval_gain, second.eval_gain) == pytest.approx((1.5, 6))
    assert "model has changed" in notes_of(second)


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize(("order", "kind"), [((1, 0, 2), "state"), ((2, 1, 0), "state|action")])
def test_the_same_rows_in_another_order_are_refused(name, order, kind, table, reloaded):
    agent = reloaded(train(table(ROWS), name, 20)[0])
    before = plain(agent.state_dict())
    with pytest.raises(olq.InputError, match=f"({kind})s in another order"):
        olq.run(table([ROWS[i] for i in order]), agent, 20)
    with pytest.raises(olq.InputError, match="in another order"):
        olq.evaluate(table([ROWS[i] for i in order]), agent, 20)
    assert plain(agent.state_dict()) == before
    assert "changed" not in notes_of(olq.run(table([ROWS[i] for i in (0, 2, 1)]), agent, 20))


@pytest.mark.parametrize("name", LEARNERS)
def test_a_change_of_objective_is_refused_or_noted(name):
    env = olq.make_env("episodic")
    agent, _ = train(env, name, 20)
    result = olq.run(env, agent, 20, objective="per-episode")
    assert agent.per_episode
    assert "now carries on per episode" in notes_of(result)
    with pytest.raises(olq.InputError, match="learned per episode"):
        olq.run(env, agent, 20, objective="per-step")


@pytest.mark.parametrize("name", [*LEARNERS, "rule"])
@pytest.mark.parametrize(
    "spaces",
    [
        (Discrete(3), Discrete(4)),
        (Discrete(3), Discrete(2, start=1)),
        (Discrete(4), Discrete(2)),
        (MultiDiscrete([3, 3]), Discrete(2)),
        (Dict(a=Discrete(3)), Discrete(2)),
        (Box(0, 1, (2,)), Discrete(2)),
    ],
)
def test_spaces_that_would_be_misread_are_refused(name, spaces):
    agent = small_agent(name, **{"policy": lambda s: 0} if name == "rule" else {})
    with pytest.raises(olq.InputError, match="made for other spaces"):
        olq.run(Bandit(*spaces), agent, 5)


def test_spaces_that_can_be_read_are_only_noted():
    assert "made for the observations" in notes_of(olq.run(Bandit(), small_agent("olq", 5), 5))


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize(
    ("env", "before", "after", "note"),
    [
        ("inventory", {}, {"demand": 1}, "model has changed"),
        ("Bandit-v0", {"best": 1}, {"best": 0}, "on Bandit-v0(best=1), not Bandit-v0(best=0)"),
        ("FrozenLake-v1", {}, {"max_episode_steps": 7}, "time limit was 100"),
    ],
)
def test_another_environment_is_noted_once(name, env, before, after, note, reloaded):
    agent = reloaded(train(olq.make_env(env, **before), name, 20)[0])
    results = [olq.run(olq.make_env(env, **after), agent, 20, eval_episodes=1) for _ in range(2)]
    assert [note in notes_of(result) for result in results] == [True, False]
