"""No command destroys what it did not write, or results that nothing has replaced yet."""

import json
from pathlib import Path

import pytest
import torch
from helpers import DATA, Recorder, outcome, small_agent

import olq_torch as olq
from olq_torch.sweeps import executors
from olq_torch.sweeps.worker import work

STORED = DATA / "format-2" / "stock"
SHORT = "--steps", 50, "--seeds", 1


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((("certify", "helpers:Bandit-v0"), x) for x in ("agent.pt", "policy.csv", "report.html")),
        (("certify", "inventory"), "figures/certificate-1-bounds.png"),
        (("run", "--env", "inventory"), ".lock"),
        (("run", "--env", DATA / "no_contraction.json"), "inputs/0-no_contraction.json"),
    ],
)
def test_a_folder_with_a_file_in_the_way_is_refused(olq_cli, command, name):
    put(f"out/{name}")
    code, _, errors = olq_cli(*command, *SHORT, "--out", "out")
    assert code == 2 and name.partition("/")[0] in errors
    assert Path("out", name).read_text() == "mine"


def test_a_run_spares_hidden_files(olq_cli):
    put("out/.live/notes.txt")
    assert olq_cli("run", "--env", "inventory", *SHORT, "--out", "out")[0] == 0
    assert contents("out/.live") == {Path("out/.live/notes.txt"): b"mine"}


@pytest.mark.parametrize("name", ["summary.json", "certificate.json", "report.html"])
def test_a_report_is_not_written_over_other_things(olq_cli, name):
    put(f"out/{name}")
    put("out/tables/gains.csv")
    before = contents("out")
    assert olq_cli("report", STORED, "--learner", "olq", "--out", "out")[0] == 2
    assert contents("out") == before


def test_a_report_replaces_only_its_own_unedited_files(olq_cli):
    command = "report", STORED, "--learner", "olq", "--out", "out"
    put("out/tables/gains.csv")
    assert olq_cli(*command)[0] == olq_cli(*command, "--no-titles")[0] == 0
    assert Path("out/tables/gains.csv").read_text() == "mine"
    Path("out/.report.json").unlink()  # as in a report of an earlier release
    assert olq_cli(*command)[0] == 0
    put("out/tables/comparison.tex")
    before = contents("out")
    code, _, errors = olq_cli(*command)
    assert (code, contents("out")) == (2, before) and "comparison.tex" in errors


def test_save_agent_replaces_only_a_saved_agent(tmp_path):
    path = tmp_path / "agent.pt"
    olq.save_agent(small_agent("olq"), path)
    olq.save_agent(small_agent("olq", states=4), path)
    assert olq.load_agent(path).states == 4
    for write in (lambda: path.write_text("mine"), lambda: torch.save({"w": torch.ones(1)}, path)):
        write()
        before = contents(tmp_path)
        with pytest.raises(olq.InputError, match="not a saved agent"):
            olq.save_agent(small_agent("olq"), path)
        assert contents(tmp_path) == before


class Fragile(Recorder):
    """Counts its steps. With the seeds in `failing`, it raises at step 400."""

    failing = ()

    def __init__(self, observation_space, action_space, seed=0):
        self.seed, self.steps = seed, 0

    def update(self, *transition):
        self.steps += 1
        if self.steps == 400 and self.seed in self.failing:
            raise RuntimeError("worn out")

    def state_dict(self):
        return {"steps": self.steps}

    def load_state_dict(self, state):
        self.steps = state["steps"]


def test_finished_results_stay_until_new_ones_replace_them(tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_supervise", work)
    monkeypatch.setattr("olq_torch.sweeps.checkpoints.TIME_SHARE", 1e9)
    config = {"env": "inventory", "agents": [{"name": Fragile, "label": "a"}], "seeds": 2}
    config |= {"checkpoint_seconds": 0, "log_every": 30, "eval_steps": 10}

    def run_to(steps, failing):
        monkeypatch.setattr(Fragile, "failing", failing)
        summary = olq.run_experiment(config | {"steps": steps}, tmp_path, resume=True)
        return [run["steps"] for run in summary["runs"]], summary["failures"]

    run_to(300, ())
    before, result = outcome(tmp_path), tmp_path / "runs" / "a" / "seed-0" / "result.json"
    scores = json.loads(result.read_text())
    _, failures = run_to(600, (0, 1))
    assert outcome(tmp_path) == before and scores.items() <= json.loads(result.read_text()).items()
    assert "worn out" in failures[0]["error"] and "300 steps are kept" in failures[0]["error"]
    assert olq.load_agent(tmp_path, name=Fragile).steps == 300

    assert run_to(600, (0,))[0] == [300, 600]
    rows = (tmp_path / "tables" / "comparison.csv").read_text().splitlines()[1:]
    assert rows and all(",600," in row and ",300," not in row for row in rows)  # never mixed
    assert run_to(600, ()) == ([600, 600], [])
    assert len(list(result.parent.glob("checkpoint-*"))) == 2
