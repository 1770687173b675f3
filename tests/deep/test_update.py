import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from helpers import agent_for, small_agent, train
from threadpoolctl import ThreadpoolController

import olq_torch as olq
from olq_torch.deep import q_loss
from olq_torch.deep.counts.counters import SimHashCounter
from olq_torch.envs.task import Task

SHARED = {
    "horizon": 3,
    "C": 2,
    "K": 2,
    "span": 0.1,
    "bonus": 0.5,
    "first_epoch": 5,
    "epoch_growth": 1.3,
}
AS_A_TABLE = {
    **{"hidden": [], "counter": "exact", "reset": "hard", "novelty": 0, "learning_rate": 0},
    **{"replay_size": 1, "batch_size": 1, "learning_starts": 1},
}


def distance_from_the_table(**options):
    table = small_agent("olq-paper", epochs="geometric", average="last", **SHARED)
    network = small_agent("olq-deep", **SHARED, **AS_A_TABLE, **options)
    rng, s, distances = np.random.default_rng(0), 0, []
    for _ in range(200):
        transition = s, int(rng.integers(2)), rng.random(), int(rng.integers(3))
        s = transition[-1]
        table.update(*transition)
        network.update(*transition)
        distances += [
            (network.q - table.q).abs().max(),
            (network.v_target - table.v_target).abs().max(),
        ]
    assert network.epoch == table.epoch > 8
    return max(distances)


def test_the_bridge_a_one_hot_network_reproduces_the_table_across_resets():
    assert distance_from_the_table() < 1e-4  # the network is in float32


def test_the_joint_update_does_not():
    assert distance_from_the_table(update="joint") > 0.1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("CartPole-v1", {}),
        ("inventory", {}),
        ("CartPole-v1", {"max_grad_norm": 0.01, "ceiling": 1, "rare_share": 0.5, "fade": 3}),
        ("FrozenLake-v1", {"ceiling": 1, "consistent": True, "widen_gaps": 0.5, "reset": "refit"}),
        ("inventory", {"update": "joint", "span": 0.01, "decay_steps": 99}),
    ],
)
def test_the_torch_and_the_compiled_update_agree(name, options):
    env = olq.make_env(name)
    options = {"learning_starts": 20, "first_epoch": 10, **options}
    source, _ = train(env, "olq-deep", 100, **options)
    fast, slow = (agent_for(env, "olq-deep", compiled=c, **options) for c in (True, False))
    assert (fast.uses_compiled_update, slow.uses_compiled_update) == (True, False)
    observation = env.reset(seed=0)[0]
    for agent in (fast, slow):
        agent.load_state_dict(source.state_dict())
        for _ in range(12):
            agent.update(observation, 1, 1.0, observation)
    assert not torch.equal(fast.network.weight, source.network.weight)
    torch.testing.assert_close(
        fast.network.state_dict(), slow.network.state_dict(), atol=2e-5, rtol=1e-4
    )


def test_the_loss():
    assert q_loss(torch.tensor([[1.0, 2], [3, 4]]), torch.tensor([[1.0, 0], [3, 8]])) == 5


def test_each_observation_passes_the_torso_once_whatever_the_horizon():
    agent = small_agent("olq-deep", horizon=16, compiled=False, learning_starts=1)
    passes = []
    agent.network.torso.register_forward_hook(lambda *_: passes.append(1))
    agent.update(0, 0, 0.0, 1)
    assert len(passes) == 2  # s and s′


def test_a_diverging_loss_names_its_step():
    with pytest.raises(olq.DivergenceError, match=r"loss diverged at step \d+"):
        train("CartPole-v1", "olq-deep", 500, learning_rate=1e6)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_lone_sample_with_small_features_does_not_blow_up_the_sweep(compiled):
    options = {"hidden": [], "novelty": 0, "bonus": 0, "learning_starts": 1, "batch_size": 1}
    options |= {"preset": "none"}
    agent = olq.make_agent("olq-deep", Box(0, 1, (1,)), Discrete(1), compiled=compiled, **options)
    agent.prepare(Task("per-episode", None, None), steps=1)
    agent.update([0.01], 0, 1.0, [1.0])
    assert 1 < agent.network.weight.abs().max() < 9  # each head adds at most the reward


def test_the_compiled_update_uses_one_blas_thread_and_leaves_the_callers_setting():
    agent = small_agent("olq-deep", learning_starts=1)
    pools, during = ThreadpoolController().select(threading_layer="pthreads"), set()
    if not pools:
        pytest.skip("No BLAS here has threads of its own.")

    def widths():
        return {pool["num_threads"] for pool in pools.info()}

    agent.network.torso[-1].register_forward_hook(lambda *_: during.update(widths()))
    for _ in range(2):  # past the building of the fast path, which probes the torso
        agent.update(0, 0, 0.0, 1)
    during.clear()
    with pools.limit(limits=2):
        agent.update(0, agent.act(0), 0.0, 1)
        assert (agent.uses_compiled_update, during, widths()) == (True, {1}, {2})


def test_hashing_an_observation_uses_one_blas_thread(monkeypatch):
    pools, during = ThreadpoolController().select(threading_layer="pthreads"), set()
    if not pools:
        pytest.skip("No BLAS here has threads of its own.")
    cells = SimHashCounter.cells

    def watched(*arguments):
        during.update(pool["num_threads"] for pool in pools.info())
        return cells(*arguments)

    space = Box(0, 1, (40,), seed=0)
    agent, seen = olq.make_agent("olq-deep", space, Discrete(2), counter="simhash"), space.sample()
    monkeypatch.setattr(SimHashCounter, "cells", watched)
    with pools.limit(limits=2):
        agent.update(seen, agent.act(seen), 0.0, space.sample())
    assert during == {1}
