"""Checkpoints, resuming and failures, within one process."""

import errno
import shutil
import threading

import pytest
import torch
from helpers import SUITE, TAXI, learned, logged, outcome

import olq_torch as olq
from olq_torch.agents.registry import AGENTS
from olq_torch.runner import built_in_source
from olq_torch.sweeps import sweep, worker
from olq_torch.sweeps.checkpoints import Checkpoints
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.folder import exclusive


def start(out, jobs=2, **raw):
    config = build_config({"env": "inventory", "seeds": 1, "steps": 200, **raw})
    return sweep.start(config, out, sweep.Workers(jobs))


def resume(out, steps=None):
    return sweep.resume(out, steps, sweep.Workers())


@pytest.mark.parametrize(
    "raw",
    [
        {
            "env": "episodic",
            "agents": [
                a for a in AGENTS if ".deep." not in AGENTS[a] and a not in ("olq-paper", "rule")
            ]
            + [{"name": a, "train_every": 3} for a in ("olq-deep", "olq-deep-paper", "dqn")]
            + [{"name": "boot-dqn", "train_every": 3, "learning_starts": 128, "members": 2}]
            + [{"name": "olq-paper", "total_steps": 400}],
            "log_every": 20,
        },
        {
            "env": "CartPole-v1",
            "agents": "olq-deep",
            "envs": 3,
            "eval_every": 111,
            "log_every": 37,
            "eval_episodes": 1,
        },
        {"env": "Blackjack-v1", "eval_episodes": 2},
        {"env": TAXI},
    ],
)
def test_an_extended_run_equals_a_longer_one_bit_for_bit(tmp_path, raw):
    start(tmp_path / "whole", steps=400, **raw)
    start(tmp_path / "parts", steps=173, **raw)
    assert not resume(tmp_path / "parts", 400)["failures"]
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")
    whole, parts = (learned(olq.load_agent(tmp_path / name)) for name in ("whole", "parts"))
    assert whole == parts


@pytest.mark.parametrize("env", ["reentrant", "dual-sourcing", "lost-sales"])
def test_built_ins_stepped_together_and_resumed_play_as_one_by_one(tmp_path, monkeypatch, env):
    small = {"max_stock": 6, "max_order": 3} if env == "lost-sales" else {}  # it reports each state
    agent = {"name": "dqn", "preset": "none", "exploration_steps": 90, "learning_starts": 64}
    raw = {"env": {"name": env, **small}, "agents": [agent], "envs": 8, "eval_steps": 50}
    raw["log_every"] = 10
    assert built_in_source.BuiltInSource.can_play([olq.make_env(env) for _ in range(8)])
    start(tmp_path / "together", steps=51, **raw)
    assert not resume(tmp_path / "together", 100)["failures"]
    monkeypatch.setattr(built_in_source, "FEWEST_COPIES", 9)
    start(tmp_path / "singly", steps=100, **raw)
    assert outcome(tmp_path / "together") == outcome(tmp_path / "singly")


@pytest.mark.parametrize(
    ("agent", "steps", "message"),
    [("olq-paper", 400, "T = 200 is part"), ("olq", 100, "only extend")],
)
def test_an_extension_that_makes_no_sense_is_refused(tmp_path, agent, steps, message):
    start(tmp_path, agents=agent)
    with pytest.raises(olq.InputError, match=message):
        resume(tmp_path, steps)
    assert resume(tmp_path)["runs"][0]["steps"] == 200


def test_finished_runs_are_never_repeated_and_the_mdp_file_may_go(tmp_path, monkeypatch):
    shutil.copy(SUITE / "attempts.json", tmp_path / "mine.json")
    before = start(tmp_path / "out", env=tmp_path / "mine.json")
    (tmp_path / "mine.json").unlink()
    monkeypatch.setattr(worker, "_attempt", None)
    assert resume(tmp_path / "out") == before


def test_a_checkpoint_at_100_and_a_death_at_150_leave_each_step_once(tmp_path):
    run = tmp_path / "out" / "runs" / "olq" / "seed-0"
    start(tmp_path / "out", steps=100)
    resume(tmp_path / "out", 150)
    max(run.glob("checkpoint-*")).unlink()
    resume(tmp_path / "out", 200)
    start(tmp_path / "whole")
    assert logged(run) == logged(tmp_path / "whole" / "runs" / "olq" / "seed-0")
    steps = [step for step, _ in logged(run)["regret/total"]]
    assert steps == list(range(20, 201, 20))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:-900] + b"\xff" + data[-899:]]
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, damage):
    start(tmp_path / "out", steps=100)
    resume(tmp_path / "out", 150)
    latest = max(tmp_path.rglob("checkpoint-*"))
    latest.write_bytes(damage(latest.read_bytes()))
    assert Checkpoints(latest.parent).load()["driver"]["steps"] == 100
    assert "damaged" in resume(tmp_path / "out", 200)["runs"][0]["notes"][-1]
    start(tmp_path / "whole")
    assert outcome(tmp_path / "out")[1] == outcome(tmp_path / "whole")[1]


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    def full(_):
        if threading.current_thread() is not threading.main_thread():
            raise OSError(errno.ENOSPC, "No space left on device")

    start(tmp_path, steps=100)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        assert "No space left" in resume(tmp_path, 200)["failures"][0]["error"]
    (kept,) = tmp_path.rglob("*checkpoint-*")
    assert torch.load(kept, weights_only=True)["driver"]["steps"] == 100
    assert resume(tmp_path)["runs"][0]["steps"] == 200


def test_two_writers_cannot_share_a_folder(tmp_path):
    start(tmp_path)
    with exclusive(tmp_path), pytest.raises(olq.InputError, match="Another process"):
        resume(tmp_path)


def test_an_environment_that_cannot_be_saved_restarts_its_episode_and_says_so(tmp_path):
    start(tmp_path, env={"name": "helpers:Bandit-v0", "opaque": True}, steps=52)
    (run,) = resume(tmp_path, 100)["runs"]
    assert "began a new episode" in run["notes"][-1]


def test_one_worker_and_four_agree_and_no_more_threads_run_than_asked(tmp_path, monkeypatch):
    threads, attempt = set(), worker._attempt

    def noting(job):
        threads.add((threading.get_ident(), torch.get_num_threads()))
        attempt(job)

    monkeypatch.setattr(worker, "_attempt", noting)
    start(tmp_path / "one", jobs=1, seeds=4, steps=50_000)
    assert [torch_threads for _, torch_threads in threads] == [1]
    start(tmp_path / "four", jobs=4, seeds=4, steps=50_000)
    assert outcome(tmp_path / "one") == outcome(tmp_path / "four")


def test_a_nan_stops_the_run_and_keeps_what_was_logged(tmp_path):
    summary = start(tmp_path, env={"name": "helpers:Bandit-v0", "nan_at": 130}, agents="olq-deep")
    assert summary["failures"][0]["error"] == "The reward at step 130 is NaN."
    assert logged(tmp_path / "runs" / "olq-deep" / "seed-0")["reward/average"][-1][0] == 129
    assert (tmp_path / "curves.csv").read_text().splitlines()[-1].split(",")[3] == "129"


def test_a_state_that_could_not_be_loaded_is_refused_before_any_work(tmp_path):
    with pytest.raises(olq.InputError, match="only tensors and plain values"):
        start(tmp_path / "out", agents="helpers:Hoarder")
    assert not (tmp_path / "out").exists()
