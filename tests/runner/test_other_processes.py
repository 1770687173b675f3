"""Environments whose members, settings or random numbers a run cannot reach directly."""

import contextlib
import random

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from helpers import Bandit, Recorder, agent_for, notes_of

import olq_torch as olq


class Paying(Bandit):
    """Each of its five steps pays `pay`, and calls `draw`."""

    def __init__(self, draw=lambda: None):
        super().__init__()
        self.pay, self.draw = 1, draw

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return super().reset(seed=seed)

    def step(self, action):
        self.draw()
        observation, _, *rest = super().step(action)
        return observation, self.pay, *rest


def test_a_table_is_the_same_task_in_other_processes(tmp_path):
    rows = ["a,stay,a,1,1", "a,go,b,1,0", "b,go,a,0.5,9", "b,go,b,0.5,2"]
    (path := tmp_path / "a.csv").write_text(
        "\n".join(["state,action,next_state,probability,reward", *rows])
    )
    found = []
    for kind in (SyncVectorEnv, AsyncVectorEnv):
        with contextlib.closing(kind([lambda: olq.make_env(path)] * 2)) as env:
            result = olq.run(env, agent_for(olq.make_env(path)), 200)
        found.append(result.summary() | {"steps_per_second": None})
    assert found[0] == found[1]
    assert (found[1]["objective"], found[1]["eval_gain"]) == ("per-step", pytest.approx(11 / 3))


def test_a_model_that_was_replaced_in_the_workers_is_not_trusted():
    with contextlib.closing(AsyncVectorEnv([lambda: olq.make_env("river-swim")] * 2)) as env:
        env.set_attr("model", olq.make_env("river-swim", small_reward=0.5).model)
        result = olq.run(env, Recorder(None, None), 20, eval_steps=20)
    assert (result.regret, result.eval_gain) == (None, 0.5)


def test_the_final_evaluation_has_what_set_attr_changed():
    with contextlib.closing(AsyncVectorEnv([Paying] * 2)) as env:
        env.set_attr("pay", 5)
        last = olq.run(env, Recorder(None, None), 20, eval_episodes=3)
        along = olq.run(env, Recorder(None, None), 20, eval_episodes=1, eval_every=8)
    assert last.eval_return == along.eval_return == 25
    assert ["set_attr" in notes_of(result) for result in (last, along)] == [False, True]


def test_so_has_that_of_a_native_vector_environment():
    env = gymnasium.make_vec("CartPole-v1", 2, "vector_entry_point")
    env.unwrapped.x_threshold = 0.0  # so every episode ends at once
    assert olq.run(env, Recorder(None, None), 10, eval_episodes=2).eval_return == 1


@pytest.mark.parametrize(
    "draw", [np.random.rand, random.random, lambda: torch.rand(1), lambda: None]
)
@pytest.mark.parametrize("is_remote", [False, True])
def test_drawing_from_a_global_generator_is_noted(draw, is_remote):
    env = AsyncVectorEnv([lambda: Paying(draw)]) if is_remote else Paying(draw)
    with contextlib.closing(env):
        result = olq.run(env, Recorder(None, None), 5, eval_episodes=1)
    assert ("global random generator" in notes_of(result)) == (draw() is not None)
