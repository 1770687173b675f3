"""Looking at a folder or loading an agent imports nothing that it names. Playing says what."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import CHILD_ENV, DATA, small_agent

import olq_torch as olq
from olq_torch.cli import watching
from olq_torch.core.imports import built_in_part
from olq_torch.sweeps import executors
from olq_torch.sweeps.worker import work

MODULE = """
import gymnasium
from helpers import Bandit, Recorder
from olq_torch.agents.rewards import AgentOptions

class Agent(Recorder):
    Options = AgentOptions  # so it does not take the grid's option

def rule(observation):
    return 0

gymnasium.register("Theirs-v0", Bandit)
"""
CONFIG = {
    "env": "theirs:Theirs-v0",
    "agents": ["olq", "theirs:Agent", {"name": "rule", "policy": "theirs:rule"}],
    "grid": {"agent.horizon": [2, 3]},
    **{"steps": 20, "seeds": 1, "eval_episodes": 1},
}
PLAYING = [("resume", "--steps", 30), ("evaluate", "--steps", 20)]


def forget_the_module():
    sys.modules.pop("theirs", None)
    sys.modules["gymnasium"].registry.pop("Theirs-v0", None)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    (home / "theirs.py").write_text(MODULE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(home)
        patch.setattr(executors, "_supervise", work)
        assert not olq.run_experiment(CONFIG, home / "sent")["failures"]
    forget_the_module()
    return home / "sent"


@pytest.fixture
def sent(made, olq_cli, tmp_path, monkeypatch):
    """Someone's folder, with their module inside it."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(executors, "_supervise", work)
    folder = shutil.copytree(made, tmp_path / "sent")
    (folder / "theirs.py").write_text(MODULE)
    yield folder
    forget_the_module()


def test_looking_imports_nothing(sent, olq_cli, monkeypatch):
    monkeypatch.chdir(sent)
    runs, _ = watching.choose_runs(Path(), None)
    assert len(runs) == 8 and all((sent / "runs" / run).exists() for run in runs)
    assert olq_cli("report", ".", DATA / "format-2" / "stock", "--out", "../both")[0] == 0
    assert olq_cli("resume", ".")[0] == 0  # nothing is left to play
    assert olq.load_agent(".").steps == 20
    for label, option in (("theirs:Agent", "name"), ("rule", "policy")):
        with pytest.raises(olq.InputError, match=f"{option}=…"):
            olq.load_agent(".", label)
    assert olq.load_agent(".", "rule", policy=lambda _: 1).act(0) == 1
    with pytest.raises(olq.InputError, match="Import its module first"):
        olq.load_agent(".", "theirs:Agent", name=sys.modules["helpers"].Recorder)
    assert "theirs" not in sys.modules and str(sent) not in sys.path


@pytest.mark.parametrize("command", PLAYING)
@pytest.mark.parametrize("way", ["working directory", "path", "package"])
def test_playing_imports_nothing_from_inside(sent, olq_cli, monkeypatch, command, way):
    config = sent / "config.json"
    if way == "package":
        config.write_text(config.read_text().replace("theirs:", "sent.theirs:"))
    else:
        (monkeypatch.syspath_prepend if way == "path" else monkeypatch.chdir)(sent)
    before = config.read_text()
    code, _, errors = olq_cli(command[0], sent, *command[1:])
    assert (code, "lies inside it" in errors, config.read_text()) == (2, True, before)
    assert not {"theirs", "sent"} & sys.modules.keys()


@pytest.mark.parametrize("command", PLAYING)
def test_playing_says_what_it_imports(sent, olq_cli, command):
    module = (sent / "theirs.py").rename(sent.parent / "theirs.py")
    code, _, errors = olq_cli(command[0], sent, *command[1:])
    assert code == 0, errors
    for name in ("Theirs-v0", "Agent", "rule"):
        assert errors.count(f"Importing theirs:{name} from {module}") == 1


def test_evaluate_imports_only_what_it_plays(sent, olq_cli, monkeypatch):
    monkeypatch.chdir(sent)
    how = "--env", "helpers:Bandit-v0", "--learner", "olq", "--steps", 20
    assert olq_cli("evaluate", ".", *how)[0] == 0 and "theirs" not in sys.modules


def test_the_standard_library_is_never_played(sent, olq_cli):
    config = sent / "config.json"
    config.write_text(config.read_text().replace("theirs:rule", "builtins:print"))
    how = "--env", "helpers:Bandit-v0", "--learner", "rule"
    assert "standard library" in olq_cli("evaluate", sent, *how)[2]


def test_a_workers_process_does_not_import_from_the_folder_either(sent, tmp_path):
    folder, script = sent, tmp_path / "olq.py"
    (sent / "theirs.py").rename(tmp_path / "theirs.py")
    script.write_text("from olq_torch.cli import main\nmain()")
    for name in ("torch", "multiprocessing", "triton"):
        (folder / f"{name}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    command = [sys.executable, script, "resume", ".", "--steps", "21"]
    done = subprocess.run(command, cwd=folder, env=CHILD_ENV, capture_output=True, text=True)
    assert (done.returncode, (tmp_path / "ran").exists()) == (0, False), done.stderr


@pytest.mark.parametrize("name", ["builtins:print", "torch:save", "olq_torch.cli:main"])
@pytest.mark.parametrize("place", ["options", "state"])
def test_a_file_may_not_name_a_function(tmp_path, capsys, name, place):
    path = tmp_path / "agent.pt"
    olq.save_agent(small_agent("olq-deep"), path)
    content = torch.load(path, weights_only=True)
    state = content["state"]
    del content["options"]["encoder"]
    holder = content["options"] if place == "options" else state.get("defaults") or state["options"]
    holder["encoder"] = name
    torch.save(content, path)
    with pytest.raises(olq.InputError, match=f"encoder was {name}"):
        olq.load_agent(path)
    assert capsys.readouterr().out == ""


def test_resolved_options_are_checked_as_well_as_the_config(tmp_path):
    folder = shutil.copytree(DATA / "format-2" / "stock", tmp_path / "sent")
    stored = json.loads((folder / "config.json").read_text())
    stored["resolved"]["dqn"]["agent"]["torso"] = "builtins:print"
    (folder / "config.json").write_text(json.dumps(stored))
    with pytest.raises(olq.InputError, match="torso=…"):
        olq.load_agent(folder, "dqn")


def test_a_copy_of_an_mdp_file_cannot_stand_for_a_module(tmp_path):
    config = shutil.copytree(DATA / "format-1" / "missing-actions", tmp_path / "x") / "config.json"
    config.write_text(config.read_text().replace("inputs/0-machine.csv", "theirs:Theirs-v0"))
    with pytest.raises(olq.InputError, match="no MDP file"):
        olq.load_agent(config.parent)


def test_built_in_parts_go_by_their_public_names():
    assert built_in_part("olq_torch.deep.since.moved:Encoder") is olq.deep.Encoder
    assert built_in_part("torch.optim.adam:Adam") is torch.optim.Adam
    assert built_in_part("olq_torch.envs.built_in.reentrant:usual_rule").__name__ == "usual_rule"
    for name in ("olq_torch.deep:__loader__", "torch.optim:lr_scheduler", "torch.hub:load"):
        assert built_in_part(name) is None
    assert olq.load_agent(DATA / "format-2" / "own-parts.pt").steps > 0
