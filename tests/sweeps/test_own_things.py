"""Experiments with users' own environments and objects, also from a notebook."""

import enum
import json
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from helpers import CHILD_ENV, Recorder, outcome, through_disk

import olq_torch as olq
from olq_torch.envs.snapshot import restore, snapshot
from olq_torch.envs.task import describe_task
from olq_torch.sweeps import executors, sweep
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.worker import work

NOTEBOOK = """
import gymnasium, olq_torch as olq
olq.deep.q_loss, olq.agents.AgentOptions, olq.mdp.solve  # they need no import of their own
from helpers import Bandit
from torch import nn

class Generous(Bandit):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, PAY, *rest

PAY = 7.0
gymnasium.register("Generous-v0", "__main__:Generous")

def torso(shape):
    return nn.Linear(shape[0], 5)

agents = [
    {"name": "olq-deep", "label": "function", "torso": torso},
    {"name": "olq-deep", "label": "module", "torso": nn.Linear(3, 6)},
]
config = {"env": "Generous-v0", "agents": agents, "steps": 10, "seeds": 1, "eval_episodes": 1}
olq.run_experiment(config, "out")
summary = olq.run_experiment(config | {"steps": 20}, "out", resume=True)
print(summary["failures"], [run["total_reward"] for run in summary["runs"]])
"""


class Light(enum.IntEnum):
    OFF = 0
    ON = 1


class Tangled(gymnasium.Env):
    """Its state is shared in each way that a plain copy would part."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def __init__(self):
        self.grid = np.zeros((3, 4), order="F")
        self.column, self.history, self.light = self.grid[::-1, 1], [], Light.OFF
        self.same_history, self.dice = {"of": self.history}, Discrete(6)

    def reset(self, *, seed=None, options=None):
        self.dice.seed(seed)
        return self.light, {}

    def step(self, action):
        self.grid[0] += 1
        self.history.append(self.light.name)
        self.light = Light(1 - self.light)
        reward = self.column[-1] + len(self.same_history["of"]) + self.dice.sample()
        return self.light, reward, False, False, {}


@pytest.fixture
def in_threads(monkeypatch):
    """Spares the seconds that a process takes to start."""
    monkeypatch.setattr(executors, "_supervise", work)


def start(out, **raw):
    objects = OwnObjects()
    config = build_config(objects.detach({"seeds": 1, "eval_steps": 5, **raw}))
    summary = sweep.start(config, out, sweep.Workers(1), objects)
    assert not summary["failures"]
    return summary["runs"], objects


def test_a_notebooks_environment_and_torsos_reach_the_workers(tmp_path):
    done = subprocess.run(
        [sys.executable, "-"],
        input=NOTEBOOK,
        cwd=tmp_path,
        env=CHILD_ENV,
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "[] [140.0, 140.0]", done.stderr
    with pytest.raises(olq.InputError, match=r"load_agent\(…, torso=…\)"):
        olq.load_agent(tmp_path / "out", "function")
    from torch import nn

    assert olq.load_agent(tmp_path / "out", "module", torso=nn.Linear(3, 6)).steps == 20


def test_views_shared_lists_enums_and_spaces_survive_resuming(tmp_path, in_threads):
    start(tmp_path / "whole", env={"name": Tangled}, steps=40)
    _, objects = start(tmp_path / "parts", env={"name": Tangled}, steps=17)
    sweep.resume(tmp_path / "parts", 40, sweep.Workers(), objects)
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")


def test_an_environment_that_draws_from_the_global_generator_resumes_with_a_note(
    tmp_path, in_threads
):
    class Careless(Tangled):
        def step(self, action):
            return 0, np.random.random(), False, False, {}  # noqa: NPY002

    _, objects = start(tmp_path, env={"name": Careless}, steps=5)
    (run,) = sweep.resume(tmp_path, 9, sweep.Workers(), objects)["runs"]
    assert "global random generator" in "".join(run["notes"])
    with pytest.raises(olq.InputError, match="resume=True"):
        sweep.resume(tmp_path, 12, sweep.Workers())


@pytest.mark.parametrize("compiled", [True, False])
def test_a_map_drawn_at_random_is_the_one_that_is_scored_also_after_resuming(
    tmp_path, in_threads, compiled
):
    env = {"name": "FrozenLake-v1", "map_name": None}
    agent = "uniform" if compiled else Recorder
    start(tmp_path, env=env, agents=[{"name": agent}], steps=50)
    path = next(tmp_path.glob("runs/*/seed-0"))
    played = olq.make_env("FrozenLake-v1", map_name=None)
    restore(played, Checkpoints(path).load()["driver"]["envs"][0])

    (run,) = sweep.resume(tmp_path, 100, sweep.Workers())["runs"]
    best = json.loads((path / "result.json").read_text())["breakdown"]["best"]
    assert best == describe_task(played).optimum.values[0]
    assert (run["compiled"], "did not meet the same" in "".join(run["notes"])) == (compiled, True)


def test_a_list_of_environments_each_with_its_own_options(tmp_path):
    envs = ["attempts", {"name": "river-swim", "size": 3}]
    runs, _ = start(tmp_path, env=envs, steps=10)
    assert [run["env"] for run in runs] == ["attempts", "river-swim size=3"]
    assert olq.load_agent(tmp_path, env="river-swim size=3").states == 3


def test_resuming_another_experiment_is_refused(tmp_path):
    olq.run_experiment({"env": "attempts", "steps": 5, "seeds": 1}, tmp_path)
    with pytest.raises(olq.InputError, match="another env"):
        olq.run_experiment({"env": "inventory", "steps": 5, "seeds": 1}, tmp_path, resume=True)


def test_a_cycle_or_a_tensor_on_an_array_has_no_snapshot():
    import torch

    cyclic, mixed = Tangled(), Tangled()
    cyclic.history.append(cyclic.history)
    mixed.tensor = torch.from_numpy(mixed.grid)
    assert through_disk(snapshot(Tangled()))
    assert snapshot(cyclic) is snapshot(mixed) is None
