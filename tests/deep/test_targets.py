"""The targets on hand-worked numbers, and the transitions that they are made from."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from helpers import Bandit, agent_for, small_agent

import olq_torch as olq
from olq_torch.deep import Encoder, Experience, Optimism
from olq_torch.deep.replay.accumulator import Accumulator
from olq_torch.deep.target import backward_targets, joint_targets

# Three heads, two actions and two transitions, of which the second ends its episode.
NEXT_Q = torch.tensor([[[9.0, 9], [9, 9]], [[4, 1], [2, 7]], [[0, 5], [3, 5]]])
REWARDS, CARRY, LAST = torch.tensor([1.0, 2]), torch.tensor([0.5, 0]), torch.tensor([10.0, 10])
NEUTRAL = Optimism(torch.zeros(2, 2), torch.zeros(2, 2))


def test_each_head_looks_to_the_next_and_the_last_to_v_bar():
    targets = joint_targets(REWARDS, CARRY, NEXT_Q, LAST, NEUTRAL)
    assert targets.tolist() == [[1 + 4 / 2, 2], [1 + 3 / 2, 2], [1 + 10 / 2, 2]]


def test_backward_a_head_sees_what_the_next_has_just_learned():
    targets = backward_targets(REWARDS, CARRY, NEXT_Q, LAST, NEUTRAL, lambda h, found: found[0])
    assert targets[:, 0].tolist() == [1 + (4 + 5.5) / 2, 1 + (3 + 6) / 2, 6]


def test_novelty_and_missing_actions_act_inside_the_max():
    optimism = Optimism(torch.tensor([[0, 0.5], [0, 0]]), torch.tensor([[-np.inf, 0], [0, 0]]))
    assert joint_targets(REWARDS, CARRY, NEXT_Q, LAST, optimism)[0, 0] == 1 + 2.5 / 2
    toward_ten = optimism._replace(ceiling=10)
    assert joint_targets(REWARDS, CARRY, NEXT_Q, LAST, toward_ten)[0, 0] == 1 + 6 / 2


@pytest.mark.parametrize("length", [1, 2, 5])
def test_each_step_begins_one_transition_that_stays_in_its_lane_and_episode(length):
    rng, rounds, lanes = np.random.default_rng(length), 40, 3
    rewards, endings = (
        rng.random((rounds, lanes)),
        rng.choice(4, (rounds, lanes), p=[0.7] + [0.1] * 3),
    )
    endings[-1] = 2  # 1 terminates, 2 times out, and after 3 the lane is reset unannounced
    starts = np.arange(rounds * lanes).reshape(rounds, lanes)
    ends = starts + lanes + 500 * (endings > 0)
    encoder = Encoder(Discrete(1000))
    accumulator, found = Accumulator(encoder.record, actions=2), {}
    for t in range(rounds):
        before, after = encoder.store(starts[t]), encoder.store(ends[t])
        columns = before, starts[t], starts[t] % 2, rewards[t], after, ends[t], endings[t] == 1
        steps = Experience(*columns, lane=np.arange(lanes), length=np.ones(lanes, np.int16))
        done = accumulator.push(steps, endings[t] == 2, length, discount=0.5)
        for i, start in enumerate(done.record["0"]):
            found[start] = (
                done.reward[i],
                done.next_record["0"][i],
                done.terminated[i],
                done.length[i],
            )
    assert len(found) == starts.size
    for (t, lane), start in np.ndenumerate(starts):
        n = min(length, 1 + (endings[t:, lane] > 0).argmax())
        total, last = rewards[t : t + n, lane] @ 0.5 ** np.arange(n), (t + n - 1, lane)
        assert found[start] == (pytest.approx(total), ends[last], endings[last] == 1, n)


def test_a_transition_carries_its_own_discount():
    agent = small_agent("olq-deep", 5, objective="per-episode", multi_step=2, discount=0.5)
    agent.update(0, 0, 1.0, 1)
    agent.update(1, 0, 1.0, 2, truncated=True)
    agent.update(3, 0, 1.0, 4, terminated=True)
    agent.replay.discount = 0.5
    seen = agent.replay.read(np.arange(3))
    assert (seen.rewards.tolist(), seen.discounts.tolist()) == ([1.5, 1, 1], [0.25, 0.5, 0])


@pytest.mark.parametrize("name", ["olq-deep", "dqn", "boot-dqn"])
def test_a_vector_of_dict_observations_is_stored_lane_by_lane(name):
    space = Dict(a=Discrete(50), b=Box(-1, 1, (2,)))
    envs = gymnasium.vector.SyncVectorEnv([lambda: Bandit(space)] * 3)
    agent = agent_for(envs.envs[0], name, multi_step=1)
    olq.run(envs, agent, 12, eval_episodes=1)
    rows = np.arange(9)
    assert len(set(agent.replay.records(rows).tobytes())) > 20
    assert (agent.replay.records(rows, "next_slot") == agent.replay.records(rows + 3)).all()
