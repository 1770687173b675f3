"""Steps that take unequal time."""

import functools
import json
import math
import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from helpers import ROOT

import olq_torch as olq
from olq_torch.envs.tensors import map_leaves
from olq_torch.runner.scoring.long_run import score_pair, score_steps


class Ticks(gymnasium.Env):
    """Step t pays 1 + action and takes `times[t]`, round and round. None leaves the key out."""

    observation_space, action_space = Discrete(100), Discrete(2)

    def __init__(self, times=(0, 0.5, 2.5), key="duration", length=None, opaque=False):
        self.times, self.key, self.length = times, key, length
        self.lock = threading.Lock() if opaque else None

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {self.key: 99}

    def step(self, action):
        time, self.t = self.times[self.t % len(self.times)], self.t + 1
        info = {} if time is None else {self.key: time}
        return self.t % len(self.times), 1.0 + action, self.t == self.length, False, info


gymnasium.register("EventTicks-v0", Ticks, kwargs={"key": "event_time"})


class Listener:
    """Keeps the state and the duration of each step."""

    def __init__(self):
        self.heard = []

    def act(self, observation, greedy=False):
        return 0

    def update(self, observation, *step, duration=None):
        self.heard.append((observation, duration))


class TensorListener(Listener):
    def act_vector(self, observations, masks, env_indices, greedy=False):
        return observations * 0

    def update_vector(self, steps, ends_step=True):
        kept = slice(None) if steps.is_step is None else steps.is_step
        self.heard += zip(
            steps.observations[kept].tolist(), steps.durations[kept].tolist(), strict=True
        )

    def undisturbed(self):
        return torch.no_grad()


class InTensors(VectorWrapper):
    def reset(self, **how):
        return self._converted(self.env.reset(**how))

    def step(self, actions):
        return self._converted(self.env.step(np.asarray(actions)))

    def _converted(self, outcome):
        return map_leaves(lambda x: x if x.dtype == object else torch.as_tensor(x), outcome)


def timed_run(env, agent, steps=60, **options):
    return olq.run(env, agent, steps, **{"objective": "per-step", "eval_steps": 600, **options})


@pytest.mark.parametrize("opaque", [False, True])
def test_the_long_run_reward_is_per_unit_of_time(opaque):
    agent = Listener()
    result = olq.run(Ticks((0.5, 0.5), opaque=opaque), agent, 60, eval_steps=300)
    assert result.is_timed and result.eval_gain == 2 and result.rows[-1]["total_time"] == 30
    assert {time for _, time in agent.heard} == {0.5}
    score = olq.evaluate(Ticks((0.5,), opaque=opaque), lambda _: 1, 300, against=lambda _: 0)
    assert (score.mean, score.against.mean, score.difference.mean) == (4, 2, 2)
    assert "per unit of time" in str(score) and score.difference.is_timed


def test_another_key_is_named_and_none_counts_steps():
    make = functools.partial(Ticks, (0.25,), "event_time")
    assert olq.evaluate(make, lambda _: 0, 100).mean == 1
    assert olq.evaluate(make, lambda _: 0, 100, duration="event_time").mean == 4
    assert timed_run(make(), Listener(), duration="event_time").eval_gain == 4
    assert olq.evaluate(Ticks(), lambda _: 0, 100, duration=None).mean == 1
    assert not any(timed_run(Ticks(), Listener(), duration=x).is_timed for x in (None, False))
    with pytest.raises(olq.InputError, match=r"Step 1 has no info\['event_tim'\]"):
        timed_run(make(), Listener(), duration="event_tim")


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("form", ["sync", "async", "tensors"])
def test_each_step_of_a_vector_keeps_its_own_duration(mode, form):
    """The copies get out of step, so a whole 0 in one meets a fraction in the other."""
    makers = [functools.partial(Ticks, length=length) for length in (4, 5)]
    env = (AsyncVectorEnv if form == "async" else SyncVectorEnv)(makers, autoreset_mode=mode)
    is_on_device = form == "tensors" and mode is not AutoresetMode.DISABLED
    agent = TensorListener() if is_on_device else Listener()
    result = timed_run(InTensors(env) if is_on_device else env, agent, log_every=7)
    env.close()
    assert len(agent.heard) >= 45 and set(agent.heard) == {(0, 0), (1, 0.5), (2, 2.5)}
    assert result.rows[-1]["total_time"] == pytest.approx(sum(x for _, x in agent.heard), abs=0.5)
    assert result.eval_gain == pytest.approx(2 / (3 / 4 + 3.5 / 5), rel=0.03)


@pytest.mark.parametrize("form", ["single", "vector", "tensors"])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((1.0, 1, -2), "at step 3 is (-2|negative)"),
        ((1.0, 1, math.inf), "at step 3 is .*inf"),
        ((1.0, 1, None), "Step 3 has no info"),
        ((1.0, math.nan), "Step 2 has no info"),
        ((None, None, 1), "Step 1 has no info.*step 3 has"),
    ],
)
def test_a_bad_duration_is_named_with_its_step(times, message, form):
    env = Ticks(times) if form == "single" else SyncVectorEnv([lambda: Ticks(times)])
    env, agent = (InTensors(env), TensorListener()) if form == "tensors" else (env, Listener())
    if times[0] is None:
        agent.update_vector = lambda *_: None
    with pytest.raises(olq.InputError, match=message):
        timed_run(env, agent)
    with pytest.raises(olq.InputError, match=message):
        olq.evaluate(env, lambda _: 0, 50)


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("name", ["olq", "psrl"])
def test_a_learner_that_counts_steps_is_refused_before_it_learns(name, opaque):
    agent = olq.make_agent(name, Ticks.observation_space, Ticks.action_space)
    with pytest.raises(olq.InputError, match="unequal time"):
        timed_run(Ticks(opaque=opaque), agent)
    with pytest.raises(olq.InputError, match="unequal time"):
        agent.update(0, 0, 1.0, 1, duration=2)
    assert agent.steps == 0


def test_an_agent_whose_update_has_no_duration_is_refused():
    agent = Listener()
    agent.update = lambda *step, **more: None
    with pytest.raises(olq.InputError, match="unequal time"):
        timed_run(Ticks(), agent)


def test_a_model_says_nothing_of_time():
    class Timed(gymnasium.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {"duration": 2}

    env = Timed(olq.make_env("river-swim"))
    agent = olq.make_agent("rule", env.observation_space, env.action_space, policy=lambda _: 0)
    result, counted = timed_run(env, agent), timed_run(env, agent, duration=None)
    assert result.regret is None and counted.regret is not None
    assert result.eval_gain == pytest.approx(counted.eval_gain / 2)


@pytest.mark.parametrize("times", [("soon",), (-1,), (None, 3), (0.5,)])
def test_per_episode_the_key_may_mean_anything(times):
    agent, env = Listener(), TimeLimit(Ticks(times), 4)
    result, score = olq.run(env, agent, 40), olq.evaluate(env, agent, 100)
    assert result.eval_return == score.mean == 4 and not (result.is_timed or score.is_timed)
    assert {time for _, time in agent.heard} == {None}
    for notes in (result.notes, score.notes):
        assert any("per unit of time" in note for note in notes) == (times == (0.5,))


@pytest.mark.filterwarnings("ignore:With restarts")
def test_a_duration_at_an_episodes_end_alone_is_not_a_steps():
    assert not timed_run(Ticks((None, None, 7), length=3), Listener()).is_timed


def test_with_no_time_there_is_no_score():
    score = olq.evaluate(Ticks((0,)), lambda _: 0, 100, against=lambda _: 1)
    assert math.isnan(score.mean) and math.isnan(score.difference.mean)
    assert timed_run(Ticks((0,)), Listener()).eval_gain is None


def test_the_interval_of_a_ratio_covers_it_and_is_no_wider_than_need_be():
    def play(seed):  # the cost is 5 an hour, and 1 ± 1 for a step that takes 2 hours on average
        rng = np.random.default_rng(seed)
        times = rng.gamma(20, 0.1, (400, 1))
        return -5 * times - rng.normal(1, 20**-0.5, times.shape), times

    scores = [score_steps(*play(seed)) for seed in range(100)]
    assert sum(x.low < -5.5 < x.high for x in scores) >= 92
    assert np.median([x.high - x.low for x in scores]) < 0.05  # the rewards' own would give 0.25
    (first, first_times), (second, second_times) = play(0), play(1)
    one, other, gap = score_pair(first, second, first_times, second_times)
    assert gap.mean == pytest.approx(one.mean - other.mean) and gap.low < 0 < gap.high


def test_the_repair_shop_costs_what_its_chain_does(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from deep.repair_shop import RepairShop, exact_cost, rule

    assert exact_cost(rule) == pytest.approx(48.30, abs=0.005)
    env = RepairShop()
    agent = olq.make_agent("rule", env.observation_space, env.action_space, policy=rule)
    result = olq.run(env, agent, 50, eval_steps=2000)  # in itself, as a running model has no copy
    assert result.is_timed and result.eval_low < -exact_cost(rule) < result.eval_high
    score = olq.evaluate(RepairShop(), rule, 10_000)
    assert score.low < -exact_cost(rule) < score.high < 0.9 * score.low


def test_a_timed_experiment_resumes_exactly_and_is_scored_as_it_ran(tmp_path, olq_cli):
    always_0 = "olq_torch.envs.built_in.criss_cross:usual_rule"

    def result(folder, *lengths):
        where = "--env", "EventTicks-v0", "--set", "duration=event_time"
        how = "--agent", "rule", "--set", f"agent.policy={always_0}", "--set", "envs=2"
        rest = "--set", "eval_steps=300", "--seeds", 1, "--steps", lengths[0], "--out", folder
        code, _, errors = olq_cli("run", *where, *how, *rest)
        assert code == 0, errors
        for steps in lengths[1:]:
            code, _, errors = olq_cli("resume", folder, "--steps", steps)
            assert code == 0, errors
        (path,) = folder.glob("runs/*/seed-0/result.json")
        return json.loads(path.read_text())["summary"] | {"steps_per_second": None}

    whole = result(tmp_path / "whole", 60)
    assert whole == result(tmp_path / "parts", 31, 60) and whole["is_timed"]
    assert "per unit of time" in olq_cli("evaluate", tmp_path / "parts", "--steps", 300)[1]
