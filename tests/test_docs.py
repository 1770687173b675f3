"""The examples in the README and the docs run, and so does every shipped config."""

import re
import shlex

import pytest
from helpers import ROOT, logged

from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config, read_config, shipped_configs
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.plan import plan

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(python|sh|csv|toml) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def checkout_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text()) and p != TUTORIAL],
    ids=lambda p: p.name,
)
def test_examples(page, olq_cli, tmp_path):
    run_examples(page.read_text(), page.name, olq_cli, tmp_path)


def test_the_tutorial(olq_cli, tmp_path, monkeypatch):
    """Every command, on fewer steps and seeds."""
    monkeypatch.syspath_prepend(tmp_path)
    text = re.sub(r"(steps[ =])[\d_]+", r"\g<1>800", TUTORIAL.read_text())
    run_examples(re.sub(r"--seeds \d+", "--seeds 1", text), TUTORIAL.name, olq_cli, tmp_path)
    folder = tmp_path / "runs" / "clinic"
    report = (folder / "report.html").read_text()
    assert "Gain over the rule on Clinic-v0" in report and "Greedy actions on Clinic-v0" in report
    tags = set(re.findall(r"`((?:gain|reward|signals)/\w+)`", text))
    assert tags and tags <= logged(folder / "runs" / "olq-deep" / "mean").keys()


def run_examples(markdown, name, olq_cli, tmp_path):
    for language, file_name, text in BLOCK.findall(markdown):
        if file_name:
            (tmp_path / file_name).write_text(text)
        elif language == "python":
            exec(compile(text, name, "exec"), {})
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                code, _, errors = olq_cli(*arguments)
                assert (program, code) == ("olq", 0), errors


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], (
                    page.name,
                    anchor,
                )


def test_the_reference_matches_the_code():
    from docs.make_reference import PAGE, render

    assert PAGE.read_text() == render(), "Run: python -m docs.make_reference"


def test_the_own_network_example(tmp_path):
    from deep.own_network import main

    assert main(300, tmp_path) >= 8


@pytest.mark.parametrize("name", shipped_configs())
def test_each_shipped_config_runs_briefly(name, tmp_path):
    brief = {"steps": 100, "seeds": 1, "eval_episodes": 1, "eval_steps": 100}
    brief |= {"final_eval_steps": 100, "log_every": 50}
    if name == "lost-sales-4":
        brief["env.lead_time"] = 2  # the full model takes seconds to build, and has its own test
    summary = sweep.start(
        build_config(read_config(name), settings=brief), tmp_path, sweep.Workers()
    )
    assert not summary["failures"]
    assert len(summary["runs"]) == len(plan(Folder.open(tmp_path).config))
