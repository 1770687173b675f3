"""Shared gaps are measured from the best action that a state has."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from helpers import plain, through_disk

import olq_torch as olq
from olq_torch.envs.rules import Step

OPTIONS = {"objective": "per-step", "learning_starts": 64, "batch_size": 64, "hidden": [16, 16]}
OPTIONS |= {"train_every": 2, "first_epoch": 16, "ramp_updates": None}
ONE_EACH, ALL_BUT_ONE = np.eye(3, dtype=bool), ~np.eye(3, dtype=bool)


def agent_with(**options):
    return olq.make_agent("olq-deep", Box(0, 20, (1,)), Discrete(3), **OPTIONS | options)


def walk(masks, size, seed=0, lane=0):
    """Steps between readings at random, where x has the actions `masks[x % 3]`."""
    rng = np.random.default_rng(seed)
    path = rng.integers(21, size=size + 1).tolist()
    actions = [int(rng.choice(np.flatnonzero(masks[x % 3]))) for x in path]
    return [
        Step([x], a, x / 10 + a, [y], next_mask=masks[y % 3], lane=lane)
        for x, a, y in zip(path, actions, path[1:], strict=False)
    ]


def test_replay_knows_each_mask_from_the_step_before_also_when_full_and_loaded():
    agent, loaded = (agent_with(replay_size=50, learning_starts=999) for _ in range(2))
    lanes = [walk(ALL_BUT_ONE, 40, seed=lane, lane=lane) for lane in range(2)]
    agent.update_batch([step for pair in zip(*lanes, strict=True) for step in pair])
    loaded.load_state_dict(through_disk(agent.state_dict()))
    for replay in (agent.replay, loaded.replay):
        rows = np.arange(32, 80) % 50  # the two oldest have lost the steps before them
        readings = replay.records(rows)["0"].ravel().astype(int)
        assert replay.masks(rows).tolist() == ALL_BUT_ONE[readings % 3].tolist()
        assert not replay.masks(np.array([30, 31])).any()


@pytest.mark.parametrize("compiled", [True, False])
def test_where_there_is_no_choice_the_gaps_learn_nothing(compiled):
    agent = agent_with(compiled=compiled)
    known = agent.replay.masks  # no step leads to the first, where action 0 is the one
    agent.replay.masks = lambda rows: known(rows) | np.outer(rows == 0, ONE_EACH[0])
    agent.update_batch(walk(ONE_EACH, 120, seed=1))
    assert agent.network.common.any()
    assert not agent.network.advantage.any()


def test_steps_in_no_order_still_keep_missing_actions_out_of_the_targets():
    agent, steps = agent_with(), walk(ONE_EACH, 100)
    agent.update_batch(steps[::-1])
    sample = agent._sample(64)
    assert (agent._batch(sample, 1.0).optimism.blocked == 0).tolist() == sample.next_masks.tolist()


@pytest.mark.parametrize("options", [{}, {"reset": "refit", "loss": "huber", "novelty": 1}])
def test_the_twin_agrees_and_a_stored_agent_resumes(options):
    source, steps = agent_with(**options), walk(ALL_BUT_ONE, 100)
    source.update_batch(steps[:90])
    fast, slow = (agent_with(compiled=c, **options) for c in (True, False))
    for agent in (fast, slow):
        agent.load_state_dict(through_disk(source.state_dict()))
    for agent in (source, fast, slow):
        agent.update_batch(steps[90:])
    assert fast.uses_compiled_update
    assert plain(fast.state_dict()) == plain(source.state_dict())
    mine, other = fast.network.state_dict(), slow.network.state_dict()
    torch.testing.assert_close(mine, other, atol=1e-4, rtol=1e-3)
