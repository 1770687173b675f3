"""A second run drops the first one's steps if the system has changed, and only then."""

from helpers import agent_for, learned, notes_of

import olq_torch as olq
from deep.benchmarks.products import Products
from olq_torch.envs.built_in.vector import SimulatedVectorEnv

BRIEFLY = {"eval_steps": 10, "log_every": 10**6}


def run(agent, demand, steps=2048):
    return olq.run(SimulatedVectorEnv(Products(demands=(demand,)), 64), agent, steps, **BRIEFLY)


def test_only_a_change_drops_the_old_steps(reloaded):
    agent = agent_for(Products().environment(), "olq-deep", train_every=64, learning_rate=0.01)
    run(agent, 5, 8192)
    same, changed = reloaded(agent), reloaded(agent)
    assert "dropped" not in notes_of(run(same, 5)) and len(same.replay) == 8192 + 2048
    assert "dropped" in notes_of(run(changed, 12)) and len(changed.replay) == 2048
    assert changed.schedule.origin == 8192
    assert learned(reloaded(changed)) == learned(changed)
    assert changed.counts.table.sum() == 2048
