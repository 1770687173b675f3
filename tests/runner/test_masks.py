"""How a run hands masks to an agent, and what it does for one that takes none."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import TransformReward
from helpers import TAXI, Bandit, Recorder, Scripted, agent_for, notes_of

import olq_torch as olq

# State 0 has the actions 1 and 2, and state 1 has 0 alone.
LACKING = olq.mdp.FiniteMDP.from_outcomes(2, 3, [0, 0, 1], [1, 2, 0], [1, 1, 0], 1.0, [1, 3, 0])


class Masked(Recorder):
    """Plays the last action that is allowed."""

    def act(self, observation, greedy=False, mask=None):
        return int(np.flatnonzero(mask)[-1])

    def update(self, *transition, next_mask=None):
        self.seen.append((transition[3], transition[4], next_mask))


class Picky(Bandit):
    """Only the action that the observation names is allowed, and none once the episode is over."""

    def __init__(self):
        super().__init__(gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(3))

    def reset(self, *, seed=None, options=None):
        self.last = super().reset(seed=seed)[0]
        return self.last, {"action_mask": np.int8(np.arange(3) == self.last)}

    def step(self, action):
        assert action == self.last
        self.last, reward, terminated, *_ = super().step(action)
        mask = np.int8((np.arange(3) == self.last) & (not terminated))
        return self.last, reward, terminated, False, {"action_mask": mask}


@pytest.mark.parametrize("hidden", [False, True])
def test_a_models_missing_actions_are_masked_without_being_asked(hidden):
    env, agent = olq.make_env(LACKING), Masked(None, None)
    result = olq.run(TransformReward(env, lambda r: r) if hidden else env, agent, 10)
    assert result.total_reward == 15
    assert [mask.tolist() for *_, mask in agent.seen[:2]] == [[1, 0, 0], [0, 1, 1]]
    assert "mask" not in notes_of(result)


def test_an_agent_that_knows_nothing_of_masks_gets_the_first_action_and_a_note():
    agent = Scripted(lambda s, age: 0)
    result = olq.run(olq.make_env(LACKING), agent, 10)
    assert (result.total_reward, result.gap_regret) == (5, pytest.approx(10))
    assert {transition[1] for transition in agent.seen} == {0}
    assert "first action was played" in notes_of(result)


def test_a_loop_of_your_own_is_given_the_mask_and_warned():
    env = olq.make_env(LACKING)
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [0, 1, 1]
    with pytest.warns(UserWarning, match="action_mask"):
        assert env.step(0)[1] == 1


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_masks_in_info_reach_acting_learning_and_evaluation(mode):
    env = gymnasium.vector.SyncVectorEnv([Picky] * 2, autoreset_mode=mode) if mode else Picky()
    agent = Masked(None, None)
    result = olq.run(env, agent, 40, action_mask=True)
    assert result.eval_return > 0
    for following, terminated, mask in agent.seen:
        assert mask is None if terminated else mask.tolist() == (np.arange(3) == following).tolist()


def test_taxis_masks_are_obeyed_on_request_and_otherwise_noted():
    env = olq.make_env(TAXI)
    free, masked = (
        olq.run(env, agent_for(env, "uniform"), 5000, action_mask=obey) for obey in (False, True)
    )
    assert "action_mask = true" in notes_of(free)
    assert free.total_reward < -15_000 < -5001 < masked.total_reward  # no fine of 10 was paid
    assert (masked.compiled, "mask" in notes_of(masked)) == (True, False)
    assert 0 < masked.regret < free.regret


def test_masks_that_were_asked_for_and_never_came_are_noted():
    assert "never gave" in notes_of(olq.run(Bandit(), Recorder(None, None), 5, action_mask=True))


@pytest.mark.parametrize(
    ("mask", "message"),
    [([0, 0], "allows no action"), ([1], "each of the 2"), ([1, 0.5], "0 or 1")],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(olq.InputError, match=message):
        agent_for(Bandit()).act(0, mask=mask)
