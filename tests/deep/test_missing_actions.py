"""Shared gaps are measured from the best action that a state has."""

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from helpers import through_disk

import olq_torch as olq
from olq_torch.envs.rules import Step

OPTIONS = {"objective": "per-step", "learning_starts": 64, "batch_size": 64, "hidden": [16, 16]}
OPTIONS |= {"train_every": 2, "first_epoch": 16}
ONE_EACH, ALL_BUT_ONE = np.eye(3, dtype=bool), ~np.eye(3, dtype=bool)


def agent_with(**options):
    return olq.make_agent("olq-deep", Box(0, 20, (1,)), Discrete(3), **OPTIONS | options)


def walk(masks, size, seed=0, env_index=0):
    """Steps between readings at random, where x has the actions `masks[x % 3]`."""
    rng = np.random.default_rng(seed)
    path = rng.integers(21, size=size + 1).tolist()
    actions = [int(rng.choice(np.flatnonzero(masks[x % 3]))) for x in path]
    return [
        Step([x], a, x / 10 + a, [y], next_mask=masks[y % 3], env_index=env_index)
        for x, a, y in zip(path, actions, path[1:], strict=False)
    ]


def test_replay_keeps_each_steps_own_mask_also_when_full_and_loaded():
    agent, loaded = (agent_with(replay_size=50, learning_starts=999) for _ in range(2))
    env_indices = [
        walk(ALL_BUT_ONE, 40, seed=env_index, env_index=env_index) for env_index in range(2)
    ]
    agent.update_batch([step for pair in zip(*env_indices, strict=True) for step in pair])
    loaded.load_state_dict(through_disk(agent.state_dict()))
    for replay in (agent.replay, loaded.replay):
        seen = replay.read(range(50), steps=3)
        for inputs, masks in ((seen.inputs, seen.masks), (seen.next_inputs, seen.next_masks)):
            assert masks.tolist() == ALL_BUT_ONE[inputs[:, 0].long() % 3].tolist()


def test_a_first_step_has_the_mask_that_it_was_acted_on():
    agent = agent_with()
    agent.update([5], agent.act([5], mask=[1, 0, 1]), 0.0, [6])
    agent.update([9], 0, 0.0, [6])
    assert agent.replay.read([0, 1]).masks.tolist() == [[1, 0, 1], [1, 1, 1]]


def test_where_there_is_no_choice_the_gaps_learn_nothing():
    agent, steps = agent_with(), walk(ONE_EACH, 120, seed=1)
    agent.act(steps[0].observation, mask=ONE_EACH[steps[0].action])
    agent.update_batch(steps)
    assert agent.network.common.any()
    assert not agent.network.advantage.any()


def test_the_next_value_is_that_of_the_best_allowed_action():
    agent = agent_with()
    agent.update_batch(walk(ALL_BUT_ONE, 100))
    seen = agent.replay.read(range(100))
    with torch.no_grad():
        q = agent.network(seen.next_inputs)
        inside = agent._batch(seen).optimism(q)
    assert inside[0].T.isfinite().equal(seen.next_masks)
    assert not seen.next_masks.gather(1, q[0].argmax(0)[:, None]).all()
    torch.testing.assert_close(inside.amax(1), q.amax(1))
