"""What a run shows in TensorBoard, read back from the event files."""

import io
import itertools
import time

import numpy as np
import pytest
from helpers import Bandit, Recorder, agent_for, logged, notes_of
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import olq_torch as olq
from olq_torch.runner import logbook, pictures
from olq_torch.runner.board import Board
from olq_torch.runner.points import even_stride, next_log_step
from olq_torch.sweeps import means, sweep
from olq_torch.sweeps.config import build_config


def events(folder):
    return EventAccumulator(str(folder), {"histograms": 0, "images": 0, "tensors": 0}).Reload()


def wall_times(folder):
    return {event.step: event.wall_time for event in events(folder).Scalars("regret/gap")}


def hparams_row(folder):
    content = events(folder).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    return metadata.parse_session_start_info_plugin_data(content)


def colours(event):
    image = Image.open(io.BytesIO(event.encoded_image_string)).convert("RGB")
    pixels = np.asarray(image).reshape(-1, 3).astype(int)
    return {
        name
        for name in ("BLUE", "ORANGE")
        if (np.abs(pixels - getattr(pictures, name)).max(axis=1) < 12).sum() > 100
    }


@pytest.mark.parametrize("name", ["olq", "olq-deep"])
def test_both_agents_show_the_same_things(tmp_path, name):
    env = olq.make_env("inventory")
    result = olq.run(env, agent_for(env, name, horizon=3), 333, log_dir=tmp_path, log_every=100)
    scalars, found = logged(tmp_path, clock=True), events(tmp_path)
    expected = {"regret/total", "regret/gap", "reward/average", "reward/optimal"}
    expected |= {f"signals/{x}" for x in ("epochs", "v_span", "bonus", "coverage")}
    expected |= {"value/q_head_1", "value/q_head_3", "signals/head_disagreement"}
    assert expected <= scalars.keys()
    assert ("signals/gradient_norm" in scalars) == (name == "olq-deep")
    assert not any(tag.startswith("return/") for tag in scalars)  # there are no episodes
    assert scalars["regret/total"][-1] == (333, pytest.approx(result.regret))
    assert [step for step, _ in scalars["speed/steps_per_second"]] == [100, 200, 300, 333]
    assert set(found.Tags()["histograms"]) == {"spread/q", "spread/bonus"}
    assert found.Histograms("spread/q")[-1].step == found.Images("table/visits")[-1].step == 333
    assert b"horizon = 3" in found.Tensors("config")[0].tensor_proto.string_val[0]
    assert "custom_scalars__config__" in found.Tags()["tensors"]


def test_the_policy_picture_has_orange_only_while_the_policy_is_wrong(tmp_path):
    class Fixed(Recorder):
        def policy(self):
            return np.eye(2)[[int(len(self.seen) > 50)] * 6]

    olq.run(olq.make_env("river-swim"), Fixed(None, None), 100, log_dir=tmp_path, log_every=50)
    early, late = events(tmp_path).Images("table/policy")
    assert (colours(early), colours(late)) == ({"BLUE", "ORANGE"}, {"BLUE"})


def test_a_run_with_no_model_shows_episodes_and_nothing_that_needs_one(tmp_path):
    olq.run(Bandit(best=0), Recorder(None, None), 1000, log_dir=tmp_path)
    scalars, tags = logged(tmp_path), events(tmp_path).Tags()
    assert scalars["return/episode_length"] == [(step, 5) for step in range(5, 1001, 5)]
    assert not any(tag.startswith(("regret/", "reward/")) for tag in scalars)
    assert not tags["images"]
    assert "custom_scalars__config__" not in tags["tensors"]


@pytest.mark.parametrize("steps", [200, 999, 1000, 4321, 10**5, 3 * 10**7 + 1])
def test_the_even_stride_gives_200_to_1000_points_and_fits_a_longer_runs(steps):
    assert 200 <= steps // even_stride(steps) < 1000
    assert even_stride(7 * steps) % even_stride(steps) == 0


def test_a_billion_compiled_steps_log_under_two_hundred_points():
    points = [0]
    while points[-1] < 10**9:
        points.append(next_log_step(points[-1]))
    assert len(points) < 200
    assert {10**k for k in range(2, 10)} <= set(points)


def test_a_slow_run_adds_points_that_leave_its_result_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(logbook, "QUIET_SECONDS", 0)
    env = olq.make_env("inventory")
    quiet, watched = (
        olq.run(env, agent_for(env), 5000, log_every=5000, log_dir=folder)
        for folder in (None, tmp_path)
    )
    assert watched.rows == quiet.rows
    assert len(logged(tmp_path)["regret/gap"]) > len(watched.rows) == 1


@pytest.mark.parametrize("kind", ["the same", "saved and loaded", "one that counts no steps"])
def test_running_again_carries_the_totals_on(tmp_path, kind):
    env = olq.make_env("inventory")
    agent = Recorder(None, None) if "counts no" in kind else agent_for(env)
    first = olq.run(env, agent, 100, log_dir=tmp_path)
    if "loaded" in kind:
        olq.save_agent(agent, tmp_path / "agent.pt")
        agent = olq.load_agent(tmp_path / "agent.pt")
    second = olq.run(env, agent, 100, log_dir=tmp_path)
    points = logged(tmp_path)["regret/gap"]
    assert all(a[0] < b[0] and a[1] <= b[1] for a, b in itertools.pairwise(points))
    assert points[-1] == (200, pytest.approx(first.gap_regret + second.gap_regret))


def test_another_agent_in_a_used_folder_hides_nothing_and_has_its_own_row(tmp_path):
    env = olq.make_env("inventory")
    first, second = agent_for(env), agent_for(env, horizon=2)
    olq.run(env, first, 100, log_dir=tmp_path)
    assert "olq-2" in notes_of(olq.run(env, second, 100, log_dir=tmp_path))
    olq.run(env, second, 60, log_dir=tmp_path)
    assert [events(f).Scalars("regret/gap")[-1].step for f in (tmp_path, tmp_path / "olq-2")] == [
        100,
        160,
    ]
    one, other = hparams_row(tmp_path), hparams_row(tmp_path / "olq-2")
    assert one.group_name != other.group_name
    assert (one.hparams["horizon"].number_value, other.hparams["horizon"].number_value) == (8, 2)


def test_experiments_that_differ_only_in_the_environments_options_have_other_rows(tmp_path):
    for size in (3, 4):
        raw = {"env": {"name": "inventory", "size": size}, "steps": 10, "seeds": 1}
        sweep.start(build_config(raw), tmp_path / str(size), sweep.Workers())
    rows = [hparams_row(tmp_path / size / "runs" / "olq" / "seed-0") for size in "34"]
    assert rows[0].group_name != rows[1].group_name


def test_resuming_keeps_the_times_histograms_and_pictures_so_far(tmp_path):
    sweep.start(
        build_config({"env": "inventory", "steps": 50, "seeds": 1}), tmp_path, sweep.Workers()
    )
    times = wall_times(run := tmp_path / "runs" / "olq" / "seed-0")
    sweep.resume(tmp_path, 90, sweep.Workers())
    found = events(run)
    assert times[40] == wall_times(run)[40] < times[50] < wall_times(run)[60]
    for entries in (found.Histograms("spread/q"), found.Images("table/visits")):
        assert {50, 90} <= {entry.step for entry in entries}


@pytest.mark.parametrize("name", ["olq", "olq-paper", "uniform"])
@pytest.mark.parametrize("env", ["inventory", "FrozenLake-v1", "deep-sea"])
def test_every_chart_but_the_optimum_moves(tmp_path, name, env):
    env = olq.make_env(env)
    olq.run(env, agent_for(env, name), 100_000, log_dir=tmp_path)
    flat = {tag for tag, xs in logged(tmp_path).items() if len({x for _, x in xs}) == 1 < len(xs)}
    assert flat <= {"reward/optimal"}


def test_the_training_reward_is_over_the_last_fifth_so_far(tmp_path):
    env = olq.make_env("inventory")
    totals = olq.run(env, agent_for(env), 1000, log_dir=tmp_path, log_every=50).curves
    totals = dict(zip(totals["step"], totals["total_reward"], strict=True))
    shown = dict(logged(tmp_path)["reward/average"])
    for step in (250, 500, 1000):
        assert shown[step] == pytest.approx((totals[step] - totals[step * 4 // 5]) / (step / 5))


@pytest.mark.parametrize("seeds", [1, 2])
def test_the_gain_over_a_rule_is_paired_and_shown_along_the_way(tmp_path, seeds):
    agents = [{"name": "systems:Fixed", "rule": x, "label": x} for x in ("urgent_first", "serve")]
    agents += [{"name": "rule", "policy": "systems:urgent_first"}]
    raw = {"env": "systems:TwoLines-v0", "agents": agents, "steps": 600, "eval_steps": 200}
    sweep.start(build_config(raw | {"seeds": seeds}), tmp_path, sweep.Workers())
    same, idle, rule = (
        logged(tmp_path / "runs" / x / "mean") for x in ("urgent_first", "serve", "rule")
    )
    assert same["gain/over_rule"] == [(200, 0), (400, 0), (600, 0)]
    gains = np.subtract(idle["reward/greedy"], rule["reward/greedy"])[:, 1]
    assert [x for _, x in idle["gain/over_rule"]] == pytest.approx(gains) and max(gains) < 0
    assert "gain/over_rule" not in rule


def test_the_mean_has_its_seeds_times_and_none_of_their_extra_points(tmp_path):
    config = build_config({"env": "inventory", "steps": 900, "seeds": 2, "log_every": 300})
    sweep.start(config, tmp_path, sweep.Workers(1))
    runs = tmp_path / "runs" / "olq"
    first, second = wall_times(runs / "seed-0"), wall_times(runs / "seed-1")
    with Board(runs / "seed-0") as board:
        board.add([{"step": 777, "gap_regret": 0}])
    sweep.resume(tmp_path, None, sweep.Workers())
    mean = wall_times(runs / "mean")
    assert mean.keys() == {300, 600, 900}
    assert mean == pytest.approx({x: (first[x] + second[x]) / 2 for x in mean}, rel=0, abs=1e-5)
    assert "signals/seeds" not in logged(runs / "mean")


def test_the_mean_over_seeds_is_there_while_the_experiment_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(means, "REFRESH_SECONDS", 0)
    seen, deadline = [], time.monotonic() + 100

    def look(done, total):
        mean = tmp_path / "runs" / "olq" / "mean"
        scalars = logged(mean) if mean.exists() else {}
        if (1000, 2) in scalars.get("signals/seeds", ()):
            seen.append(dict(scalars["regret/gap"])[1000])
        if seen or time.monotonic() > deadline:
            next(tmp_path.glob(".live/*/go"), tmp_path / "gone").unlink(missing_ok=True)

    config = build_config({"env": "inventory", "steps": 10**12, "seeds": 2})
    with pytest.raises(sweep.Interrupted):
        sweep.start(config, tmp_path, sweep.Workers(2, progress=look))
    each = [dict(logged(run)["regret/gap"])[1000] for run in tmp_path.glob("runs/olq/seed-*")]
    assert seen[0] == pytest.approx(np.mean(each))
