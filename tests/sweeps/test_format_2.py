"""What commit 26ba30d stored opens with the same values and options, and trains on."""

import json
import shutil

import pytest
import torch
from stored import AGENTS, EXPERIMENTS, FOLDER, OWN_PARTS, Drift, described, trained_on, values

import olq_torch as olq
from olq_torch.agents.registry import options_class
from olq_torch.deep.storage.format_2 import LATER_OPTIONS
from olq_torch.sweeps import sweep

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
DEEP = [label for label, (name, *_) in AGENTS.items() if "dqn" in name or "deep" in name]


def assert_is(agent, then):
    now = described(agent)
    assert now["steps"] == then["steps"]
    assert {name: now["options"][name] for name in then["options"]} == then["options"]
    assert now["values"] == pytest.approx(then["values"], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("label", AGENTS)
def test_a_saved_agent_learns_on_as_it_did_in_that_release(label):
    agent, then = olq.load_agent(FOLDER / f"{label}.pt"), EXPECTED["agents"][label]
    assert_is(agent, then["stored"])
    assert trained_on(agent) == pytest.approx(then["later"], rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("label", DEEP)
def test_a_state_brings_its_defaults_into_an_agent_that_has_todays(label):
    (name, space, *_), then = AGENTS[label], EXPECTED["agents"][label]["stored"]
    given = {k: x for k, x in then["options"].items() if k in ("hidden", "members")}
    given |= OWN_PARTS if label == "own-parts" else {}
    agent = olq.make_agent(name, space, Drift.action_space, **given)
    agent.load_state_dict(torch.load(FOLDER / f"{label}.pt", weights_only=True)["state"])
    assert_is(agent, then)
    assert agent.options.model_dump(include=LATER_OPTIONS) == {
        option: x for option, x in agent.Options.former_defaults.items() if option in LATER_OPTIONS
    }


@pytest.mark.parametrize("name", ["olq-deep", "dqn", "boot-dqn"])
def test_every_later_option_has_a_former_default(name):
    declared, then = options_class(name), EXPECTED["agents"][f"{name}-reals"]["stored"]["options"]
    later = declared.model_fields.keys() - then.keys()
    assert later <= LATER_OPTIONS & declared.former_defaults.keys()


def test_an_option_that_comes_after_any_format_leaves_a_stored_agent_as_it_was():
    spaces = AGENTS["olq-deep-reals"][1], Drift.action_space
    stored = olq.make_agent("olq-deep", *spaces)

    class Later(type(stored)):
        class Options(stored.Options):
            former_defaults = stored.Options.former_defaults | {"haste": 0}
            haste: int = 1

    later = Later(*spaces)
    later.load_state_dict(stored.state_dict())
    assert (later.options.haste, later.options.encoder) == (0, stored.options.encoder)
    assert values(later) == values(stored)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_is_extended_as_in_that_release(name, tmp_path):
    folder, then = shutil.copytree(FOLDER / name, tmp_path / name), EXPECTED["experiments"][name]
    for label, expected in then.items():
        assert_is(olq.load_agent(folder, label), expected)
    after = sweep.resume(folder, EXPERIMENTS[name]["steps"] + 40, sweep.Workers())
    assert not after["failures"]
    assert {run["label"]: run["total_reward"] for run in after["runs"]} == pytest.approx(
        {label: expected["total_reward_40_steps_later"] for label, expected in then.items()}
    )


def test_an_experiment_with_parts_as_objects_is_still_known_as_the_same(tmp_path, olq_cli):
    folder = shutil.copytree(FOLDER / "parts", tmp_path / "parts")
    assert olq_cli("report", folder)[0] == 0
    config = {"seeds": 1, "eval_episodes": 1, **EXPERIMENTS["parts"], "steps": 70}
    assert olq.run_experiment(config, folder, jobs=1, resume=True)["runs"][0]["steps"] == 70
