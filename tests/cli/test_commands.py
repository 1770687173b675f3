import csv
import io
import json
import subprocess
import sys

import pytest
from helpers import DATA, SUITE, TAXI, logged

SHORT = ("--steps", "2e3", "--seeds", "2")


@pytest.mark.draws
def test_a_run_leaves_a_complete_folder_and_never_overwrites_one(olq_cli, tmp_path):
    command = (
        "run",
        "--env",
        SUITE / "inventory.json",
        "--agent",
        "olq",
        "--agent",
        "olq-paper",
        *SHORT,
        "--out",
        "a",
    )
    code, output, _ = olq_cli(*command)
    folder = tmp_path / "a"
    summary = json.loads((folder / "summary.json").read_text())
    assert (code, summary["format"], len(summary["runs"])) == (0, 1, 4)
    assert {
        "agent",
        "seed",
        "steps",
        "total_reward",
        "steps_per_second",
        "regret",
        "gap_regret",
    } <= summary["runs"][0].keys()
    assert all(run["compiled"] for run in summary["runs"])
    assert all(
        text in output for text in ("Gap regret on inventory", "close to uniform", "a/report.html")
    )
    assert "torch" in json.loads((folder / "config.json").read_text())["versions"]
    assert (folder / "figures" / "inventory.pdf").read_bytes().startswith(b"%PDF")
    assert "data:image/png" in (folder / "report.html").read_text()
    assert r"\toprule" in (folder / "tables" / "comparison.tex").read_text()
    mean = (summary["runs"][0]["regret"] + summary["runs"][1]["regret"]) / 2
    assert logged(folder / "runs" / "olq" / "mean")["regret/total"][-1] == (
        2000,
        pytest.approx(mean),
    )

    code, _, errors = olq_cli(*command)
    assert (code, json.loads((folder / "summary.json").read_text())) == (2, summary)
    assert "already holds results" in errors


def test_one_report_compares_two_folders(olq_cli, tmp_path):
    for name in "ab":
        olq_cli("run", "--env", "attempts", *SHORT, "--out", name)
    code, output, _ = olq_cli("report", "a", "b", "--out", "both")
    assert (
        code,
        "olq (a)" in output,
        "olq (b)" in (tmp_path / "both" / "report.html").read_text(),
    ) == (0, True, True)


def test_when_one_seed_raises_the_others_are_kept_and_it_is_named(olq_cli, tmp_path):
    flags = (
        "--agent",
        "helpers:Recorder",
        "--set",
        "agent.fail_on=1",
        "--steps",
        100,
        "--seeds",
        3,
    )
    code, _, errors = olq_cli("run", "--env", "inventory", *flags, "--out", "a")
    assert code == 1
    assert [
        run["seed"] for run in json.loads((tmp_path / "a" / "summary.json").read_text())["runs"]
    ] == [0, 2]
    for text in (errors, (tmp_path / "a" / "report.html").read_text()):
        assert "seed 1: RuntimeError: out of luck" in text


def test_awkward_labels_and_names_stay_text(olq_cli, tmp_path):
    labels = ["<b>", "=1+1", "$x^$", "../a", "[/red]", "_a", "A"]
    (tmp_path / "m.csv").write_text(
        "state,action,next_state,probability,reward\n=1+1,[/b],<b>,1,1\n<b>,$x,=1+1,1,0\n"
    )
    agents = "".join(f'[[agents]]\nname = "olq"\nlabel = "{label}"\n' for label in labels)
    (tmp_path / "c.toml").write_text(f'env = "m.csv"\nsteps = 50\nseeds = 1\n{agents}')
    code, output, _ = olq_cli("run", "c.toml", "--out", "a")
    page = (tmp_path / "a" / "report.html").read_text()
    assert (code, "<b>" in page, "&lt;b&gt;" in page) == (0, False, True)
    assert all(label in output for label in labels)
    assert len(list((tmp_path / "a" / "runs").glob("*/seed-0"))) == len(labels)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c.toml", "m.csv"]
    assert "'=1+1" in (tmp_path / "a" / "tables" / "comparison.csv").read_text()
    assert r"\$x\textasciicircum{}\$" in (tmp_path / "a" / "tables" / "comparison.tex").read_text()

    assert "[/b]" in olq_cli("inspect", "m.csv", "--policy", "best.csv")[1]
    for path in (tmp_path / "best.csv", tmp_path / "a" / "runs" / "b" / "seed-0" / "policy.csv"):
        assert [row[:3] for row in csv.reader(path.read_text().splitlines())][1:] == [
            ["'=1+1", "[/b]", "1.0"],
            ["<b>", "$x", "1.0"],
        ]


def test_inspect(olq_cli):
    facts = json.loads(olq_cli("inspect", SUITE / "inventory.json", "--json")[1])
    keys = ("states", "actions", "gain", "span", "frequent_state", "horizon", "p")
    assert [facts[key] for key in keys] == pytest.approx(
        [11, 6, 0.516952161, 1.750228678, 0, 2, 0.115967895]
    )
    assert json.loads(olq_cli("inspect", "attempts", "--horizon", 9, "--json")[1])["horizon"] == 9
    assert "Found no state" in olq_cli("inspect", "access-control")[1]


def test_certify_exits_with_1_only_when_strict(olq_cli):
    command = ("certify", DATA / "no_contraction.json", "--horizon", 2, "--steps", 500)
    code, output, _ = olq_cli(*command, "--json")
    assert (code, json.loads(output)["claims"]["contraction"]["verdict"]) == (0, "violated")
    code, output, _ = olq_cli(*command, "--strict", "--set", "agent.epochs=printed")
    assert (code, "violated" in output) == (1, True)


def test_list(olq_cli):
    assert all(name in olq_cli("list")[1] for name in ("olq-deep", "lost-sales", "demo"))
    assert "number of heads" in olq_cli("list", "olq")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run", "Name a config"),
        ("run nothing.toml", "Unknown config"),
        ("run --env inventory --set agent.horizen=3", "'horizon'"),
        ("run --env inventory --set agent.horizon=0", "horizon = 0"),
        ("run --env inventory --set horizon", "KEY=VALUE"),
        ("run --env inventory --set objective=per-episode", "no episodes"),
        ("run --env inventory --steps lots", "steps = 'lots'"),
        ("run --env inventory --seeds -1", "seeds"),
        ("run --env inventory --jobs 0", "--jobs"),
        ("run --env inventory --agent olq --agent ucb-hoeffding", "episodic MDP"),
        ("run --env episodic --agent ucb-hoeffding --set envs=2", "envs = 1"),
        ("run --env CartPole-v1", "olq-deep"),
        ("run --env Pendulum-v1 --agent olq", "olq-deep"),
        ("run --env Taxi-v2", TAXI),
        ("resume nowhere", "not a run folder"),
        ("report nowhere", "not a run folder"),
        ("inspect Blackjack-v1", "no model"),
        ("inspect inventory --horizon 0", "horizon"),
        ("certify CartPole-v1", "exact model"),
        ("certify inventory --set agent.reset=warm", "reset"),
        ("list olqq", "'olq'"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_2_before_any_work(
    olq_cli, tmp_path, command, message
):
    code, output, errors = olq_cli(*command.split())
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "olq_torch", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "certify" in done.stdout
    assert not imported & {"torch", "numba", "scipy", "matplotlib", "pydantic"}


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_in_a_legacy_code_page_is_escaped(olq_cli, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    for command in (
        "inspect inventory",
        "list olq-paper",
        "run --env attempts --steps 99 --seeds 1",
    ):
        assert olq_cli(*command.split())[0] == 0
    assert r"Optimal gain \u03c1*" in stream.buffer.getvalue().decode(encoding)
