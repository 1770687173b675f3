import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from helpers import small_agent, train

import olq_torch as olq
from olq_torch.deep import q_loss
from olq_torch.deep.descent import FLUSH_EVERY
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


def test_the_loss():
    assert q_loss(torch.tensor([[1.0, 2], [3, 4]]), torch.tensor([[1.0, 0], [3, 8]])) == 5


def test_each_observation_passes_the_torso_once_whatever_the_horizon():
    agent = small_agent("olq-deep", horizon=16, compiled=False, learning_starts=1)
    passes = []
    agent.network.torso.register_forward_hook(lambda *_: passes.append(1))
    agent.update(0, 0, 0.0, 1)
    assert len(passes) == 2  # s and s′


def test_a_diverging_loss_names_its_step():
    with pytest.raises(olq.DivergenceError, match=r"loss diverged by step \d+"):
        train("CartPole-v1", "olq-deep", 500, learning_rate=1e6)


def test_a_lone_sample_with_small_features_does_not_blow_up_the_sweep():
    options = {"hidden": [], "novelty": 0, "bonus": 0, "learning_starts": 1, "batch_size": 1}
    options |= {"preset": "none"}
    agent = olq.make_agent("olq-deep", Box(0, 1, (1,)), Discrete(1), **options)
    agent.prepare(Task("per-episode", None, None), steps=1)
    agent.update([0.01], 0, 1.0, [1.0])
    assert 1 < agent.network.weight.abs().max() < 9  # each head adds at most the reward


def test_the_moments_of_idle_weights_end_at_zero_and_not_at_subnormal_numbers():
    agent = small_agent("olq-deep", learning_starts=FLUSH_EVERY - 2)
    for step in range(FLUSH_EVERY):
        if step == FLUSH_EVERY - 1:
            means = agent.optimizer.state[agent.network.torso[0].weight]["exp_avg"]
            means[1], means[2] = 1e-30, 1e-10  # of two states that are never met
        agent.update(0, 0, 1.0, 0)
    assert not means[1].any() and means[2].all()
