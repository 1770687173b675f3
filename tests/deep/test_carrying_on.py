"""A deep agent that carries on does what it was told, or refuses, or says what differs."""

import functools

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.wrappers import TimeLimit
from helpers import DATA, Bandit, agent_for, notes_of, plain

import olq_torch as olq
from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config

AGENTS = ["olq-deep", "dqn", "boot-dqn"]
NUMBERS = Box(-1, 1, (3,))
ROWS = ["low,slow,high,1,1", "high,slow,low,1,1", "high,fast,low,1,2"]
BRIEFLY = {"eval_episodes": 1, "eval_steps": 5, "log_every": 1000}


def made(env, name="olq-deep", **options):
    quick = {"learning_starts": 8, "batch_size": 16, "hidden": [8], "replay_size": 2000}
    return agent_for(
        env, name, **quick | {"members": 2} if name == "boot-dqn" else quick, **options
    )


def trained(env, name="olq-deep", steps=10, **options):
    olq.run(env, agent := made(env, name, **options), steps, **BRIEFLY)
    return agent


def weights(agent):
    return torch.cat([p.detach().flatten() for p in agent.network.parameters()])


def rate(agent):
    return agent.optimizer.param_groups[0]["lr"]


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("objective", ["per-episode", "per-step"])
def test_a_learning_rate_given_on_loading_is_used(name, objective, reloaded):
    agent = trained(Bandit(NUMBERS), name, objective=objective)
    slow, usual = reloaded(agent, learning_rate=1e-6), reloaded(agent)
    for each in (slow, usual):
        olq.run(Bandit(NUMBERS), each, 10, **BRIEFLY)
    assert (slow.options.learning_rate, rate(slow), rate(usual)) == (1e-6, 1e-6, rate(agent))
    assert rate(reloaded(slow)) == 1e-6
    if name != "olq-deep":  # whose sweep moves the heads at any rate
        moves = [(weights(each) - weights(agent)).abs().max() for each in (slow, usual)]
        assert moves[0] < 1e-4 < moves[1]


@pytest.mark.parametrize("stored", ["format-2/dqn-long-run.pt", "format-2/pole", "format-1/box"])
def test_so_it_is_for_agents_that_the_releases_stored(stored):
    agent = olq.load_agent(DATA / stored, learning_rate=1e-6, batch_size=7)
    assert (agent.options.learning_rate, rate(agent), agent.options.batch_size) == (1e-6, 1e-6, 7)


def test_options_that_a_run_had_set_can_be_given_on_loading(tmp_path):
    config = {"env": "criss-cross", "agents": ["olq-deep"], "steps": 20, "seeds": 1, **BRIEFLY}
    sweep.start(build_config(config), tmp_path, sweep.Workers(1))
    given = {"learning_rate": 1e-6, "train_every": 3, "acting_bonus": 0.25}
    agent = olq.load_agent(tmp_path, **given)
    assert (agent.options.model_dump(include=set(given)), rate(agent)) == (given, 1e-6)


def test_a_rate_that_nobody_replaces_stays_as_it_was_left(reloaded):
    agent = trained(Bandit(), learning_rate=0.02)
    agent.optimizer.param_groups[0]["lr"] = 0.005  # as a schedule would
    fresh = made(Bandit())
    fresh.load_state_dict(agent.state_dict())
    for each in (fresh, reloaded(agent)):
        assert (each.options.learning_rate, rate(each)) == (0.02, 0.005)


def test_other_settings_of_the_optimiser_and_the_rewards_are_used(reloaded):
    decaying = functools.partial(torch.optim.Adam, weight_decay=0.5)
    agent = reloaded(trained(Bandit()), optimizer=decaying, first_epoch=1, reward_range=(-9, 9))
    olq.run(Bandit(), agent, 2, **BRIEFLY)
    assert (agent.optimizer.param_groups[0]["weight_decay"], agent.reward_scale) == (0.5, (0, 8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "torch.optim:SGD"}, "optimizer is Adam, not SGD"),
        ({"counter": "hash"}, "counter is ExactCounter, not HashCounter"),
        ({"preset": "none"}, "preset is names, not none"),
        ({"horizon": 3}, "another network"),
        ({"objective": "per-step"}, "learned per episode"),
    ],
)
def test_options_that_what_was_learned_cannot_follow_are_refused(options, message):
    other = made(Bandit(), **options)
    before = plain(other.state_dict())
    with pytest.raises(olq.InputError, match=message):
        other.load_state_dict(trained(Bandit()).state_dict())
    assert plain(other.state_dict()) == before


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
def test_an_action_that_a_state_has_gained_is_played(name, table, reloaded):
    options = {"epsilon": 0.2, "target_every": 20} if name == "dqn" else {}
    agent = reloaded(trained(table(ROWS), name, 100, **options))
    result = olq.run(table([*ROWS, "low,fast,high,1,10"]), agent, 400, **BRIEFLY)
    assert (result.eval_gain, "model has changed" in notes_of(result)) == (pytest.approx(6), True)
    assert agent.replay.read(range(500)).next_masks.all()


@pytest.mark.parametrize("name", AGENTS)
def test_another_task_is_refused_or_noted(name, table, reloaded):
    agent = reloaded(trained(table(ROWS), name))
    with pytest.raises(olq.InputError, match="states in another order"):
        olq.run(table([ROWS[i] for i in (1, 0, 2)]), agent, 5)
    with pytest.raises(olq.InputError, match="made for other spaces"):
        olq.run(Bandit(Discrete(2), Discrete(4)), agent, 5)
    agent = reloaded(trained(olq.make_env("inventory"), name))
    assert "model has changed" in notes_of(olq.run(olq.make_env("inventory", demand=1), agent, 1))


@pytest.mark.parametrize("name", AGENTS)
def test_a_change_of_objective_is_refused_or_noted(name):
    with pytest.raises(olq.InputError, match="learned per episode"):
        olq.run(Bandit(), trained(Bandit(), name), 5, objective="per-step")
    env = TimeLimit(olq.make_env("criss-cross"), 5)  # no episode terminates
    agent = trained(env, name, objective="per-step")
    for objective in ("per-episode", "per-step"):
        result = olq.run(env, agent, 4, objective=objective, **BRIEFLY)
        assert f"now carries on {objective.replace('-', ' ')}" in notes_of(result)
        assert agent.per_episode == (agent.reward_scale[0] == 0) == (objective == "per-episode")


@pytest.mark.parametrize("name", AGENTS)
def test_a_batch_obeys_masks_with_an_array_for_each_entry(name):
    agent = made(Bandit(NUMBERS, MultiDiscrete([2, 2])), name)
    masks = [(np.int8([1, 0]), np.int8([0, 1]))] * 20
    assert np.array_equal(agent.act_batch(np.zeros((20, 3)), masks=masks), [[0, 1]] * 20)
