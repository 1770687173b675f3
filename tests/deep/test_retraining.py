"""A second run drops the first one's steps if the system has changed, and only then."""

import gymnasium
from helpers import agent_for, learned, notes_of

import olq_torch as olq
from deep.benchmarks.products import Products
from olq_torch.deep import changes
from olq_torch.envs.built_in.vector import SimulatedVectorEnv

BRIEFLY = {"eval_steps": 10, "log_every": 10**6}


def run(agent, demand, steps=2048):
    return olq.run(SimulatedVectorEnv(Products(demands=(demand,)), 32), agent, steps, **BRIEFLY)


def test_an_agent_that_is_still_exploring_keeps_its_steps(monkeypatch):
    """Its errors are larger in the states that it has just found."""
    monkeypatch.setattr(changes, "_stands_out", lambda *_: True)
    env = gymnasium.vector.SyncVectorEnv([lambda: olq.make_env("deep-sea", size=8)] * 8)
    agent = agent_for(env.envs[0], "olq-deep", train_every=16)
    for _ in range(2):
        olq.run(env, agent, 1200, eval_episodes=1, log_every=1200)
    assert agent.schedule.origin == 0


def test_only_a_change_drops_the_old_steps(reloaded):
    agent = agent_for(Products().environment(), "olq-deep", train_every=32)
    run(agent, 5, 16_000)
    same, changed = reloaded(agent), reloaded(agent)
    assert "dropped" not in notes_of(run(same, 5)) and len(same.replay) == 16_000 + 2048
    assert "dropped" in notes_of(run(changed, 8)) and len(changed.replay) == 2048
    assert changed.schedule.origin == 16_000
    assert learned(reloaded(changed)) == learned(changed)
    assert changed.counts.table.sum() == 2048
