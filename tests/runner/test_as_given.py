"""A score is of the system and the policy as they were given."""

import contextlib
import csv
import itertools
import threading
import tracemalloc

import gymnasium
import numpy as np
import pytest
import scipy.stats
import torch
from gymnasium import wrappers
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from helpers import Recorder, agent_for, deterministic_mdp, notes_of
from systems import Clinic, Queue, serve

import olq_torch as olq
from olq_torch.envs.layers import single_spaces


class System(gymnasium.Env):
    """Step t of an episode pays `pay(t, action)`. It ends after `length` steps, if that is set."""

    observation_space, action_space, length = Discrete(1), Discrete(2), None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return 0, float(self.pay(self.t - 1, action)), self.t == self.length, False, {}


class Flat(System):
    def __init__(self, rate=1, length=None):
        self.rate, self.length = rate, length

    def pay(self, t, action):
        return self.rate * (1 + action)


class FirstAction(torch.nn.Module):
    def forward(self, observations):
        return torch.zeros(len(observations), 2)


def run(env, steps=20, **options):
    return olq.run(env, Recorder(None, None), steps, **options)


# Rules that remember


class Machines(System):
    last = None

    def pay(self, t, action):
        changed, self.last = action != self.last, action
        return changed


class NoisyMachines(Machines):
    observation_space = Box(0, 1, (1,))

    def reset(self, **options):
        super().reset(**options)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return self.np_random.random(1, np.float32), *super().step(action)[1:]


def taking_turns():
    turns = itertools.cycle([0, 1])
    return lambda observation: next(turns)


@pytest.mark.parametrize(
    "make",
    [
        Machines,
        lambda: Machines,
        lambda: SyncVectorEnv([Machines] * 2),
        lambda: VectorWrapper(SyncVectorEnv([Machines] * 2)),
        lambda: VectorWrapper(SyncVectorEnv([NoisyMachines] * 2)),
    ],
)
def test_a_rule_that_takes_turns_earns_what_it_does_in_one_stream(make):
    steps = 400 if isinstance(make(), VectorEnv) else 5000
    assert olq.evaluate(make(), taking_turns(), steps).mean == 1
    if not callable(env := make()):
        spaces = single_spaces(env)
        rule = olq.make_agent("rule", *spaces, policy=taking_turns())
        assert olq.run(env, rule, 10, objective="per-step", eval_steps=200).eval_gain == 1


def test_such_a_rule_is_not_scored_as_a_table_where_there_is_a_model():
    env = olq.make_env(deterministic_mdp([[0, 1], [0, 1]], [[0, 1], [1, 0]]))
    assert olq.run(env, agent_for(env, "rule", policy=taking_turns()), 100).eval_gain == 1


@pytest.mark.parametrize("steps", [1, 2000])
def test_nor_is_one_with_hysteresis(steps):
    def hysteresis():
        is_filling = False

        def rule(stock):
            nonlocal is_filling
            is_filling = stock < (5 if is_filling else 2)
            return 2 * is_filling

        return rule

    env = olq.make_env("inventory")
    result = olq.run(env, agent_for(env, "rule", policy=hysteresis()), steps, eval_steps=5000)
    rule, (stock, _), total = hysteresis(), env.reset(seed=1), 0
    for _ in range(30_000):
        stock, reward, *_ = env.step(rule(stock))
        total += reward
    assert result.eval_low < total / 30_000 < result.eval_high


# Systems that remember


class Demand:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def rvs(self):
        return self.rng.poisson(5)


class Shop(System):
    length = 1

    def __init__(self, demand):
        self.demand = demand

    def pay(self, t, action):
        return self.demand.rvs()


@pytest.mark.parametrize("is_frozen", [False, True])
def test_intervals_cover_when_chance_comes_from_an_inner_object(is_frozen):
    frozen = Shop(scipy.stats.poisson(5))
    shops = [frozen if is_frozen else Shop(Demand(seed)) for seed in range(20)]
    scores = [olq.evaluate(shop, serve, 150, seed) for seed, shop in enumerate(shops)]
    assert all(x.has_interval for x in scores) and len({x.mean for x in scores}) > 10
    assert sum(x.low <= 5 <= x.high for x in scores) >= 18


def test_made_environments_that_draw_alike_are_not_counted_as_several():
    def make():
        return Shop(Demand(3))

    assert olq.evaluate(make, FirstAction(), 5000) == olq.evaluate(make(), serve, 5000)


class Seasons(System):
    def pay(self, t, action):
        return -self.np_random.poisson(5 + 2 * np.sin(2 * np.pi * t / 8760))


@pytest.mark.parametrize(("env", "policy"), [(Seasons(), serve), (Seasons, FirstAction())])
def test_a_season_is_not_taken_for_the_whole_year(env, policy):
    score = olq.evaluate(env, policy, 25_000)
    assert score.low < -5 < score.high and score.mean == pytest.approx(-5, abs=0.7)


class Days(System):
    length, day = 1, 0

    def __init__(self, worth=(1, 5, 9)):
        self.worth = worth

    def reset(self, *, seed=None, options=None):
        self.day = 0 if seed is not None else self.day + 1
        return super().reset(seed=seed)

    def pay(self, t, action):
        return self.worth[self.day % len(self.worth)]


def test_days_follow_one_another():
    assert olq.evaluate(Days(), serve, 300).mean == 5
    assert run(Days(), eval_episodes=21).eval_return == 5
    spring = olq.evaluate(Days(5 + np.sin(np.arange(4000) * 2 * np.pi / 4000)), serve, 1000)
    assert spring.objective == "per-episode" and not spring.has_interval


def test_data_is_copied_at_most_once_for_each_policy():
    env = Flat()
    env.data = np.ones(2_000_000)
    tracemalloc.start()
    olq.evaluate(env, FirstAction(), 5000, against=FirstAction())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * env.data.nbytes


# Time limits


class Year(System):
    def __init__(self, slices):
        self.costs, self.slices = np.resize([1, 2, 3, 4, 5], 365), slices

    def pay(self, t, action):
        return -(self.costs[t : t + 1].sum() if self.slices else self.costs[t])


@pytest.mark.parametrize("slices", [False, True])
def test_a_time_limit_stays_where_no_model_speaks_for_what_follows(slices):
    env = TimeLimit(Year(slices), 365)
    score, result = (
        olq.evaluate(env, serve, 2000, objective="per-step"),
        run(env, 400, objective="per-step", eval_episodes=1),
    )
    assert (score.mean, result.eval_gain) == pytest.approx((-3, -3), abs=0.01)
    assert score.has_settled and result.eval_settled
    assert "with those restarts" in str(score) and "with those restarts" in notes_of(result)


def test_it_is_lifted_only_if_the_model_holds_past_it():
    class Modelled(Year):
        model = olq.mdp.FiniteMDP.from_arrays([[[1.0], [1.0]]], [[-3, -3]])

        def pay(self, t, action):
            return -3 + 0 * self.costs[t // 10]

    result = run(TimeLimit(Modelled(False), 3650), 4000, objective="per-step", eval_episodes=1)
    assert (result.eval_gain, result.regret) == (-3, None)
    warming = TimeLimit(olq.make_env(deterministic_mdp([[1], [1]], [[0], [1]])), 2)
    score = olq.evaluate(warming, serve, 200)
    assert score.mean == 1 and "was lifted" in str(score)


@pytest.mark.parametrize(("load", "is_rising"), [(0.5, False), (1.5, True)])
def test_a_cost_that_still_rises_at_the_limit_is_pointed_out(load, is_rising):
    score = olq.evaluate(TimeLimit(Queue(load), 100), serve, 3000, objective="per-step")
    assert ("still rising" in str(score), score.has_settled) == (is_rising, not is_rising)


# Vectors and wrappers


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_a_run_scores_every_member_of_a_vector(kind):
    with contextlib.closing(kind([lambda: Flat(1, 2), lambda: Flat(9, 2)])) as env:
        result = run(env, objective="per-step", eval_steps=100, eval_episodes=3, eval_every=10)
    for name, right in (("eval_gain", 5), ("eval_return", 10)):
        assert set(result.curves[name][np.isfinite(result.curves[name])]) == {right}


NORMALISED = {
    "single": lambda make: wrappers.NormalizeReward(make()),
    "clipped": lambda make: TimeLimit(wrappers.ClipReward(NORMALISED["single"](make), -1, 1), 99),
    "members": lambda make: SyncVectorEnv([lambda: NORMALISED["single"](make)] * 2),
    "vector": lambda make: wrappers.vector.NormalizeReward(SyncVectorEnv([make] * 2)),
}


@pytest.mark.parametrize("form", NORMALISED)
def test_scores_are_in_the_environments_own_rewards(form):
    env = NORMALISED[form](lambda: Flat(-1, 50))
    assert olq.evaluate(env, serve, 1100, against=lambda x: 1).difference.mean == 50
    assert run(env, 100, eval_episodes=2).eval_return == -50


def test_a_normaliser_out_of_reach_is_refused_before_training():
    agent = Recorder(None, None)
    with (
        contextlib.closing(AsyncVectorEnv([lambda: NORMALISED["single"](Flat)])) as env,
        pytest.raises(olq.InputError, match="NormalizeReward"),
    ):
        olq.run(env, agent, 10, objective="per-step")
    assert not agent.seen


class SameStep(VectorEnv):
    """Two copies, which restart in the step that ends an episode."""

    def __init__(self, is_declared, key, pay=(10.0, 1.0, 1.0)):
        self.num_envs, self.key, self.pay = 2, key, pay
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP} if is_declared else {}
        self.single_observation_space, self.single_action_space = Discrete(4), Discrete(2)
        self.observation_space = self.action_space = None

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return np.zeros(2, int), {}

    def step(self, actions):
        reward, self.t = self.pay[self.t], (self.t + 1) % 3
        info = {self.key: np.full(2, 3), "final_info": np.array([{}, {}])}
        flags = np.full(2, self.t == 0), np.zeros(2, bool)
        return (
            np.full(2, self.t),
            np.full(2, reward),
            *flags,
            {} if self.t or not self.key else info,
        )


@pytest.mark.parametrize(
    ("is_declared", "key"),
    [(False, "final_obs"), (False, "final_observation"), (True, None), (True, "final_observation")],
)
def test_a_vector_that_restarts_in_the_same_step(is_declared, key):
    assert olq.evaluate(SameStep(is_declared, key), serve, 120).mean == 12
    result = run(SameStep(is_declared, key), 12)
    assert (result.total_reward, result.eval_return) == (48, 12)


@pytest.mark.parametrize("pay", [(10.0, 1.0, 1.0), (0.0, 1.0, 1.0)])
def test_one_that_gives_no_sign_of_it_is_refused(pay):
    with pytest.raises(olq.InputError, match="autoreset_mode"):
        olq.evaluate(SameStep(False, None, pay), serve, 120)


def to_torch():
    pytest.importorskip("array_api_compat")
    return wrappers.NumpyToTorch(gymnasium.make("CartPole-v1"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.vector.NormalizeObservation(gymnasium.make_vec("CartPole-v1", 2)),
        lambda: wrappers.vector.ClipReward(gymnasium.make_vec("CartPole-v1", 2, "sync"), 0, 1),
        to_torch,
    ],
)
def test_wrapped_environments_get_a_greedy_score(make):
    env = make()
    agent = olq.make_agent("dqn", *single_spaces(env))
    scores = olq.run(env, agent, 40, eval_every=20, eval_episodes=2).curves["eval_return"]
    assert (scores >= 8).sum() == 2


# Failures


def test_a_copy_that_does_not_work_is_not_used():
    class Handle:
        is_open = True

        def __deepcopy__(self, memo):
            return None

    class Wired(Flat):
        def pay(self, t, action):
            return self.handle.is_open

    env = Wired(length=3)
    env.handle = Handle()
    result = run(env)
    assert (result.objective, result.eval_return) == ("per-episode", 3)


def test_what_the_evaluation_needs_is_tried_before_training():
    class NeverGreedy(Recorder):
        def act(self, observation):
            return 0

    class Broken(Flat):
        def pay(self, t, action):
            raise OSError("no data")

    for agent, own, error in [
        (NeverGreedy(None, None), None, TypeError),
        (Recorder(None, None), Broken, OSError),
        (Recorder(None, None), Clinic, olq.InputError),
    ]:
        with pytest.raises(error):
            olq.run(Flat(length=3), agent, 10, eval_env=own)
        assert not agent.seen


def test_a_failed_evaluation_costs_nothing_else(tmp_path):
    with pytest.warns(UserWarning, match="IndexError"):
        result = run(Year(False), 100, objective="per-step")
    assert (result.total_reward, result.eval_gain) == (-300, None)
    config = {"env": {"name": Year, "slices": False}, "steps": 100, "seeds": 1}
    summary = olq.run_experiment(config | {"objective": "per-step"}, tmp_path)
    assert not summary["failures"] and "IndexError" in " ".join(summary["runs"][0]["notes"])
    assert olq.load_agent(tmp_path).steps == 100


def test_a_callback_cannot_reset_the_environment_under_the_run():
    env = Flat(length=3)
    env.lock = threading.Lock()
    with pytest.raises(olq.InputError, match="being learned in"):
        run(env, callback=lambda agent, row: olq.evaluate(env, agent, 5))
    assert olq.evaluate(env, serve, 30).mean == 3


# The objective


def test_a_system_in_which_no_episode_ends_is_learned_per_step(tmp_path):
    agents = ["olq", {"name": "rule", "policy": "systems:serve"}]
    config = {"env": {"name": Flat}, "agents": agents, "steps": 300, "seeds": 1, "eval_steps": 100}
    olq.run_experiment(config, tmp_path)
    with (tmp_path / "tables" / "gains.csv").open(encoding="utf-8-sig") as stream:
        (row,) = csv.DictReader(stream)
    assert (row["objective"], float(row["gain"])) == ("per-step", 1)
    runs = olq.run_experiment(config | {"steps": 400}, tmp_path, resume=True)["runs"]
    assert {(run["objective"], run["steps"]) for run in runs} == {("per-step", 400)}
    assert run(SyncVectorEnv([Flat] * 2), eval_steps=10).objective == "per-step"
    assert run(Flat(length=500), eval_episodes=1).objective == "per-episode"


def test_an_episode_that_only_a_learner_ends_makes_it_per_episode():
    class Climb(Flat):
        def step(self, action):
            self.t = 0 if action else self.t + 1
            return 0, -1.0, self.t == 40, False, {}

    agent = Recorder(None, None)
    result = olq.run(Climb(), agent, 100)
    assert (result.objective, result.eval_return) == ("per-episode", -40)
    assert [step[4] for step in agent.seen].count(True) == 2
