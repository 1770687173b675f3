"""What commit 26ba30d stored opens with the same values and options, and trains on."""

import json
import shutil

import pytest
import torch
from stored import AGENTS, EXPERIMENTS, FOLDER, OWN_PARTS, Drift, described, trained_on, values

import olq_torch as olq
from olq_torch.migrations.deep_options import BEFORE_FORMAT_3, renamed
from olq_torch.migrations.folders import with_public_names
from olq_torch.sweeps import sweep

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
DEEP = [label for label, (name, *_) in AGENTS.items() if "dqn" in name or "deep" in name]


def assert_is(agent, then):
    now = described(agent)
    assert now["steps"] == then["steps"]
    options = renamed(then["options"], ()) if hasattr(agent, "export") else then["options"]
    kept = {name: now["options"][name] for name in options}
    assert with_public_names(json.dumps(kept)) == with_public_names(json.dumps(options))
    assert now["values"] == pytest.approx(then["values"], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("label", AGENTS)
def test_a_saved_agent_has_its_values_and_learns_on(label):
    agent, then = olq.load_agent(FOLDER / f"{label}.pt"), EXPECTED["agents"][label]
    assert_is(agent, then["stored"])
    before, later = values(agent), trained_on(agent)
    if label in DEEP:  # it goes on by today's code
        assert later != before and agent.steps == then["stored"]["steps"] + 45
    else:
        assert later == pytest.approx(then["later"], rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("label", DEEP)
def test_a_state_brings_its_defaults_into_an_agent_that_has_todays(label):
    (name, space, *_), then = AGENTS[label], EXPECTED["agents"][label]["stored"]
    given = {k: x for k, x in then["options"].items() if k in ("hidden", "members")}
    given |= OWN_PARTS if label == "own-parts" else {}
    agent = olq.make_agent(name, space, Drift.action_space, **given)
    agent.load_state_dict(torch.load(FOLDER / f"{label}.pt", weights_only=True)["state"])
    assert_is(agent, then)
    former = {key: x for key, x in BEFORE_FORMAT_3.items() if hasattr(agent.options, key)}
    assert agent.options.model_dump(include=set(former)) == former


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_is_extended(name, tmp_path):
    folder, then = shutil.copytree(FOLDER / name, tmp_path / name), EXPECTED["experiments"][name]
    for label, expected in then.items():
        assert_is(olq.load_agent(folder, label), expected)
    after = sweep.resume(folder, EXPERIMENTS[name]["steps"] + 40, sweep.Workers())
    assert not after["failures"]
    for run in after["runs"]:
        assert olq.load_agent(folder, run["label"]).steps == EXPERIMENTS[name]["steps"] + 40
        if run["label"] in ("olq", "psrl"):
            assert run["total_reward"] == pytest.approx(
                then[run["label"]]["total_reward_40_steps_later"]
            )


def test_an_experiment_with_parts_as_objects_is_still_known_as_the_same(tmp_path, olq_cli):
    folder = shutil.copytree(FOLDER / "parts", tmp_path / "parts")
    assert olq_cli("report", folder)[0] == 0
    config = {"seeds": 1, "eval_episodes": 1, **EXPERIMENTS["parts"], "steps": 70}
    assert olq.run_experiment(config, folder, jobs=1, resume=True)["runs"][0]["steps"] == 70
