"""Steps of unequal time: the best reward a step is not the best reward an hour."""

import pytest
from gymnasium.spaces import Box, Discrete
from helpers import learned

import olq_torch as olq

# The reward and the hours of each action. The last pays most for each step, and the first an hour.
JOBS = [(3.0, 1.0), (-0.5, 0.0), (8.0, 4.0)]
SETTING = {"objective": "per-step", "learning_starts": 8, "train_every": 2, "batch_size": 32}
SETTING |= {"hidden": [8], "learning_rate": 0.02, "decay_steps": 600}
OWN = {
    "olq-deep": {"first_epoch": 8, "horizon": 2},
    "dqn": {"target_every": 8, "discount": 0.8, "centring_rate": 0.1},
}


def trained(name, hour=1.0, steps=600):
    agent = olq.make_agent(name, Box(0, 1), Discrete(3), **SETTING | OWN[name])
    for t in range(steps):
        reward, hours = JOBS[t % 3]
        agent.update([0], t % 3, reward, [0], duration=hours * hour)
    return agent


@pytest.mark.parametrize("name", OWN)
def test_it_learns_the_best_reward_for_each_unit_of_time(name):
    agent = trained(name)
    assert agent.act([0], greedy=True) == 0
    if name == "olq-deep":
        assert agent.diagnostics()["gain"] == pytest.approx(3, rel=0.05)


def test_the_unit_of_time_does_not_matter_and_is_saved(reloaded):
    hours, seconds = (trained("olq-deep", hour, steps=40) for hour in (1, 3600))
    assert hours.average_reward == pytest.approx(3600 * seconds.average_reward, rel=1e-3)
    assert learned(reloaded(seconds)) == learned(seconds)


def test_the_papers_recipe_refuses_them():
    agent = olq.make_agent("olq-deep-paper", Box(0, 1), Discrete(3), objective="per-step")
    with pytest.raises(olq.InputError, match="duration"):
        agent.update([0], 0, 1.0, [0], duration=2.0)
