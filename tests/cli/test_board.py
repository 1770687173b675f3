"""`olq board`, with a real TensorBoard on 127.0.0.1."""

import html
import json
import os
import re
import subprocess
import sys
import urllib.request
from urllib.parse import urlencode

import pytest
from helpers import CHILD_ENV, wait_for

from olq_torch.cli.watching import MOST_RUNS, choose_runs
from olq_torch.runner.board import Board
from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.means import Means
from olq_torch.sweeps.plan import plan

COLUMN = "![c](c.png) *gone* <b>__x__</b> &amp; `y`"
TABLE = f"""state,action,next_state,probability,reward,{COLUMN}
a,stay,a,1,1,x
a,move,b,1,0,x
b,stay,b,1,2,x
"""


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """A finished experiment of 66 runs, and a function that asks its TensorBoard for data."""
    out = tmp_path_factory.mktemp("board") / "a, b"
    (table := out.with_name("table.csv")).write_text(TABLE)
    raw = {"env": str(table), "steps": 5, "seeds": 10, "grid": {"agent.horizon": [*range(1, 7)]}}
    sweep.start(build_config(raw), out, sweep.Workers())

    command = [sys.executable, "-m", "olq_torch", "board", out, "--port", "0"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, **streams, text=True, env=CHILD_ENV) as server:
        try:
            line = next(line for line in server.stdout if line.startswith("Open "))
            address = re.match(r"Open (http://127\.0\.0\.1:\d+/)\?.*runFilter=/mean", line)[1]

            def ask(route, **query):
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                try:
                    with direct.open(f"{address}data/{route}?{urlencode(query)}") as answer:
                        return json.load(answer)
                except urllib.error.HTTPError:  # it has not read that far yet
                    return []

            wait_for(lambda: len(ask("runs")) == 36)
            yield out, ask
        finally:
            server.kill()
        assert "out of order" not in server.stdout.read()


def test_it_serves_every_mean_and_few_enough_runs_to_start_selected(board):
    out, ask = board
    assert len(choose_runs(out, "horizon=3")[0]) == 11
    assert sum("/mean" in run for run in ask("runs")) == 6 < len(ask("runs")) <= MOST_RUNS


def test_a_name_in_a_note_is_shown_as_typed(board):
    _, ask = board
    seed = next(run for run in ask("runs") if "/seed" in run)
    wait_for(lambda: ask("plugin/text/text", run=seed, tag="notes"))
    shown = ask("plugin/text/text", run=seed, tag="notes")[0]["text"]
    assert set(re.findall(r"</?(\w+)", shown)) == {"p"}
    assert COLUMN in html.unescape(shown)


def test_means_and_seeds_are_followed_when_their_files_are_replaced(board):
    out, ask = board
    runs = [next(run for run in ask("runs") if kind in run) for kind in ("/mean", "/seed")]

    def steps(run):
        return [step for _, step, _ in ask("plugin/scalars/scalars", run=run, tag="regret/gap")]

    wait_for(lambda: all(steps(run)[-1:] == [5] for run in runs))
    sweep.resume(out, 9, sweep.Workers())
    wait_for(lambda: all(steps(run)[-1:] == [9] for run in runs), seconds=30)
    assert all(steps(run) == sorted(set(steps(run))) for run in runs)


def test_a_mean_is_followed_as_one_seed_after_another_comes_in(board):
    out, ask = board
    folder = Folder.open(out)
    cell = plan(folder.config)[-1]
    run = next(run for run in ask("runs") if run.startswith(f"{cell.path}/mean"))

    def means():
        return [x for _, _, x in ask("plugin/scalars/scalars", run=run, tag="regret/gap")]

    wait_for(means)
    for seed in folder.config.seeds:
        with Board(folder.run_path(cell, seed), replace=True) as events:
            events.add({"step": step, "gap_regret": step * seed} for step in (1, 2))
        Means(folder, [cell]).write_all()
    wait_for(lambda: means() == [4.5, 9], seconds=30)


def test_replaced_files_do_not_pile_up(tmp_path):
    for _ in range(4):
        for old in tmp_path.iterdir():
            os.utime(old, (0, 0))
        with Board(tmp_path, replace=True):
            pass
    assert [path.stat().st_size > 0 for path in sorted(tmp_path.iterdir())] == [False, True]
