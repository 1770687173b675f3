"""`olq.evaluate`: any policy, in any form of environment."""

import math
import random
import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from helpers import Bandit, agent_for, plain
from systems import Clinic, Queue, Walk, routine_first, serve, urgent_first

import olq_torch as olq
from olq_torch.envs.built_in import reentrant


def said(score):
    return " ".join(score.notes)


def hidden(make, num_envs, **options):
    """A vector environment that must be stepped as one."""
    return VectorWrapper(SyncVectorEnv([make] * num_envs, **options))


class Locked(Queue):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


FORMS = {
    "one": Queue,
    "uncopyable": Locked,
    "class": lambda: Queue,
    "sync": lambda: SyncVectorEnv([Queue] * 3),
    "hidden": lambda: hidden(Queue, 3),
    "vector maker": lambda: lambda: hidden(Queue, 3),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_environment_keeps_to_the_budget(form):
    calls = []
    env = FORMS[form]()
    score = olq.evaluate(env, lambda x: calls.append(x) or 0, 6000, against=serve)
    assert len(calls) == 6000
    assert score.has_interval and score.low < -1 < score.high < 0
    assert (score.difference.low, score.difference.high) == (0, 0)
    assert score.objective == "per-step" and "No episode ended" in said(score)


def test_environments_in_other_processes_are_played_and_left_open():
    env = AsyncVectorEnv([Queue] * 2)
    try:
        assert olq.evaluate(env, serve, 200, against=serve).difference.mean == 0
        env.reset()
    finally:
        env.close()


def test_the_seed_decides():
    first, again, other = (olq.evaluate(Queue(), serve, 1000, seed) for seed in (1, 1, 2))
    assert first == again != other


def test_policies_start_from_the_same_seed_and_the_generator_is_left_alone():
    seen = []

    class Watched(Queue):
        def reset(self, *, seed=None, options=None):
            seen.append(seed)
            return super().reset(seed=seed)

        def step(self, action):
            seen.append(self.np_random.random())
            return np.zeros(1), 0, False, False, {}

    olq.evaluate(Watched(), serve, 100, against=lambda x: 1)
    assert seen[:101] == seen[101:] == [seen[0], *np.random.default_rng(seen[0]).random(100)]


def test_pairing_narrows_the_difference():
    score = olq.evaluate(Clinic, urgent_first, 20_000, against=routine_first)
    rule, gain = score.against, score.difference
    assert gain.mean == pytest.approx(score.mean - rule.mean)
    assert 0 < gain.low < gain.high < gain.low + 0.7 * (rule.high - rule.low)
    assert str(score).count("95% interval") == 3


def test_generators_that_ignore_the_seed():
    class Own(Queue):
        def __init__(self):
            super().__init__()
            self.rng = np.random.default_rng()

        def step(self, action):
            return self.reset()[0], self.rng.random() + random.random(), False, False, {}

    before = random.getstate()
    score = olq.evaluate(Own, serve, 5000, against=serve)
    assert score.low < 1 < score.high and score.difference.mean == 0
    assert random.getstate() == before


def test_an_unstable_rival_is_flagged():
    score = olq.evaluate(Queue(), serve, 5000, against=lambda x: 1)
    assert score.has_settled and not score.against.has_settled
    assert (score.difference.has_settled, score.difference.low) == (False, -math.inf)
    assert "still drifting" in str(score) and "unstable" in str(score)


@pytest.mark.parametrize("steps", [1, 7, 30])
def test_too_few_steps_give_no_interval(steps):
    score = olq.evaluate(Queue(0.9), serve, steps, against=lambda x: 1)
    assert math.isfinite(score.mean) and not score.has_interval and "more steps" in said(score)


def test_a_time_limit_does_not_hide_an_unstable_queue():
    env = TimeLimit(Queue(1.5), 50)
    score = olq.evaluate(env, serve, 5000, objective="per-step")
    assert not score.has_settled and "still rising" in said(score)
    assert olq.evaluate(env, serve, 2000).objective == "per-episode"


def test_restarts_that_cannot_be_lifted_are_pointed_out():
    class Impatient(Queue):
        def step(self, action):
            return *super().step(action)[:3], self.length > 5, {}

    assert "cut play short" in said(olq.evaluate(Impatient(), serve, 2000, objective="per-step"))


def test_a_deterministic_cycle():
    class Cycle(Queue):
        def step(self, action):
            self.length += 1
            return np.zeros(1), 0.1 * (self.length % 7), False, False, {}

    for steps in (3500, 5000):
        score = olq.evaluate(Cycle(), serve, steps)
        assert score.low <= 0.3 <= score.high < score.low + 0.02


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_episodes_and_restarts_in_every_autoreset_mode(mode):
    env = hidden(Walk, 4, autoreset_mode=mode) if mode else Walk()
    score = olq.evaluate(env, lambda x: 1, 3000, against=serve)
    assert score.objective == "per-episode" and 13 < score.low < 20 < score.high < 27
    assert score.difference.mean == score.against.mean  # the same episodes, at twice the pay
    per_step = olq.evaluate(env, lambda x: 1, 1000, objective="per-step")
    assert (per_step.low, per_step.high) == pytest.approx((2, 2))


def test_episodes_that_never_end():
    score = olq.evaluate(Queue(), serve, 100, objective="per-episode")
    assert math.isnan(score.mean) and "per-step" in said(score)

    class Trap(Walk):
        ended = 0

        def step(self, action):
            self.ended += 1
            return 0, self.np_random.random(), self.ended < 50, False, {}

    score = olq.evaluate(Trap(), serve, 500)
    assert not score.has_interval and "had not ended" in said(score)


def test_an_agent_and_its_export_score_alike_and_obey_masks():
    env = olq.make_env("reentrant")
    agent = agent_for(env, "olq-deep")
    score = olq.evaluate(gymnasium.make_vec("olq/Reentrant-v0", 4), agent, 800)
    exported = olq.evaluate(gymnasium.make_vec("olq/Reentrant-v0", 4), agent.export(), 800)
    assert exported == score and "mask" not in said(score)


def test_functions_and_masks():
    def first_allowed(observation, mask):
        return np.unravel_index(mask.argmax(), (3, 3))

    blind = olq.evaluate("reentrant", lambda x: (0, 0), 500, against=first_allowed)
    assert blind.difference.mean == 0
    assert "mask forbade" in said(blind) and "mask forbade" not in said(blind.against)
    assert olq.evaluate("reentrant", lambda x: (0, 0), 500, action_mask=False).mean < blind.mean
    assert "mask" not in said(olq.evaluate("reentrant", reentrant.usual_rule, 500))


@pytest.mark.parametrize("is_vector", [False, True])
def test_dict_observations_and_joint_actions(is_vector):
    def make():
        return Bandit(Dict(a=Box(0, 1, (2,)), b=Discrete(3)), MultiDiscrete([2, 3]), best=[1, 1])

    class Fifth(torch.nn.Module):
        def forward(self, x):
            assert x["a"].shape == (len(x["b"]), 2) and not self.training
            return torch.eye(6)[[4] * len(x["b"])]

    env, module, agent = hidden(make, 2) if is_vector else make, Fifth(), agent_for(make(), "dqn")
    assert olq.evaluate(env, module, 50).mean == 5 and module.training
    assert olq.evaluate(env, agent, 50, against=agent.export()).difference.mean == 0


def test_a_module_acts_in_batches_and_gets_its_own_dtype():
    module, sizes = torch.nn.Linear(3, 2), []
    module.register_forward_hook(lambda _, inputs, values: sizes.append(len(values)))
    olq.evaluate("criss-cross", module, 5000)
    assert sizes == [2] * 2500


@pytest.mark.parametrize("name", ["olq", "olq-deep"])
def test_evaluating_changes_neither_the_agent_nor_the_run(name):
    def trained(evaluates):
        env = olq.make_env("inventory")
        agent = agent_for(env, name)

        def look(agent, row):
            olq.evaluate(env, agent, 50)

        olq.run(env, agent, 300, log_every=100, callback=look if evaluates else None)
        return plain(agent.state_dict())

    assert trained(True) == trained(False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"env": 3}, "Expected an environment"),
        ({"env": lambda: 3}, "Expected an environment"),
        ({"policy": 3}, "A policy is an agent"),
        ({"policy": lambda x: 2}, "the rule gave 2"),
        ({"policy": lambda x: None}, "the rule gave None"),
        ({"policy": torch.nn.Linear(1, 3)}, r"action values \[1, 2\]"),
        ({"steps": 0}, "steps"),
        ({"objective": "average"}, "objective"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(olq.InputError, match=message):
        olq.evaluate(**{"env": Queue(), "policy": serve, "steps": 10} | arguments)
