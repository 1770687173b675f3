"""What commit 725ebf3 stored opens whole, and goes on as it began."""

import json
import shutil

import pytest
from helpers import DATA

import olq_torch as olq
from olq_torch.agents.registry import agent_class, stored_options
from olq_torch.core.imports import import_object
from olq_torch.core.options import plain_options
from olq_torch.envs.catalog import BUILT_INS
from olq_torch.migrations.deep_options import renamed
from olq_torch.sweeps import sweep

STORED = DATA / "format-1"
DEFAULTS = json.loads((STORED / "defaults.json").read_text())
EXTENDED = json.loads((STORED / "extended-to-120.json").read_text())


def extend(name, tmp_path, steps=120):
    """The runs before and after, by label."""
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before = json.loads((folder / "summary.json").read_text())
    for run in before["runs"]:
        assert olq.load_agent(folder, run["label"]).steps == run["steps"]
    curves = (folder / "curves.csv").read_text().splitlines()
    after = sweep.resume(folder, steps, sweep.Workers())
    assert not after["failures"]
    assert len((folder / "curves.csv").read_text().splitlines()) > len(curves)
    for run in after["runs"]:
        assert olq.load_agent(folder, run["label"]).steps == steps
        assert "damaged" not in "".join(run["notes"])
    return ({run["label"]: run for run in summary["runs"]} for summary in (before, after))


def test_every_agent_is_reported_and_resumes(tmp_path, olq_cli):
    assert olq_cli("report", STORED / "every-agent", "--out", "report")[0] == 0
    before, after = extend("every-agent", tmp_path, 80)
    assert before.keys() == after.keys() == DEFAULTS["agents"].keys()
    for label, old in before.items():
        assert old["gap_regret"] <= after[label]["gap_regret"] + 1e-9 <= old["gap_regret"] + 20


@pytest.mark.parametrize("name", ["box", "image", "several"])
def test_a_deep_run_goes_on_from_where_it_was(tmp_path, name):
    before, after = extend(name, tmp_path)
    assert after["olq-deep"]["total_reward"] > before["olq-deep"]["total_reward"]
    assert "new episode" not in "".join(after["olq-deep"]["notes"])


def test_a_tabular_extension_gives_what_that_release_got(tmp_path):
    _, after = extend(name := "several-tabular", tmp_path)
    for label, expected in EXTENDED[name].items():
        assert {key: after[label][key] for key in expected} == pytest.approx(expected)
        assert "new episode" not in "".join(after[label]["notes"])


def test_steps_that_were_spent_on_missing_actions_still_count(tmp_path):
    before, after = extend("missing-actions", tmp_path)
    for label, run in after.items():
        assert run["gap_regret"] >= before[label]["gap_regret"] - 1e-6
        assert run["regret"] == pytest.approx(120 * 96 / 11 - run["total_reward"])


def test_regret_that_left_out_the_time_limit_is_corrected(tmp_path):
    _, after = extend("time-limit", tmp_path)
    best = 0.013717421  # FrozenLake's best return in seven steps
    for run in after.values():
        assert run["regret"] == pytest.approx(run["gap_regret"], abs=0.1)
        assert -1 < run["regret"] < 30 * best  # and that release had 6.6 or more
        assert "left the time limit out" in "".join(run["notes"])


@pytest.mark.parametrize("name", DEFAULTS["agents"])
def test_an_option_that_was_left_out_has_the_default_of_that_release(name):
    cls, then = agent_class(name), DEFAULTS["agents"][name]
    then = renamed(then, ()) if name == "olq-deep" else then
    now = plain_options(dict(cls.Options.parse(stored_options(name, {}), "agent")))
    tuned = DEFAULTS["tuned"].get(name, {})
    assert {key: now[key] for key in then if key not in tuned} == {
        key: x for key, x in then.items() if key not in tuned
    }
    assert {key: now.get(key) or cls.tuned[key] for key in tuned} == tuned


@pytest.mark.parametrize("name", DEFAULTS["environments"])
def test_so_has_an_environments(name):
    recipe, then = import_object(BUILT_INS[name]), DEFAULTS["environments"][name]
    now = dict(recipe.parse(recipe.former_defaults, name))
    assert {key: now[key] for key in then} == then


def test_a_new_run_stores_every_option_and_is_resumed_by_them(tmp_path):
    olq.run_experiment(
        {"env": "inventory", "agents": ["olq", "psrl"], "steps": 9, "seeds": 1}, tmp_path
    )
    stored = json.loads((tmp_path / "config.json").read_text())
    resolved = stored["resolved"]
    assert resolved["olq"]["agent"].keys() == {"name", *agent_class("olq").Options.model_fields}
    assert (resolved["psrl"]["agent"]["prior"], resolved["olq"]["env"]["size"]) == (1, 10)

    # As if the defaults had been other ones when the run began, and it had not got under way.
    resolved["olq"]["agent"]["horizon"], resolved["olq"]["env"]["size"] = 3, 4
    (tmp_path / "config.json").write_text(json.dumps(stored))
    shutil.rmtree(tmp_path / "runs")
    sweep.resume(tmp_path, None, sweep.Workers())
    assert olq.load_agent(tmp_path).q.shape == (3, 5, 6)
