"""The report, read back from its page, its tables and its figures."""

import csv
import html
import json
import re

import numpy as np
import pytest
from helpers import Recorder

import olq_torch as olq
from olq_torch.reports.diagnosis import stuck_notes
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.report import write_report
from olq_torch.sweeps import executors, sweep
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.summary import Group
from olq_torch.sweeps.worker import work

MACHINE = """state,action,next_state,probability,reward
good,run,worn,1,1
worn,limp,worn,1,0
worn,repair,good,1,0
"""


class Unlucky(Recorder):
    """Repairs the machine after its first step, except on seed 2."""

    def __init__(self, observation_space, action_space, seed):
        super().__init__(None, None)
        self.choice = [0, 1 if seed == 2 else 2]

    def act(self, observation, greedy=False):
        return self.choice[observation]

    def policy(self):
        return np.eye(3)[self.choice]


def start(out, **raw):
    objects = OwnObjects()
    config = build_config(objects.detach({"env": "inventory", "seeds": 2, "steps": 1000, **raw}))
    assert not sweep.start(config, out, sweep.Workers(), objects)["failures"]
    return out


def text_of(folder):
    page = re.sub(r"<style>.*?</style>", "", (folder / "report.html").read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def sizes(tmp_path_factory):
    agents, grid = ["olq", "uniform"], {"env.size": [4, 8]}
    return start(tmp_path_factory.mktemp("sizes"), agents=agents, grid=grid, steps=10**6)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    cells = {"name": "olq", "grid": {"horizon": [2, 4, 8], "forgetting": [0, 0.5, 1, 2, 4]}}
    return start(tmp_path_factory.mktemp("grid"), agents=[cells, "uniform"], seeds=1)


def test_it_names_the_gain_the_stuck_seed_and_its_wrong_action(tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_supervise", work)
    (tmp_path / "machine.csv").write_text(MACHINE)
    agents = [{"name": Unlucky, "label": "mine"}]
    out = start(tmp_path / "out", env=tmp_path / "machine.csv", agents=agents, seeds=4)
    digest, text = write_report([out], out), text_of(out)
    assert "stuck on 1 of 4 seeds" in digest.notes[0]
    for sentence in (
        "ρ* = 0.5 a step",
        "Seed 2 has 499.5, 100% of it from action limp in state worn.",
        "mine worn limp repair 100% in seed 2",
        "good run run worn repair ✗ limp in 1 of 4",
    ):
        assert sentence in text


@pytest.mark.parametrize(
    ("regret", "is_stuck"),
    [(lambda t: t**0.74, False), (lambda t: t**0.85, False), (lambda t: 20_000 + t, True)],
)
def test_only_a_straight_line_is_called_stuck(regret, is_stuck):
    rows = [{"step": t, "gap_regret": regret(t)} for t in range(1000, 100_001, 1000)]
    run = {"agent": "a", "seed": 0, "gap_regret": rows[-1]["gap_regret"]}
    notes = "".join(stuck_notes([Group("e", "a", [run], [rows])]))
    assert ("is stuck" in notes, "also reflects early learning" in notes) == (is_stuck, is_stuck)


def test_a_column_wide_figure_shows_all_its_text_and_has_room_for_its_lines(sizes, grid):
    size = 3.25, 2.4
    drawn = olq.report_figures(sizes, size=size) | olq.report_figures(grid, size=size)
    for name, figure in drawn.items():
        figure.draw_without_rendering()
        texts = [x for axes in figure.axes for x in (axes.xaxis.label, axes.yaxis.label)]
        for part in (*texts, *figure.texts, *figure.legends):
            corners = part.get_window_extent().get_points()
            assert ((corners >= 0) & (corners <= figure.bbox.max)).all(), (name, part)
        assert figure.legends[0].get_window_extent().height < figure.bbox.height / 5
        assert figure.axes[0].get_position().height > 0.4


def test_a_grid_gives_one_table_of_learners_by_the_swept_value(sizes, tmp_path):
    write_report([sizes], tmp_path, options=ReportOptions(size=(2, 2)))
    lines = (tmp_path / "tables" / "by-env.size.tex").read_text().splitlines()
    header, ours, uniform = (line.split(" & ") for line in lines if " & " in line)
    assert (header[:2], ours[0], uniform[0]) == (["Learner", "size = 4"], "olq", "uniform")
    first, second = json.loads((sizes / "summary.json").read_text())["runs"][:2]
    mean, margin = (float(x.replace(",", "")) for x in ours[1].split(r"$\pm$"))
    regrets = np.array([first["gap_regret"], second["gap_regret"]])
    assert mean == pytest.approx(regrets.mean(), rel=1e-3)
    assert margin == pytest.approx(12.706 * np.ptp(regrets) / 2, rel=0.05)


def test_a_large_model_gets_a_small_page(tmp_path):
    start(tmp_path, env={"name": "random", "size": 20_000}, seeds=1, steps=50_000)
    write_report([tmp_path], tmp_path)
    assert "in the 40 of 20,000 states" in text_of(tmp_path)
    assert (tmp_path / "breakdown.json").stat().st_size < 30_000


def test_runs_of_different_lengths_are_compared_at_one_that_every_table_states(tmp_path):
    long, short = start(tmp_path / "long", steps=1000), start(tmp_path / "short", steps=200)
    digest = write_report([long, short], tmp_path)
    rows = list(csv.DictReader((tmp_path / "tables" / "comparison.csv").read_text().splitlines()))
    assert {row["steps"] for row in rows} == {"200"}
    assert len({row["mean"] for row in rows if row["measure"] == "gap_regret"}) == 1
    assert "all are compared at T = 200" in digest.notes[0]
    captions = re.findall("<caption>(.*?)</caption>", (tmp_path / "report.html").read_text())
    assert len(captions) > 2
    assert all("T = 200" in caption for caption in captions)
    assert "T = 200" in (tmp_path / "tables" / "comparison.tex").read_text()


def test_two_problems_of_one_name_are_not_put_in_one_table(tmp_path):
    small = start(tmp_path / "small", env={"name": "inventory", "size": 3})
    usual = start(tmp_path / "usual", env={"name": "inventory", "size": 10})
    figures = olq.report_figures([small, usual, start(tmp_path / "default")])
    assert [len(legend(figure)) for figure in figures.values()] == [1, 2]


def test_uniform_play_does_not_flatten_the_others(sizes):
    linear, logarithmic = olq.report_figures(sizes)["inventory size=4"].axes
    ours, uniform = (line.get_ydata()[-1] for line in linear.lines)
    assert ours < linear.get_ylim()[1] < 2 * ours < uniform < logarithmic.get_ylim()[1]


def test_a_slope_is_fitted_against_a_size_only_and_baselines_are_shown(sizes, grid):
    assert "in size" in legend(olq.report_figures(sizes)["by-env.size"])[0]
    figure = olq.report_figures(grid)["by-agent.forgetting"]
    assert legend(figure) == ["olq horizon=2", "olq horizon=4", "olq horizon=8", "uniform"]
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [5, 5, 5, 2]  # 0 is there


def test_a_grid_of_fifteen_is_split_into_panels(grid):
    figure = olq.report_figures(grid)["inventory"]
    assert [axes.get_title() for axes in figure.axes] == [f"horizon = {h}" for h in (2, 4, 8)]
    assert [len(axes.lines) for axes in figure.axes] == [6, 6, 6]


def test_figures_can_be_had_plain_at_a_size_for_chosen_learners_and_a_measure(sizes):
    options = {"size": (3.3, 2.5), "titles": False, "slopes": False}
    for figure in olq.report_figures(
        sizes, learners=["uniform"], measure="regret", **options
    ).values():
        assert figure.get_size_inches().tolist() == [3.3, 2.5]
        assert (figure.get_suptitle(), legend(figure)) == ("", ["uniform"])
        assert figure.axes[0].get_ylabel().startswith("Regret")


def test_the_command_takes_the_same_options_and_gives_ratios(sizes, olq_cli, tmp_path):
    flags = "--baseline uniform --size 4x3 --no-titles --no-slopes --measure gap_regret --out r"
    code, output, _ = olq_cli("report", sizes, *flags.split())
    assert (code, "Gap regret as a ratio to uniform, at T = 1,000,000" in output) == (0, True)
    (row,) = csv.DictReader((tmp_path / "r" / "tables" / "ratios.csv").read_text().splitlines())
    total = dict.fromkeys([(label, size) for label in ("olq", "uniform") for size in (4, 8)], 0)
    for run in json.loads((sizes / "summary.json").read_text())["runs"]:
        total[run["label"], run["swept"]["env.size"]] += run["gap_regret"]
    product = total["olq", 4] * total["olq", 8] / total["uniform", 4] / total["uniform", 8]
    assert float(row["low"]) < float(row["ratio"]) == pytest.approx(product**0.5)
    assert (tmp_path / "r" / "figures" / "by-env.size.png").read_bytes()[16:20] == (600).to_bytes(4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--learner olqq", "Did you mean 'olq'"),
        ("--baseline psrl", "Unknown baseline"),
        ("--learner olq --baseline olq", "needs another learner"),
        ("--measure eval_return", "no eval_return"),
        ("--measure fun", "measure"),
        ("--size big", "as in 6x4"),
    ],
)
def test_a_bad_choice_is_named(sizes, olq_cli, flags, message):
    code, _, errors = olq_cli("report", sizes, "--out", "r", *flags.split())
    assert (code, message in errors) == (2, True)
