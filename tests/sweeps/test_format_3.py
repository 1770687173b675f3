"""What commit 03e6b65 stored opens with the same values and greedy actions, and trains on."""

import json
import shutil

import pytest
from stored_3 import AGENTS, EXPERIMENTS, FOLDER, described, make_env

import olq_torch as olq
from olq_torch.sweeps import sweep

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_is(agent, then, has_masks=False):
    now = described(agent, has_masks)
    assert (now["steps"], now["actions"]) == (then["steps"], then["actions"])
    assert now["values"] == pytest.approx(then["values"], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("label", AGENTS)
def test_a_saved_agent_has_its_values_and_trains_on(label):
    case, then = AGENTS[label], EXPECTED["agents"][label]
    own = {key: x for key, x in case["options"].items() if callable(x)}
    agent = olq.load_agent(FOLDER / f"{label}.pt", **own)
    assert_is(agent, then, case["env"]["has_masks"])
    olq.run(make_env(case), agent, 45, action_mask=True, eval_episodes=1, eval_steps=20)
    assert agent.steps == then["steps"] + 45


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_opens_and_is_extended(name, tmp_path, olq_cli):
    folder = shutil.copytree(FOLDER / name, tmp_path / name)
    for label, then in EXPECTED["experiments"][name].items():
        assert_is(olq.load_agent(folder, label), then)
    assert olq_cli("report", folder)[0] == 0
    if name != "table":  # the run's length is in olq-paper's constants
        steps = EXPERIMENTS[name]["steps"] + 40
        after = sweep.resume(folder, steps, sweep.Workers())
        assert not after["failures"] and {run["steps"] for run in after["runs"]} == {steps}
