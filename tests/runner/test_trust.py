"""A model is trusted only if it is the environment that is played."""

import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.spaces import Discrete
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit
from helpers import Recorder, Scripted, agent_for, notes_of

import olq_torch as olq
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.task import describe_task

CORRIDOR = {"desc": ["SFG"], "is_slippery": False}


def rightwards():
    return Scripted(lambda s, age: 2)


class TenfoldLake(FrozenLakeEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 10 * reward, *rest


class CountingLake(FrozenLakeEnv):
    calls = 0

    def step(self, action):
        self.calls += 1
        return super().step(action)


class Coin(gymnasium.Env):
    """Its own model says: action a leads to state 1 with chance (0.2, 0.8)[a], which pays 1."""

    objective = "per-step"
    model = olq.mdp.FiniteMDP.from_arrays([[[0.8, 0.2], [0.2, 0.8]]] * 2, [[0, 0], [1, 1]])

    def __init__(self, chances=(0.2, 0.8), pay=1.0, noise=0.0, turns_at=None):
        self.observation_space, self.action_space = Discrete(2), Discrete(2)
        self.chances, self.pay, self.noise, self.turns_at = chances, pay, noise, turns_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        if self.turns_at is not None:
            self.turns_at -= 1
            self.pay = 2.0 if self.turns_at == 0 else self.pay
        reward = self.pay * self.state + self.noise * self.np_random.normal()
        self.state = int(self.np_random.random() < self.chances[action])
        return self.state, reward, False, False, {}


def play(env, steps=300, **options):
    return olq.run(env, agent_for(env), steps, **options)


def test_a_subclass_with_its_own_step_is_really_played():
    env = TimeLimit(TenfoldLake(**CORRIDOR), 20)
    result = play(env, 2000)
    assert (result.compiled, result.eval_return, result.regret) == (False, 10, None)
    assert "paid 10" in notes_of(result)


def test_a_difference_is_found_where_the_learner_never_goes():
    env = TimeLimit(TenfoldLake(map_name="8x8"), 200)
    assert olq.run(env, Recorder(None, None), 50, eval_episodes=1).regret is None


def test_a_subclass_that_changes_nothing_is_played_and_has_regret():
    env = TimeLimit(CountingLake(**CORRIDOR), 20)
    result = play(env)
    assert (env.unwrapped.calls, result.compiled) == (300, False)
    assert result.regret == play(TimeLimit(FrozenLakeEnv(**CORRIDOR), 20)).regret


def test_a_step_or_a_reset_that_was_replaced_on_the_instance():
    env = FrozenLakeEnv(**CORRIDOR)
    reset = env.reset

    def start_further_on(**options):
        reset(**options)
        env.s = 1
        return 1, {}

    env.reset = start_further_on
    result = olq.run(env, rightwards(), 10)
    assert (result.total_reward, result.regret) == (10, None)
    assert "its own step or reset" in notes_of(result)


def test_a_subclass_of_our_own_environment():
    class Taxed(FiniteMDPEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 1, *rest

    result = play(Taxed(Coin.model))
    assert (result.total_reward < 0, result.regret) == (True, None)


def test_a_recording_wrapper_keeps_regret_and_records_the_run_alone():
    env = RecordEpisodeStatistics(olq.make_env("FrozenLake-v1"), buffer_length=1000)
    result = play(env, 1000)
    assert result.regret > 0
    assert env.episode_count == result.curves["episodes"][-1]
    assert sum(env.return_queue) == result.total_reward


def test_a_wrapper_of_your_own_is_judged_by_what_it_does():
    class Bonus(gymnasium.Wrapper):
        def __init__(self, env, bonus):
            super().__init__(env)
            self.bonus = bonus

        def step(self, action):
            observation, reward, terminated, *rest = self.env.step(action)
            return observation, reward + self.bonus * terminated, terminated, *rest

    assert play(Bonus(olq.make_env("FrozenLake-v1"), 0)).regret is not None
    assert play(Bonus(olq.make_env("FrozenLake-v1"), -1)).regret is None


def test_a_model_of_your_own_that_is_true_gets_the_compiled_loop():
    result = play(Coin())
    assert (result.compiled, result.curves["optimal_gain"][-1]) == (True, pytest.approx(0.8))


def test_noise_around_a_true_mean_is_played_and_has_regret():
    result = play(Coin(noise=0.3))
    assert (result.compiled, result.regret is None) == (False, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chances": (0.2, 0.5)}, "% of the time"),
        ({"pay": 1.1}, "paid 1.1"),
        ({"pay": 3, "noise": 0.3}, "on average"),
    ],
)
def test_a_model_of_your_own_that_is_false_is_not_used(options, message):
    result = play(Coin(**options))
    assert (result.compiled, result.regret) == (False, None)
    assert message in notes_of(result)


def test_a_model_that_stops_being_true_takes_all_regret_with_it():
    env = Coin(turns_at=1000)
    env.lock = threading.Lock()  # no copy can be tried beforehand
    assert play(env, 900).regret is not None
    result = play(env, 2000)
    assert result.regret is None
    assert "gap_regret" not in result.curves


def test_a_hidden_time_limit_is_no_part_of_the_model():
    class Hasty(FrozenLakeEnv):
        def step(self, action):
            observation, reward, terminated, _, info = super().step(action)
            return observation, reward, terminated, action == 0, info

    assert "no TimeLimit says so" in notes_of(play(Hasty(**CORRIDOR)))


def test_a_table_that_does_not_fit_gives_a_reason_and_no_traceback():
    wrong_size, unreadable = Coin(), FrozenLakeEnv()
    wrong_size.observation_space, unreadable.P[0][0] = Discrete(3), [("up",)]
    assert "other sizes" in describe_task(wrong_size).notes[0]
    assert "cannot be read" in describe_task(unreadable).notes[0]


@pytest.mark.parametrize("own", ["reach the goal", np.ones(2), None])
def test_an_unrelated_attribute_called_objective_is_ignored(own):
    env = FrozenLakeEnv()
    env.objective = own
    assert describe_task(env).objective == "per-episode"


def test_a_vector_of_different_maps_has_no_regret():
    maps = [lambda d=d: FrozenLakeEnv(desc=[d], is_slippery=False) for d in ("SFG", "SHG")]
    result = olq.run(gymnasium.vector.SyncVectorEnv(maps), Recorder(None, None), 10, eval_steps=5)
    assert result.regret is None
    assert "different models" in notes_of(result)
