"""Actions with several entries, and real-valued ones."""

import itertools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from helpers import Bandit, agent_for, learned

import olq_torch as olq
from deep.benchmarks.products import Products
from olq_torch.deep.actions import Blocks, pick
from olq_torch.deep.exploration import choose
from olq_torch.envs.built_in.on_device import SimulatedTensorEnv
from olq_torch.envs.tensors import map_leaves

SEEN = Box(0, 1, (2,))
QUICK = {"learning_starts": 4, "batch_size": 8, "train_every": 4, "hidden": [8]}
BRIEFLY = {"eval_episodes": 1, "eval_steps": 5, "log_every": 1000}
SPACES = {
    "eight orders": MultiDiscrete([21] * 8),
    "switches": MultiBinary(70),
    "whole numbers": Box(np.array([0, 0, -5]), np.array([100, 90, 80]), dtype=np.int32),
    "real numbers": Box(0, 3200, (11,), np.float64),
    "one real number": Box(-2, 2, (1,)),
    "mixed": Dict(price=Box(1, 9, (2,)), stock=Discrete(4)),
}


@pytest.mark.parametrize("seed", range(5))
def test_by_entry_the_best_column_and_each_actions_value_are_those_of_the_sum(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, 4).tolist()
    blocks, parts = Blocks(sizes, by_entry=True), torch.tensor(rng.normal(size=(sum(sizes), 1)))
    columns = torch.tensor(list(itertools.product(*torch.arange(sum(sizes)).split(sizes))))
    whole = parts[columns, 0].sum(1)
    q = (whole.max() - blocks.gaps(parts))[None].expand(1, -1, len(columns))
    torch.testing.assert_close(pick(q, columns)[0], whole)
    best = columns[whole.argmax()] - columns[0]
    assert blocks.best(parts)[:, 0].tolist() == best.tolist()
    assert choose(parts, blocks, torch.tensor(rng.random((4, 1))))[:, 0].tolist() == best.tolist()


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_it_plays_resumes_and_exports_in_the_environments_own_form(name, space, reloaded):
    env = Bandit(SEEN, space)  # which checks each action
    agent = agent_for(env, name, **QUICK)
    olq.run(env, agent, 20, **BRIEFLY)
    assert learned(reloaded(agent)) == learned(agent)
    seen = torch.tensor([[0.25, 0.5]])
    exported = torch.export.export(agent.export_policy(), (seen,)).module()(seen)
    exported = map_leaves(lambda x: x[0].numpy(), exported)
    flat = [gymnasium.spaces.flatten(space, x) for x in (exported, agent.act(seen[0], True))]
    np.testing.assert_array_equal(*flat)
    assert agent.export()(seen).shape[1] < 500


def test_few_actions_keep_joint_heads_and_the_torso_widens_with_the_entries():
    few, many = (olq.make_agent("olq-deep", SEEN, MultiDiscrete([21] * k)) for k in (2, 8))
    assert [x.export()(torch.zeros(1, 2)).shape[1] for x in (few, many)] == [441, 168]
    assert [x.options.hidden[0] for x in (few, many)] == [64, 192]


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
def test_it_finds_the_best_value_of_each_entry(name):
    best, space = np.array([3, 0, 5, 1]), MultiDiscrete([6] * 4)
    options = QUICK | {"batch_size": 64, "learning_rate": 0.02, "objective": "per-episode"}
    agent, _ = olq.make_agent(name, SEEN, space, **options), space.seed(0)
    for _ in range(400):
        action = space.sample()
        agent.update([0, 0], action, -np.abs(action - best).sum(), [0, 0], terminated=True)
    assert agent.act([0, 0], greedy=True).tolist() == best.tolist()


def test_masks_by_entry_are_obeyed_and_one_that_ties_entries_is_refused():
    agent = olq.make_agent("olq-deep", SEEN, MultiDiscrete([11] * 3), **QUICK)
    mask = np.isin(np.arange(33), [2, 3, 15, 32])
    for t in range(20):
        action = agent.act([0, 1], greedy=t % 2 == 1, mask=mask)
        assert action.tolist() in ([2, 4, 10], [3, 4, 10])
        agent.update([0, 1], action, float(action[0]), [0, 1], next_mask=mask)
    assert agent.replay.mask.shape[1] == 33 and agent.network.advantage.isfinite().all()
    with pytest.raises(olq.InputError, match="ties them together"):
        agent.act([0, 1], mask=np.isin(np.arange(11**3), [0, 12]))


def test_a_vector_of_tensors_is_given_tensors():
    env = SimulatedTensorEnv(Products(demands=(5, 8, 3)), 4, "cpu")
    agent = olq.make_agent(
        "olq-deep", env.single_observation_space, MultiDiscrete([21] * 3), **QUICK
    )
    olq.run(env, agent, 40, **BRIEFLY)
    assert agent.act_batch(torch.zeros(2, 3)).shape == (2, 3) and agent.counts.table.sum() == 120


@pytest.mark.parametrize(
    ("name", "space", "options", "cause"),
    [
        ("olq-deep", Box(0, np.inf, (2,)), {}, "bound"),
        ("olq-deep", Discrete(10**8), {}, "actions"),
        ("olq-deep", Box(0, 30_000, (3,), np.int64), {}, "90,003 values of actions"),
        ("boot-dqn", MultiDiscrete([21] * 8), {}, "each action"),
        ("olq-deep", MultiDiscrete([3, 3]), {"by_entry": True, "network": "auto"}, "dueling"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(name, space, options, cause):
    with pytest.raises(olq.InputError, match=cause) as refusal:
        olq.make_agent(name, SEEN, space, **options)
    assert "replay_size" not in str(refusal.value)
