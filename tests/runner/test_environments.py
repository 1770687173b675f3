"""Users' environments: copying them for evaluation, and what departs from the interface."""

import functools
import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import TimeLimit, TransformReward
from helpers import Bandit, Recorder, agent_for, notes_of

import olq_torch as olq
from olq_torch.envs.copies import faithful_copy


class Clock(gymnasium.Env):
    """Ten steps an episode. Step t pays t times `rate`, read through a view of the count."""

    observation_space, action_space = Discrete(1), Discrete(1)

    def __init__(self, rate=1):
        self.rate, self.counts = rate, np.zeros(3)
        self.time = self.counts[1:2]

    def reset(self, *, seed=None, options=None):
        self.counts[:] = 0
        return 0, {}

    def step(self, action):
        self.counts += 1
        return 0, self.rate * self.time[0], bool(self.counts[0] == 10), False, {}


def read_global(reward):
    return GLOBAL.counts[0]


def wrappers_that_read_the_base():
    global GLOBAL
    base, other, third, GLOBAL = Clock(0), Clock(0), Clock(0), Clock(0)
    counts, holder = other.counts, {"env": third}
    yield TransformReward(base, lambda r: base.counts[0])
    yield TransformReward(other, lambda r, seen=counts: seen[0])
    yield TransformReward(third, functools.partial(lambda k, r: k * holder["env"].counts[0], 1))
    yield TransformReward(GLOBAL, read_global)
    yield Clock()


@pytest.mark.parametrize("env", list(wrappers_that_read_the_base()))
def test_evaluation_earns_what_the_original_does_and_leaves_the_run_alone(env):
    result = olq.run(env, Recorder(None, None), 30, eval_every=13, eval_episodes=2)
    scores = result.curves["eval_return"]
    # A copy of a wrapper would go on reading the original, so those are played only at the end.
    assert scores[np.isfinite(scores)].tolist() == [55] * (3 if isinstance(env, Clock) else 1)
    assert result.total_reward == 3 * 55


def uncopyable(kind):
    base = Clock()

    class Reader(gymnasium.RewardWrapper):
        def reward(self, reward):
            return base.counts[0]

    base.lock = threading.Lock() if kind == "lock" else None
    return base if kind == "lock" else Reader(base)


@pytest.mark.parametrize("kind", ["lock", "a method that reads the original"])
def test_with_no_faithful_copy_only_the_end_is_evaluated_unless_there_is_an_eval_env(kind):
    result = olq.run(uncopyable(kind), Recorder(None, None), 30, eval_every=13)
    assert (result.eval_return, np.isfinite(result.curves["eval_return"]).sum()) == (55, 1)
    assert "eval_env" in notes_of(result)
    result = olq.run(uncopyable(kind), Recorder(None, None), 30, eval_every=13, eval_env=Clock)
    assert np.isfinite(result.curves["eval_return"]).sum() == 3
    assert "eval_env" not in notes_of(result)


def test_eval_env_is_played_even_where_there_is_a_model():
    env = olq.make_env("CliffWalking-v1")
    stuck = olq.run(
        env, agent_for(env), 1, eval_env=lambda: TimeLimit(olq.make_env(env.spec.id), 1)
    )
    assert stuck.eval_return in (-1, -100)
    with pytest.raises(olq.InputError, match="another environment"):
        olq.run(env, agent_for(env), 1, eval_env=lambda: env)


def test_a_copy_keeps_settings_that_were_changed_after_construction():
    class Remade(Clock, gymnasium.utils.EzPickle):
        def __init__(self):
            Clock.__init__(self)
            gymnasium.utils.EzPickle.__init__(self)

    env = Remade()
    env.rate = 2
    result = olq.run(faithful_copy(env), Recorder(None, None), 10)
    assert result.total_reward == result.eval_return == 110


def test_evaluating_does_not_disturb_an_environment_that_seeds_the_global_generator():
    class Careless(Clock):
        def reset(self, *, seed=None, options=None):
            if seed is not None:
                np.random.seed(seed)  # noqa: NPY002
            return super().reset()

        def step(self, action):
            return 0, np.random.random(), *super().step(action)[2:]  # noqa: NPY002

    totals = [olq.run(Careless(), Recorder(None, None), 40, eval_every=k) for k in (None, 7)]
    assert totals[0].total_reward == totals[1].total_reward


def test_vector_environments_that_share_their_metadata():
    first = gymnasium.vector.SyncVectorEnv([Clock] * 2, autoreset_mode=AutoresetMode.NEXT_STEP)
    first.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP  # as a second one does in 1.2.0
    returns = olq.run(first, Recorder(None, None), 60).curves["episode_return"]
    assert set(returns[np.isfinite(returns)]) == {55}


@pytest.mark.parametrize("wrap", [np.atleast_1d, np.atleast_2d, torch.tensor, lambda r: [r]])
@pytest.mark.parametrize("name", ["olq", "helpers:Recorder"])
def test_a_reward_may_be_an_array_of_one_number(name, wrap):
    env = TransformReward(Clock(), wrap)
    result = olq.run(env, agent_for(env, name), 20)
    assert (result.total_reward, result.eval_return) == (110, 55)


@pytest.mark.parametrize("reward", [np.ones(2), None, "much"])
def test_a_reward_that_is_no_number_is_named(reward):
    with pytest.raises(olq.InputError, match=r"reward at step 1 .* not one number"):
        olq.run(TransformReward(Clock(), lambda r: reward), Recorder(None, None), 5)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: TimeLimit(env, 9)])
@pytest.mark.parametrize(
    ("method", "old"),
    [
        ("reset", lambda self: 0),
        ("reset", lambda self, **options: 0),
        ("step", lambda self, action: (0, 1.0, False, {})),
    ],
)
def test_the_old_gym_interface_is_named(wrap, method, old):
    env = wrap(type("Old", (Clock,), {method: old})())
    with pytest.raises(olq.InputError, match=f"in which {method}.*old Gym"):
        olq.run(env, Recorder(None, None), 5)


def test_an_error_of_the_environments_own_is_left_as_it_is():
    with pytest.raises(TypeError, match="unsupported operand"):
        olq.run(Clock(rate=None), Recorder(None, None), 5)


def test_arguments_in_the_wrong_places_are_named():
    with pytest.raises(olq.InputError, match="Expected an environment"):
        olq.run("CartPole-v1", Recorder(None, None))
    with pytest.raises(olq.InputError, match="Expected an agent"):
        olq.run(Bandit(), "olq")
