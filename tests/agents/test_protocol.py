"""What every agent owes its caller."""

import copy

import numba
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from helpers import Bandit, agent_for, learned, plain, small_agent, through_disk, train

import olq_torch as olq
from olq_torch.agents.registry import AGENTS
from olq_torch.baselines.uniform import Uniform

BOTH = ["olq", "olq-deep"]
LEARNERS = [name for name in AGENTS if name != "rule"]


@pytest.mark.parametrize("name", LEARNERS)
def test_two_halves_with_saving_between_equal_one_run(name):
    small = {"members": 2, "hidden": [8], "batch_size": 8, "learning_starts": 20}
    options = {"olq-paper": {"total_steps": 1000}, "boot-dqn": small}.get(name, {})
    steps = 500
    if ".deep." in AGENTS[name]:
        steps, options = 150, options | {"train_every": 4}  # the save comes between two updates
    whole, result = train("episodic", name, 2 * steps, **options)
    env = olq.make_env("episodic")
    half, first = train(env, name, steps, **options)
    loaded = agent_for(env, name, seed=9, **options)
    loaded.load_state_dict(through_disk(half.state_dict()))
    for observation in range(25):
        loaded.act(observation, greedy=True)  # must leave no trace
    second = olq.run(env, loaded, steps)
    assert learned(loaded) == learned(whole)
    assert first.regret + second.regret == pytest.approx(result.regret)


@pytest.mark.parametrize("name", [name for name in LEARNERS if ".deep." not in AGENTS[name]])
@pytest.mark.parametrize("env_name", ["episodic", "deep-sea"])
def test_the_compiled_loop_equals_act_and_update(name, env_name):
    class Stepwise:
        def __init__(self, agent):
            self.act, self.update, self.prepare = agent.act, agent.update, agent.prepare

    fast, result = train(env_name, name, 400)
    env = olq.make_env(env_name)
    slow = agent_for(env, name)
    stepwise = olq.run(env, Stepwise(slow), 400, eval_episodes=1)
    assert (result.compiled, stepwise.compiled) == (True, False)
    assert plain(slow.state_dict()) == plain(fast.state_dict())
    assert (stepwise.regret, stepwise.total_reward) == pytest.approx(
        (result.regret, result.total_reward)
    )


@pytest.mark.parametrize("name", BOTH)
def test_copies_and_saved_states_are_independent(name):
    agent, _ = train("inventory", name, 100)
    saved, twin = agent.state_dict(), copy.deepcopy(agent)
    before = plain(saved)
    for learner in (agent, twin):
        learner.update(1, 1, 0.5, 2, False, False)
    assert plain(saved) == before != plain(agent.state_dict()) == plain(twin.state_dict())


@pytest.mark.parametrize("name", BOTH)
def test_no_global_random_state_is_touched(name):
    before = torch.get_rng_state().tolist(), repr(np.random.get_state())  # noqa: NPY002
    train("inventory", name, 100)
    assert (torch.get_rng_state().tolist(), repr(np.random.get_state())) == before  # noqa: NPY002


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    ("observations", "actions", "best"),
    [
        (Discrete(19, start=2), Discrete(3, start=-1), -1),
        (Dict(b=Discrete(2), a=Discrete(2, start=3)), MultiDiscrete([2, 3]), [1, 2]),
    ],
)
def test_awkward_spaces_are_learned_and_survive_loading(name, observations, actions, best):
    env = Bandit(observations, actions, best)
    agent, _ = train(env, name, 3000 if name == "olq" else 600, discount=0.3)
    loaded = agent_for(env, name, discount=0.3)  # so that random endings add little noise
    loaded.load_state_dict(through_disk(agent.state_dict()))
    for seed in range(10):
        assert np.array_equal(loaded.act(env.reset(seed=seed)[0], greedy=True), best)


@pytest.mark.parametrize("name", BOTH)
def test_a_time_out_bootstraps_and_a_termination_does_not(name):
    def value(terminated, truncated):
        agent = small_agent(name, 2, 1, reward_range=(0, 1))
        for _ in range(200):
            agent.update(1, 0, 1.0, 1, True, False)
            agent.update(0, 0, 0.0, 1, terminated, truncated)
        return float(agent.q[0, 0, 0])

    assert value(False, True) == value(False, False) == pytest.approx(1, abs=0.15)
    assert value(True, True) == value(True, False) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("name", BOTH)
def test_a_nan_reward_names_its_step(name):
    with pytest.raises(olq.DivergenceError, match="step 37 is NaN"):
        train(Bandit(nan_at=37), name)


@pytest.mark.parametrize("name", BOTH)
def test_seeds(name):
    regrets = [train("inventory", name, 100, seed)[1].regret for seed in (3, np.int64(3), 4)]
    assert regrets[0] == regrets[1] != regrets[2]
    with pytest.raises(olq.InputError, match="seed"):
        small_agent(name, seed=-1)


@pytest.mark.parametrize("name", BOTH)
def test_a_state_from_other_spaces_is_refused_and_nothing_is_lost(name):
    agent, _ = train("inventory", name, 100)
    before = plain(agent.state_dict())
    with pytest.raises(olq.InputError, match="saved"):
        agent.load_state_dict(small_agent(name).state_dict())
    assert plain(agent.state_dict()) == before


@pytest.mark.parametrize(
    ("name", "observations", "actions", "message"),
    [
        ("olq", Box(0, 1, (2,)), Discrete(2), "olq-deep"),
        ("olq", Discrete(2), Box(0, 1, (1,)), "finitely many actions.*olq-deep"),
        ("olq-deep", Discrete(2), Box(0, np.inf, (1,)), "bound"),
        ("olq", MultiDiscrete([100] * 5), Discrete(4), r"TiB.*olq-deep"),
        ("olq", Box(0, 255, (10, 10, 3), np.uint8), Discrete(4), "olq-deep"),
        ("psrl", Discrete(10**6), Discrete(4), r"TiB.*olq-deep"),
        ("olq-papr", Discrete(2), Discrete(2), "'olq-paper'"),
        ("helpers:Bandit", Discrete(2), Discrete(2), "seed"),
    ],
)
def test_what_cannot_work_is_refused_with_advice(name, observations, actions, message):
    with pytest.raises(olq.InputError, match=message):
        olq.make_agent(name, observations, actions)


def test_a_compiled_learner_of_your_own_may_allocate():
    class Last(Uniform):
        @staticmethod
        @numba.njit
        def choose(m, s, rng):
            return np.arange(m.actions).max()

    env = olq.make_env("river-swim")
    result = olq.run(env, Last(env.observation_space, env.action_space), 1000)
    assert (result.compiled, result.gap_regret) == (True, 0)
