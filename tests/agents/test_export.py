"""`export_policy`: from raw observations to the greedy actions, as a module and as a program."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector.utils import batch_space, iterate
from helpers import Bandit, agent_for, train
from torch.utils._pytree import tree_map

import olq_torch as olq
from olq_torch.agents.registry import AGENTS
from olq_torch.envs.spaces import Indexer

ANY = {0: torch.export.Dim("batch")}


@pytest.fixture(scope="module")
def reentrant():
    agent = agent_for(olq.make_env("reentrant"), "olq-deep")
    olq.run(olq.make_env("reentrant"), agent, 100, eval_steps=1)
    return agent, olq.evaluate("reentrant", agent, 200)


@pytest.mark.parametrize("name", sorted(AGENTS.keys() - {"uniform", "rule"}))
def test_every_learner_exports_its_greedy_actions_under_any_mask(name):
    agent, _ = train("episodic", name, 300)
    states, policy = torch.arange(agent.observation_space.n), agent.export_policy()
    assert policy(states).tolist() == [agent.act(s, greedy=True) for s in states.tolist()]
    masks = np.eye(agent.action_space.n)[policy(states)] == 0  # all but the best
    second = [agent.act(s, greedy=True, mask=mask) for s, mask in enumerate(masks)]
    assert policy(states, torch.tensor(masks)).tolist() == second


@pytest.mark.parametrize("name", ["olq", "dqn"])
@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (Discrete(3, start=-1), Discrete(3, start=5)),
        (MultiDiscrete([2, 3], start=[1, 0]), MultiBinary(2)),
        (Dict(z=Discrete(2), a=MultiBinary(2)), Tuple([Discrete(2), MultiDiscrete([2, 3])])),
        (
            Tuple([Discrete(2), Box(0, 1, (2,), int)]),
            Dict([("z", Discrete(2)), ("a", Discrete(3))]),
        ),
    ],
)
def test_observations_and_actions_have_the_environments_own_form(name, observations, actions):
    env = Bandit(observations, actions)
    agent, numbered, many = agent_for(env, name), Indexer(actions), batch_space(observations, 6)
    olq.run(env, agent, 60, eval_episodes=1)
    many.seed(0)
    batch = many.sample()
    tensors = tree_map(torch.tensor, batch)
    program = torch.export.export(agent.export_policy(), (tensors,))
    played = tree_map(torch.Tensor.numpy, program.module()(tensors))
    assert batch_space(actions, 6).contains(played)
    greedy = [numbered.index(agent.act(x, greedy=True)) for x in iterate(many, batch)]
    assert list(map(numbered.index, iterate(batch_space(actions, 6), played))) == greedy
    assert olq.evaluate(env, program, 20) == olq.evaluate(env, agent, 20)


def test_masks_are_required_and_may_be_given_by_entry(reentrant):
    policy, jobs = reentrant[0].export_policy(), torch.ones(2, 6)
    with pytest.raises(olq.InputError, match="learned with masks"):
        policy(jobs)
    by_entry = torch.tensor([[0, 0, 1, 0, 1, 0], [0, 0, 0, 0, 0, 1]])
    assert policy(jobs, by_entry).tolist() == [[2, 1], [0, 2]]
    assert policy(jobs, torch.eye(9)[[7, 2]]).tolist() == [[2, 1], [0, 2]]
    with pytest.raises(olq.InputError, match=r"\[B, 9\] or \[B, 6\]"):
        policy(jobs, torch.ones(2, 5))
    with pytest.raises(RuntimeError, match="allows no action"):
        policy(jobs, torch.zeros(2, 6))


@pytest.mark.parametrize("name", ["olq", "dqn"])
def test_the_callers_mask_counts_and_not_the_last_one_seen(name):
    agent = olq.make_agent(name, Discrete(1), Discrete(4))
    for action in (0, 1, 2, 3):
        agent.update(0, action, float(action == 2), 0, next_mask=[1, 0, 0, 0] if action else None)
    for mask in ([0, 1, 1, 0], [0, 0, 1, 1], [0, 1, 0, 1]):
        action = agent.export_policy()(torch.zeros(1, dtype=int), torch.tensor([mask]))
        assert action.item() == agent.act(0, greedy=True, mask=mask)


@pytest.mark.parametrize("form", ["module", "any batch", "fixed batch", "named mask by entry"])
def test_what_is_shipped_scores_what_the_agent_does(reentrant, form):
    (agent, score), jobs = reentrant, torch.ones(3, 6)
    policy = agent.export_policy()
    if form == "named mask by entry":
        policy = torch.export.export(policy, (jobs,), {"mask": torch.ones(3, 6)}).module()
    elif form != "module":
        shapes = [ANY, ANY] if form == "any batch" else None
        policy = torch.export.export(policy, (jobs, torch.ones(3, 9)), dynamic_shapes=shapes)
    assert olq.evaluate("reentrant", policy, 200) == score


@pytest.mark.parametrize("size", [1, 3])
def test_action_values_with_a_fixed_batch_are_scored_in_any_number_of_copies(size):
    module = agent_for(olq.make_env("criss-cross"), "dqn").export()
    program = torch.export.export(module, (torch.ones(size, 3),))
    env = gymnasium.make_vec("olq/CrissCross-v0", 4)
    assert olq.evaluate(env, program, 200) == olq.evaluate(env, module, 200)
    if size == 1:
        assert -6 < olq.evaluate("criss-cross", program, 5000).mean < -1


def test_the_file_needs_only_torch_and_refuses_a_nan(reentrant, tmp_path):
    policy, example = reentrant[0].export_policy(), (torch.ones(2, 6), torch.ones(2, 9))
    torch.export.save(torch.export.export(policy, example), tmp_path / "policy.pt2")
    script = """
import sys, torch
sys.modules["olq_torch"] = sys.modules["gymnasium"] = None
policy = torch.export.load("policy.pt2").module()
print(policy(torch.ones(2, 6), torch.ones(2, 9)).tolist())
policy(torch.full((2, 6), torch.nan), torch.ones(2, 9))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.stdout.strip() == str(policy(*example).tolist())
    assert "RuntimeError: An observation holds a NaN" in done.stderr


@pytest.mark.parametrize("state", [-1, 3, 0.5, torch.nan])
def test_a_table_refuses_what_is_no_state(state):
    with pytest.raises(RuntimeError, match="An observation"):
        agent_for(Bandit()).export_policy()(torch.tensor([state]))


def test_random_play_has_nothing_to_export():
    with pytest.raises(olq.InputError, match="no greedy policy"):
        agent_for(Bandit(), "uniform").export_policy()
