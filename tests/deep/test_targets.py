"""The targets on hand-worked numbers, and the transitions that they are made from."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from helpers import Bandit, agent_for, small_agent

import olq_torch as olq
from olq_torch.deep import Batch, Optimism, backward_sweep, joint_sweep
from olq_torch.deep.heads import HeadStep, Taken

# Three heads, two actions and two transitions, of which the second ends its episode.
NEXT_Q = torch.tensor([[[9.0, 9], [9, 9]], [[4, 1], [2, 7]], [[0, 5], [3, 5]]])
REWARDS, DISCOUNTS, LAST = torch.tensor([1.0, 2]), torch.tensor([0.5, 0]), torch.tensor([10.0, 10])


class Known:
    """Q is 0 in s, and a head's step adds its first error to all its next values."""

    def heads(self, features):
        return NEXT_Q

    def ahead(self, features, optimism):
        return NEXT_Q, optimism

    def taken(self, features, batch):
        return Taken(torch.zeros(3, 2))

    def head_step(self, *arguments):
        return HeadStep(effect=lambda next_q, errors: next_q + errors[0], take=lambda errors: None)


def targets_of(sweep, **optimism):
    batch = Batch(None, None, None, REWARDS, DISCOUNTS, Optimism(**optimism), None)
    return sweep(Known(), LAST, LAST, LAST, batch)


def test_each_head_looks_to_the_next_and_the_last_to_v_bar():
    assert targets_of(joint_sweep).tolist() == [[1 + 4 / 2, 2], [1 + 3 / 2, 2], [1 + 10 / 2, 2]]


def test_backward_a_head_sees_what_the_next_has_just_learned():
    assert targets_of(backward_sweep)[:, 0].tolist() == [1 + (4 + 5.5) / 2, 1 + (3 + 6) / 2, 6]


def test_novelty_and_missing_actions_act_inside_the_max():
    novelty, blocked = torch.tensor([[0, 0], [0.5, 0]]), torch.tensor([[-np.inf, 0], [0, 0]])
    assert targets_of(joint_sweep, offsets=novelty + blocked)[0, 0] == 1 + 2.5 / 2
    toward_ten = {"offsets": blocked, "shares": novelty, "ceiling": torch.tensor(10)}
    assert targets_of(joint_sweep, **toward_ten)[0, 0] == 1 + 6 / 2


def test_a_transition_carries_its_own_discount():
    agent = small_agent("olq-deep", 5, objective="per-episode", multi_step=2, discount=0.5)
    agent.update(0, 0, 1.0, 1)
    agent.update(1, 0, 1.0, 2, truncated=True)
    agent.update(3, 0, 1.0, 4, terminated=True)
    seen = agent.replay.read(range(3), steps=2, discount=0.5)
    assert (seen.rewards.tolist(), seen.discounts.tolist()) == ([1.5, 1, 1], [0.25, 0.5, 0])


@pytest.mark.parametrize("name", ["olq-deep", "dqn", "boot-dqn"])
def test_a_vector_of_dict_observations_is_stored_copy_by_copy(name):
    space = Dict(a=Discrete(50), b=Box(-1, 1, (2,)))
    envs = gymnasium.vector.SyncVectorEnv([lambda: Bandit(space)] * 3)
    agent = agent_for(envs.envs[0], name, multi_step=1)
    olq.run(envs, agent, 12, eval_episodes=1)
    rows = torch.arange(9)
    assert len(agent.replay.records(rows)[1].unique()) == 18
    torch.testing.assert_close(
        agent.replay.records(rows, "next_frame"), agent.replay.records(rows + 3)
    )
