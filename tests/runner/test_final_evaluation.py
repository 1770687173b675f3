"""How a run with no model ends: the greedy reward per step, or a hint that it was meant."""

import json
import warnings

import pytest
from gymnasium.vector import SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from helpers import Recorder, notes_of
from systems import Queue, Walk

import olq_torch as olq

REHEARSED = 1  # greedy action, before training


class Counter(Recorder):
    greedy_steps = 0

    def act(self, observation, greedy=False):
        self.greedy_steps += greedy
        return 0


def per_step(env, steps, **options):
    agent = Counter(None, None)
    return olq.run(env, agent, steps, objective="per-step", **options), agent.greedy_steps


def test_a_per_step_run_ends_with_a_longer_evaluation_and_its_interval():
    result, played = per_step(Queue(), 10_000, eval_every=5000)
    assert played == REHEARSED + 2000 + 2000 + 5000
    assert result.eval_settled and result.eval_low < -1 < result.eval_high
    assert result.curves["eval_gain"][-1] == result.eval_gain


def test_eval_steps_sets_its_length():
    assert per_step(Queue(), 10, eval_steps=70)[1] == REHEARSED + 70


def test_a_time_limit_does_not_flatter_the_final_score():
    result, _ = per_step(TimeLimit(Queue(1.5), 20), 100)
    assert result.eval_settled is False
    assert "unstable" in notes_of(result) and "with those restarts" in notes_of(result)


def test_a_vector_environment_with_no_single_form_is_evaluated_too():
    result, _ = per_step(VectorWrapper(SyncVectorEnv([Queue] * 2)), 10)
    assert result.eval_low < -1 < result.eval_high


def test_no_episode_is_said_early_and_again_at_the_end():
    agent = Recorder(None, None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="per-step"):
            olq.run(Queue(), agent, 10**6, objective="per-episode")
        assert len(agent.seen) <= 10_000
        for env in (Walk(), TimeLimit(Queue(), 250)):
            assert "per-step" not in notes_of(olq.run(env, agent, 300, eval_episodes=1))
    assert (
        "per-step" in olq.run(Queue(), agent, 50, objective="per-episode", eval_steps=10).notes[0]
    )


def test_an_experiment_stored_with_the_former_default_is_the_same_experiment(tmp_path):
    config = {"env": "inventory", "steps": 10, "seeds": 1}
    olq.run_experiment(config | {"eval_steps": 2000}, tmp_path)
    summary = olq.run_experiment(config | {"steps": 20}, tmp_path, resume=True)
    assert summary["runs"][0]["steps"] == 20
    assert json.loads((tmp_path / "config.json").read_text())["config"]["eval_steps"] == 2000
