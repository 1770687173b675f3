"""Random play ends early where it lets a number run away, and only there."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from helpers import plain, through_disk

import olq_torch as olq
from olq_torch.envs.rules import Step

LINE = Box(-np.inf, np.inf, (1,))


def walk(moves, lanes, steps=200, show=np.float32):
    """Steps in which each lane's number makes one of these moves at random."""
    paths = np.random.default_rng(0).choice(moves, (steps // lanes + 2, lanes, 1)).cumsum(0)
    places = [divmod(step, lanes) for step in range(steps)]
    return [
        Step(show(paths[t, i]), t % 2, -float(paths[t, i, 0]), show(paths[t + 1, i]), lane=i)
        for t, i in places
    ]


def agent_after(steps, space=LINE, **options):
    options = {"objective": "per-step", "hidden": [8], "batch_size": 8} | options
    agent = olq.make_agent("olq-deep", space, Discrete(2), **options)
    agent.update_batch(steps)
    return agent


@pytest.mark.parametrize(("lanes", "start"), [(1, 33), (16, 65), (40, 161)])
@pytest.mark.parametrize("unit", [1e-3, -50])
def test_learning_starts_once_a_stock_piles_up(lanes, start, unit):
    agent = agent_after(walk(unit * np.array([1, 2, 3]), lanes))
    assert agent.options.learning_starts == start
    assert "loss" in agent.diagnostics()


def test_it_may_be_an_entry_of_a_dict():
    steps = walk([1, 2, 3], 1, 40, show=lambda x: {"open": 1, "stock": np.float32(x)})
    assert agent_after(steps, Dict(open=Discrete(2), stock=LINE)).options.learning_starts == 33


@pytest.mark.parametrize(
    ("moves", "lanes"),
    [([-1, 1], 1), ([-1, 0, 0, 1, 1], 16), ([1 / 24], 1), ([0], 1), ([1, 2, 3], 100)],
    ids=["wandering", "filling slowly", "clock", "constant", "first steps"],
)
def test_random_play_goes_on_otherwise(moves, lanes):
    agent = agent_after(walk(moves, lanes))
    assert agent.options.learning_starts == 1000
    assert "loss" not in agent.diagnostics()


@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({"learning_starts": 1000}, 1000),
        ({"objective": "per-episode"}, 64),
        ({"objective": None}, 64),
    ],
)
def test_neither_a_given_start_nor_that_of_episodes_is_moved(options, start):
    assert agent_after(walk([1, 2, 3], 1, 60), **options).options.learning_starts == start


@pytest.mark.parametrize("stop", [40, 70])
def test_the_start_is_the_same_step_by_step_and_after_resuming(stop):
    steps, resumed = walk([1, 2, 3], 16, 100), agent_after([])
    resumed.load_state_dict(through_disk(agent_after(steps[:stop]).state_dict()))
    for step in steps[stop:]:
        resumed.update_batch([step])
    assert plain(resumed.state_dict()) == plain(agent_after(steps).state_dict())
