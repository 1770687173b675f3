"""Experiments with a rule in them: the gain over it, the switching curve, and `olq evaluate`."""

import csv
import html
import json
import random

import numpy as np
import pytest
from helpers import agent_for, logged
from systems import Hurried, Workshop, routine_first, urgent_first

import olq_torch as olq
from olq_torch.reports import curves, gains, switching
from olq_torch.reports.options import ReportOptions
from olq_torch.reports.report import write_report
from olq_torch.sweeps.summary import Group, read_results

LINES = "systems:TwoLines-v0"


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """Learners that are really rules, so that it is known which is better."""
    agents = [
        {"name": "systems:Fixed", "rule": "urgent_first", "label": "good"},
        {"name": "systems:Fixed", "rule": "serve", "label": "idle"},
        {"name": "rule", "policy": "systems:routine_first"},
    ]
    config = {"env": LINES, "objective": "per-step", "agents": agents, "steps": 300}
    folder = tmp_path_factory.mktemp("clinic")
    summary = olq.run_experiment(config | {"seeds": 1, "eval_steps": 8000}, folder)
    assert not summary["failures"]
    return folder


def test_the_gain_is_given_in_words_in_a_table_and_in_a_figure(clinic, tmp_path):
    digest = write_report([clinic], tmp_path)
    good, idle = digest.verdicts
    assert good.startswith("good beats the rule by") and "95% interval" in good
    assert "no sure gain" in idle and "still drifting" in idle
    assert digest.tables[0].title.startswith("Greedy reward per step")
    assert [row[3].split()[1] for row in digest.tables[0].rows] == ["to", "drifting", "to"]
    with (tmp_path / "tables" / "gains.csv").open(encoding="utf-8-sig") as stream:
        row, withheld = csv.DictReader(stream)
    own, _, rule = (group.runs[0] for group in read_results(clinic)[0])
    assert float(row["gain"]) == pytest.approx(own["eval_gain"] - rule["eval_gain"])
    assert 0 < float(row["low"]) < float(row["gain"]) < float(row["high"]) and not withheld["low"]
    assert html.escape(good) in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "TwoLines-v0-gain.pdf").exists()


def test_with_durations_all_is_per_unit_of_time_and_says_so(tmp_path):
    agents = [{"name": "rule", "policy": "systems:serve"}, {"name": Hurried, "label": "quick"}]
    config = {"env": {"name": Workshop}, "agents": agents, "steps": 3000, "seeds": 1}
    olq.run_experiment(config | {"duration": "hours", "objective": "per-step"}, tmp_path)
    digest = write_report([tmp_path], tmp_path)
    # A step, the learner costs 1 and the rule 2. An hour, it costs 2 and the rule 1.
    (gain,) = gains.gains(read_results(tmp_path)[0])
    assert -1.3 < gain.overall.low < -1 < gain.overall.high < -0.8
    assert (
        "quick trails the rule" in digest.verdicts[0] and "per unit of time" in digest.verdicts[0]
    )
    for name in ("report.html", "tables/comparison.tex"):
        text = (tmp_path / name).read_text()
        assert "reward per unit of time" in text and "per step" not in text
    curve, gain_figure = (x.axes[-1] for x in olq.report_figures(tmp_path).values())
    assert "unit of time" in curve.get_ylabel() and "unit of time" in gain_figure.get_xlabel()
    assert [line.get_ydata()[-1] for line in curve.lines] == pytest.approx([-1, -2], rel=0.2)
    shown = {tag: x[-1][1] for tag, x in logged(tmp_path / "runs" / "quick" / "mean").items()}
    expected = {"reward_per_unit_of_time/average": -2, "reward_per_unit_of_time/greedy": -2}
    assert shown == pytest.approx(expected | {"gain_per_unit_of_time/over_rule": -1}, rel=0.2)


def test_with_several_seeds_the_interval_is_over_seeds():
    def group(agent, scores):
        run = {"agent": agent, "objective": "per-step", "regret": 0}
        runs = [run | {"seed": seed, "eval_gain": x} for seed, x in enumerate(scores)]
        return Group("e", agent, runs, [])

    (gain,) = gains.gains([group("a", [-7, -8, -9]), group("rule", [-10, -10, -10])])
    assert (gain.overall.low, gain.overall.high) == pytest.approx((-0.484, 4.484), abs=1e-3)
    assert "cannot be told apart" in gains.verdict(gain) and "ahead on 3" in gains.verdict(gain)


def test_the_picture_shows_each_policy_where_it_goes(clinic):
    figure = olq.report_figures(clinic, learners=["good", "rule"])["TwoLines-v0-policy"]
    assert [axes.get_title() for axes in figure.axes] == ["good", "rule"]
    for axes, rule in zip(figure.axes, (urgent_first, routine_first), strict=True):
        image = axes.images[0].get_array()
        visited = np.argwhere(image[..., 3] > 0)
        assert 10 < len(visited) < 0.8 * image[..., 3].size
        for y, x in visited:  # action 1 is red, and action 0 blue
            assert (image[y, x, 0] > image[y, x, 2]) == rule([x, y])


def test_the_two_numbers_that_matter_are_found():
    numbers = np.random.default_rng(11).normal(size=(2000, 5))
    actions = (numbers[:, 1] > numbers[:, 4]).astype(int)
    assert switching.best_columns([switching.Sample("", numbers, actions, np.ones(2000))]) == (1, 4)


@pytest.mark.parametrize("noise", [0, 3])
def test_curves_are_smoothed_as_far_as_they_need(noise):
    steps = np.arange(1, 201)
    rewards = steps / 50 + noise * np.random.default_rng(11).normal(size=200)
    rows = [{"step": t, "total_reward": x} for t, x in zip(steps, rewards.cumsum(), strict=True)]
    group = Group("e", "l", [{"objective": "per-step", "steps": 200, "seed": 0}], [rows])
    axes = curves.curves_figure([group], {"l": {"color": "k"}}, ReportOptions()).axes[0]
    late = axes.lines[0].get_ydata()[20:]
    assert ("smoothed" in axes.get_xlabel()) == bool(noise)
    assert np.abs(np.diff(late)).mean() < 0.2 and late[-1] > late[0] + 1


def test_with_a_model_a_rule_is_scored_exactly(olq_cli, tmp_path):
    arguments = "--env", "inventory", "--rule", "systems:serve", "--steps", 2000, "--seeds", 1
    code, out, _ = olq_cli("run", *arguments, "--out", "exact")
    _, rule = read_results(tmp_path / "exact")[0]
    model = olq.make_env("inventory").model
    assert rule.runs[0]["eval_gain"] == olq.mdp.policy_gain(model, [0] * model.states)
    assert code == 0 and "olq beats the rule by" in out and "(exactly)" in out
    assert olq.load_agent(tmp_path / "exact", "rule", policy="systems:serve").act(3) == 0


def test_a_rule_that_draws_at_random_is_played_even_with_a_model():
    env, rng = olq.make_env("inventory"), random.Random(11)
    result = olq.run(env, agent_for(env, "rule", policy=lambda s: rng.randrange(2)), 10)
    chances = np.zeros(env.model.R.shape)
    chances[:, :2] = 0.5
    assert result.eval_low < olq.mdp.policy_gain(env.model, chances) < result.eval_high


def test_olq_evaluate_scores_a_folder(clinic, olq_cli):
    common = "evaluate", clinic, "--steps", "5e3"
    code, out, _ = olq_cli(*common, "--against", "systems:urgent_first", "--json")
    good, idle, rule = json.loads(out)["scores"]
    assert (code, good["label"], good["difference"]["high"]) == (0, "good", 0)
    assert (idle["has_settled"], idle["low"]) == (False, None) and rule["difference"]["high"] < 0
    out = olq_cli(*common, "--against", "rule", "--learner", "good", "--seeds", 1)[1]
    assert "good, seed 0 beats rule by" in out and "idle" not in out


def test_olq_evaluate_scores_a_function_or_a_file(olq_cli):
    usual, env = "olq_torch.envs.built_in.criss_cross:usual_rule", olq.make_env("criss-cross")
    arguments = "evaluate", "agent.pt", "--env", "criss-cross", "--steps", 500, "--against", usual
    olq.save_agent(agent_for(env, "rule", policy=usual), "agent.pt")
    assert "scores exactly what" in olq_cli(*arguments)[1]
    olq.save_agent(agent_for(env, "rule", policy=urgent_first), "agent.pt")
    assert "again" in olq_cli(*arguments)[2]
    out = olq_cli("evaluate", "systems:serve", "--env", "CartPole-v1", "--steps", 500)[1]
    assert "Return per episode on CartPole-v1" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate nowhere", "no folder and no file"),
        ("evaluate systems:serve", "--env"),
        ("evaluate FOLDER --learner god", "Did you mean 'good'"),
        ("evaluate FOLDER --seeds 4,5", "Unknown seed"),
        ("evaluate FOLDER --against systems:nothing", "Unknown name"),
        ("run --env inventory --rule serve", "module:Name"),
        ("run --env inventory --agent rule", "needs a function"),
        ("run --env inventory --objective average", "per-step"),
    ],
)
def test_mistakes(clinic, olq_cli, arguments, message):
    code, _, errors = olq_cli(*(clinic if x == "FOLDER" else x for x in arguments.split()))
    assert code == 2 and message in errors


def test_the_command_hints_at_per_step_early_and_at_the_end(olq_cli):
    arguments = "run", "--env", LINES, "--agent", "systems:Fixed", "--steps", 300, "--seeds", 1
    _, out, errors = olq_cli(*arguments, "--objective", "per-episode", "--set", "eval_steps=50")
    assert "Warning: No episode has ended so far" in errors and "--objective per-step" in out
    _, out, errors = olq_cli(*arguments, "--set", "eval_steps=50")
    assert "Warning" not in errors and "Greedy reward per step" in out
