"""`save_agent` and `load_agent`, and the callback."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from helpers import Bandit, Recorder, agent_for, logged, plain, train
from torch import nn

import olq_torch as olq

FINITE = Tuple([Discrete(2, start=1), MultiBinary(2), MultiDiscrete([2], start=[3])])
MIXED = Dict(
    z=Box(np.float32([-1, 0]), np.float32([1, np.inf])), a=Box(0, 255, (4, 4, 3), np.uint8)
)


@pytest.mark.parametrize(
    ("name", "space"), [("olq", FINITE), ("psrl", Discrete(3)), ("olq-deep", MIXED)]
)
def test_a_saved_agent_needs_nothing_else_and_carries_on_exactly(tmp_path, name, space):
    agent, _ = train(Bandit(space), name, 30, seed=3)
    olq.save_agent(agent, tmp_path / "new" / "agent.pt")
    loaded = olq.load_agent(tmp_path / "new" / "agent.pt")
    assert (loaded.observation_space, loaded.options) == (space, agent.options)
    for each in (agent, loaded):
        olq.run(Bandit(space), each, 50, eval_episodes=1)
    assert plain(loaded.state_dict()) == plain(agent.state_dict())


def test_a_part_of_your_own_must_be_given_again(tmp_path):
    agent, _ = train(Bandit(), "olq-deep", 70, torso=nn.Linear(3, 4), optimizer=torch.optim.SGD)
    olq.save_agent(agent, tmp_path / "agent.pt")
    with pytest.raises(olq.InputError, match="torso="):
        olq.load_agent(tmp_path / "agent.pt")
    assert torch.equal(olq.load_agent(tmp_path / "agent.pt", torso=nn.Linear(3, 4)).q, agent.q)


def test_a_file_that_is_damaged_newer_or_something_else_is_named(tmp_path):
    path = tmp_path / "agent.pt"
    olq.save_agent(train("inventory", steps=10)[0], path)
    data, content = path.read_bytes(), torch.load(path, weights_only=True)
    middle = len(data) // 2
    for spoil, message in [
        (lambda: path.write_bytes(data[:middle] + b"\1" * 200 + data[middle + 200 :]), "damaged"),
        (lambda: path.write_text("hello"), "damaged"),
        (lambda: torch.save(content | {"format": 2}, path), "Upgrade"),
        (lambda: torch.save(content["state"], path), "not written by save_agent"),
        (lambda: torch.save(content | {"name": "never_imported:Agent"}, path), "name="),
        (path.unlink, "no file"),
    ]:
        spoil()
        with pytest.raises(olq.InputError, match=message):
            olq.load_agent(path)


def test_the_callback_sees_each_point_once_and_its_numbers_are_logged(tmp_path):
    env, seen = olq.make_env("inventory"), []

    def callback(agent, row):
        seen.append((agent.steps, row["step"]))
        row["twice"], row["regret"] = torch.tensor(2 * row["step"]), 0
        return row  # only True stops a run

    result = olq.run(env, agent_for(env), 250, callback=callback, log_every=100, log_dir=tmp_path)
    assert seen == [(100, 100), (200, 200), (250, 250)]
    assert logged(tmp_path)["signals/twice"] == [(100, 200), (200, 400), (250, 500)]
    assert result.curves["twice"].tolist() == [200, 400, 500]
    assert result.regret > 0


def test_returning_true_ends_the_run_with_a_whole_result(tmp_path):
    result = olq.run(
        Bandit(best=0),
        Recorder(None, None),
        1000,
        callback=lambda agent, row: np.float64(row["total_reward"]) >= 30,
        log_every=10,
        log_dir=tmp_path,
    )
    assert (result.steps, result.eval_return, result.curves["step"].tolist()) == (
        30,
        5,
        [10, 20, 30],
    )
    assert logged(tmp_path)["return/greedy"] == [(30, 5)]


def test_a_callback_that_logs_no_number_is_named():
    with pytest.raises(olq.InputError, match="mood = 'fine'"):
        olq.run(Bandit(), Recorder(None, None), 1, callback=lambda _, row: row.update(mood="fine"))
