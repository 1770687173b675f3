"""Bounds from a simulator alone: they are true, they are tight, and they know when to refuse."""

import csv
import json

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import NormalizeReward, TimeLimit
from helpers import SUITE, agent_for
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import olq_torch as olq
from olq_torch.certify.gap.ceiling import _fill_upper
from olq_torch.certify.gap.learned import check_gap_bound
from olq_torch.certify.gap.outcomes import Outcomes
from olq_torch.certify.verdict import Premise
from tabular.benchmarks.gap_bound import Simulator, awkward_trial, without_confidence


class Machine(gymnasium.Env):
    """It runs for 8 and breaks with chance ¼, or rests for 2. Broken, it can only be mended, for
    −4, which ends the episode. Running earns 5.6 a step, and a fair coin's choice earns 4."""

    observation_space, action_space = Discrete(2, start=5), Discrete(3)

    def __init__(self, fault=None):
        self.fault = fault

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.age = 0
        return 5, {"action_mask": np.array([1, 1, 0])}

    def step(self, action):
        assert (action == 2) == self.state, "an action that the state lacks"
        self.age += 1
        self.state = int(action == 2 or (action == 0 and self.np_random.random() < 0.25))
        mask = np.array([[1, self.fault != "mask", 0], [0, 0, 1]][self.state])
        is_cut = self.fault == "clock" and self.age > 5
        return 5 + self.state, (8, 2, -4)[action], action == 2, is_cut, {"action_mask": mask}


def run_it(observation):
    return 0 if observation == 5 else 2


def bound_on(env, policy=run_it, steps=3000, **options):
    return olq.bound_gap(env, policy, steps, **{"reward_range": (-4, 8), "seed": 11} | options)


def test_no_bound_is_false_on_awkward_mdps():
    false, vacuous = np.sum([awkward_trial(seed, 1500) for seed in range(11, 35)], axis=0)
    assert false == 0 and vacuous <= 10


def test_some_are_false_without_the_confidence_term():
    with without_confidence():
        assert any(awkward_trial(seed, 1500)[0] for seed in range(11, 35))


@given(st.integers(0, 10**6), st.integers(1, 300), st.sampled_from([1e-4, 0.01, 0.3, 5]))
def test_u_is_the_theorems_and_merged_rewards_only_raise_it(seed, n, slack):
    rng = np.random.default_rng(seed)
    v, targets = np.array([0, *-rng.exponential(3, 2)]), rng.integers(3, size=n)
    rewards = rng.random(n) if seed % 2 else rng.choice(rng.random(2), n)
    outcomes, upper, rows = Outcomes(), np.zeros(1), np.zeros(n, np.int64)
    for part in np.array_split(np.arange(n), min(n, 2)):
        outcomes.add(rows[part], targets[part], rewards[part])
    _fill_upper(outcomes.evidence(1), rows[:1], np.array([slack]), v, np.ones(1), upper)

    def bound(log_excess):
        nu = 1 + np.exp(log_excess)
        return nu - np.exp(np.log(nu - rewards - v[targets]).mean() - slack)

    least = minimize_scalar(bound, bounds=(-25, 10)).fun
    assert least - 1e-6 <= upper[0] <= (1 if seed % 2 else least + 1e-5)


def test_it_is_tight_and_closes_in():
    mdp = olq.mdp.load_mdp(SUITE / "jump_river.json")
    best = olq.mdp.solve(mdp)
    bound = olq.bound_gap(Simulator(mdp), best.policy.__getitem__, 20_000, (0, 1), seed=11)
    assert bound.policy_low < best.gain < bound.optimal_high < bound.policy_low + 0.08
    gaps = np.subtract(bound.series["optimal_high"], bound.series["policy_low"])
    assert gaps[0] == 1 and (np.diff(gaps) <= 0).all() and gaps[-1] == bound.gap


def test_masks_restarts_reward_units_and_a_time_limit():
    env = TimeLimit(Machine(), 2)
    bound = bound_on(env)
    assert 4.5 < bound.policy_low < 5.6 < bound.optimal_high < 6.5 and not bound.is_vacuous
    assert "95% confidence" in str(bound) and "between -4 and 8" in str(bound)
    assert "left to run" in bound.notes[0] and env._max_episode_steps == 2


def test_every_kind_of_policy_and_environment():
    module = torch.nn.Embedding.from_pretrained(torch.tensor([[1.0, 0, 2]] * 7))
    agent = agent_for(Machine())
    olq.run(Machine(), agent, 500, objective="per-step", action_mask=True, eval_steps=1)
    table, vector = np.array([[1, 0, 0], [0, 0, 1]]), SyncVectorEnv([Machine] * 2)
    bounds = [bound_on(Machine, x, 500) for x in (run_it, module, agent, table, lambda _: 0)]
    bounds.append(bound_on(vector, steps=500))
    assert len({x.gap for x in bounds}) == 1 and agent.steps == 500
    assert [len(x.notes) for x in bounds] == [0, 0, 0, 0, 1, 1]


def test_a_vector_in_other_processes_is_stood_in_for():
    vector = AsyncVectorEnv([Machine])
    bound = bound_on(vector, steps=500)
    vector.close()
    assert bound.gap == bound_on(Machine, steps=500).gap and "made afresh" in bound.notes[0]


def test_a_mask_from_a_method_is_obeyed():
    class Asked(Machine):
        def reset(self, **how):
            return super().reset(**how)[0], {}

        def step(self, action):
            return *super().step(action)[:4], {}

        def action_masks(self):
            return [not self.state, not self.state, bool(self.state)]

    assert bound_on(Asked, steps=500).gap == bound_on(Machine, steps=500).gap


def test_a_rule_that_draws_at_random_is_not_taken_for_one_of_its_draws():
    def coin(observation, mask):
        return np.random.choice(np.flatnonzero(mask))  # noqa: NPY002

    for seed in (11, 12):
        assert 2.5 < bound_on(Machine, coin, seed=seed).policy_low < 4


def test_states_that_never_come_up():
    env = Machine()
    env.observation_space = Discrete(10**12, start=5)  # memory follows what is seen
    bound = bound_on(env, steps=500)
    assert bound.is_vacuous and (bound.policy_low, bound.optimal_high) == (-4, 8)
    assert "vacuous" in str(bound) and "never came up: 7, 8, 9" in str(bound)
    for facts in ({"states": 2}, {"horizon": 2, "p": 1}):
        bound = bound_on(env, **facts)
        assert 3.5 < bound.policy_low < 5.6 < bound.optimal_high < 7.5
    bound = bound_on(env, span=1)  # which says nothing about the policy's bias
    assert bound.policy_low == -4 and 5.6 < bound.optimal_high < 7.5


def test_actions_that_were_never_tried_are_named():
    assert "(never)" in str(bound_on(Machine, steps=2))


def test_a_start_that_never_returns_is_reached_by_resets():
    mdp = olq.mdp.FiniteMDP.from_arrays([[[0, 1]] * 2] * 2, [[0, 0], [0.2, 0.5]])
    env = gymnasium.wrappers.TransformObservation(Simulator(mdp), lambda s: [s], MultiDiscrete([2]))
    bound = olq.bound_gap(env, lambda _: 1, 2000, (0, 1))
    assert 0.45 < bound.policy_low < 0.5 < bound.optimal_high < 0.55


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Machine(), {"reward_range": (0, 8)}, "A reward of -4 is outside"),
        (Machine(), {"reward_range": None}, "needs the range"),
        ("inventory", {"reward_range": (0, 0.5)}, "in the model is outside"),
        (NormalizeReward(Machine()), {}, "NormalizeReward"),
        (Machine("mask"), {}, "mask of the observation 5 varies"),
        (Machine("clock"), {}, "time limit"),
        (Machine(), {"states": 1}, "More states"),
        (Machine(), {"horizon": 3}, "never guessed"),
        (Machine(), {"reward_range": (8, -4)}, "least reward"),
        (Machine(), {"reward_range": (0, np.inf)}, "finite"),
        (Machine(), {"span": 0}, "crossed"),
        (Machine(), {"policy": np.ones((2, 3))}, "sum to 1"),
        ("CartPole-v1", {}, "finite spaces"),
    ],
)
def test_refusals(env, options, message):
    with pytest.raises(olq.InputError, match=message):
        bound_on(env, **options)


class Mishap(gymnasium.Env):
    """It pays 0.6, but the step numbered `at` costs 5,000, whichever copy takes it."""

    observation_space, action_space, taken = Discrete(1), Discrete(2), 0

    def __init__(self, at):
        self.at, Mishap.taken = at, 0

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        Mishap.taken += 1
        return 0, -5000 if Mishap.taken == self.at else 0.6, False, False, {}


def test_a_reward_that_came_only_while_learning_is_refused():
    with pytest.raises(olq.InputError, match="A reward of -5000 is outside"):
        olq.certify_claims(Mishap(at=900), steps=1000, reward_range=(0, 1))
    env, agent = Mishap(at=50), agent_for(Mishap(at=0))
    olq.run(env, agent, 100, objective="per-step", eval_steps=1)
    with pytest.raises(olq.InputError, match="-5000, which the agent met while learning"):
        olq.bound_gap(env, agent, 100, (0, 1))
    assert olq.bound_gap(env, agent, 100, (-5000, 1)).policy_low < -0.4


@pytest.mark.parametrize("learning_starts", [8, 1000])
def test_so_is_one_that_a_deep_agent_met(learning_starts):
    env = Mishap(at=5)
    agent = agent_for(env, "dqn", learning_starts=learning_starts, hidden=[4])
    olq.run(env, agent, 12, objective="per-step", eval_steps=1)
    with pytest.raises(olq.InputError, match="-5000, which the agent met while learning"):
        olq.bound_gap(env, agent, 100, (0, 1))


def test_a_model_gives_the_range(table):
    env = table(["a,go,a,0.9999,1", "a,go,a,0.0001,-5000"])
    bound = olq.bound_gap(env, lambda _: 0, 500)
    assert bound.policy_low < 0.4999 and "between -5000 and 1" in bound.assumptions


def test_a_simulator_is_never_stepped_past_its_time_limit():
    class Recorded(Machine):
        def step(self, action):
            assert self.age < 4, "the data has run out"
            return super().step(action)

    bound = bound_on(TimeLimit(Recorded(), 4))
    assert 4.5 < bound.policy_low < 5.6 < bound.optimal_high < 6.5


def test_a_simulator_need_not_extend_gymnasiums_class():
    plain = type(
        "Plain",
        (),
        {
            name: getattr(Mishap, name)
            for name in ("observation_space", "action_space", "__init__", "reset", "step")
        },
    )
    bound = olq.certify_claims(plain(at=0), steps=300, reward_range=(0, 1))["bound"]
    assert 0.5 < bound["policy_low"] <= 0.6 <= bound["optimal_high"]


def test_olq_certify_with_no_model(olq_cli, tmp_path, monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Machine-v0", Machine, max_episode_steps=3)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    command = "certify", spec.id, "--steps", 1000, "--out", "c"
    endless = *command, "--steps", "1e12"  # so these refusals come before the learning
    assert "needs the range of the rewards" in olq_cli(*endless)[2]
    assert "outside the reward range" in olq_cli(*endless, "--reward-range", "0,1")[2]
    assert "takes no constants" in olq_cli(*command, "--set", "agent.constants=tight")[2]
    code, out, _ = olq_cli(*command, "--reward-range", "-4,8", "--states", 2, "--strict")
    assert code == 0 and "the policy earns at least" in out and out.count("time limit of") == 1
    bound = json.loads((tmp_path / "c" / "certificate.json").read_text())["bound"]
    assert 3 < bound["policy_low"] < 5.6 < bound["optimal_high"] < 8
    with (tmp_path / "c" / "policy.csv").open(encoding="utf-8-sig") as stream:
        assert list(csv.reader(stream))[1:] == [["5", "0", "1.0"], ["6", "2", "1.0"]]
    assert olq_cli("report", "c", "--out", "again")[0] == 0
    assert "The two bounds closing" in (tmp_path / "again" / "report.html").read_text()


def test_with_a_model_the_claim_is_checked_against_the_exact_gap():
    premise = Premise(olq.mdp.load_mdp(SUITE / "dense_random.json"), 0, 1, 0)
    found = check_gap_bound(premise, False, 2000, 11, 0.05)
    assert found.verdict == "holds" and found.margin > 0 and "exact gap is" in found.detail
    assert check_gap_bound(premise, False, 30, 11, 0.05).verdict == "vacuous"
    with without_confidence():
        assert check_gap_bound(premise, False, 2000, 11, 0.05).verdict == "violated"
