"""The shipped queue configs can rank policies."""

import pytest
from helpers import agent_for

import olq_torch as olq
from deep.benchmarks.ranking import gain_of_rival
from olq_torch.core.imports import import_object


@pytest.mark.parametrize("name", ["criss-cross", "reentrant", "dual-sourcing", "lost-sales"])
def test_a_usual_rule_plays_the_same_on_batches_as_one_by_one(name):
    rule = import_object(f"olq_torch.envs.built_in.{name.replace('-', '_')}:usual_rule")
    found = []
    for policy in (rule, lambda observation: rule(observation)):
        env = olq.make_env(name, **{"max_stock": 500} if name == "lost-sales" else {})
        agent = agent_for(env, "rule", policy=policy)
        result = olq.run(env, agent, 50, log_every=50, eval_envs=16, final_eval_steps=1600)
        found.append((agent.steps, result.total_reward, result.eval_gain, result.notes))
    assert found[0] == found[1]


@pytest.mark.parametrize("name", ["criss-cross", "dual-sourcing", "lost-sales-10"])
def test_one_seed_measures_a_gain_to_within_one_percent(name):
    _, low, high = gain_of_rival(name, seed=0)
    assert low * high > 0 and high - low < 0.02
