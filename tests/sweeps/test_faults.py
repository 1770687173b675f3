"""Real processes, real signals, and a real Dask cluster on 127.0.0.1."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys

import dask
import distributed  # noqa: F401 (it adds its settings to dask's)
import pytest
from helpers import CHILD_ENV, ROOT, outcome, wait_for

import olq_torch as olq
from olq_torch.sweeps import sweep
from olq_torch.sweeps.channel import WorkerChannel
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.executors import ClusterExecutor

TABULAR = {"env": "inventory", "agents": "olq", "steps": 40_000_000, "seeds": 2}
DEEP = {"env": "CartPole-v1", "agents": "olq-deep", "steps": 1200, "seeds": 1, "eval_episodes": 1}
DEEP["log_every"] = 100


@pytest.fixture
def spawn(tmp_path):
    started = []

    def start(*arguments, **options):
        command = [sys.executable, "-m", *map(str, arguments)]
        started.append(
            subprocess.Popen(
                command, cwd=tmp_path, env=CHILD_ENV, start_new_session=True, text=True, **options
            )
        )
        return started[-1]

    yield start
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def flags(raw, **more):
    return [f"--set={key}={value}" for key, value in (raw | more).items()] + [
        "--env",
        raw["env"],
        "--out",
        "out",
    ]


def unbroken(raw, folder, known={}):  # noqa: B006 (two tests share one)
    if raw["env"] not in known:
        sweep.start(build_config(raw), folder, sweep.Workers())
        known[raw["env"]] = outcome(folder)
    return known[raw["env"]]


@pytest.mark.parametrize(
    ("raw", "number"), [(TABULAR, signal.SIGINT), (DEEP, signal.SIGTERM)], ids=["tabular", "deep"]
)
def test_a_sweep_that_is_killed_and_then_stopped_resumes_to_the_same_results(
    tmp_path, spawn, raw, number
):
    out = tmp_path / "out"
    process = spawn("olq_torch", "run", *flags(raw, checkpoint_seconds=0.05))
    wait_for(lambda: any(out.glob("runs/*/*/checkpoint-*")))
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    stale, saved = set(out.glob(".live/*/*.steps")), set(out.glob("runs/*/*/checkpoint-*"))

    # From here on, only the signal can bring about a checkpoint.
    config = out / "config.json"
    config.write_text(config.read_text().replace('seconds": 0.05', 'seconds": 999'))
    process = spawn("olq_torch", "resume", out, stderr=subprocess.PIPE)
    wait_for(lambda: set(out.glob(".live/*/*.steps")) - stale)
    os.killpg(process.pid, number)
    errors = process.communicate(timeout=60)[1]
    assert errors.strip() == f"Stopped and saved. Carry on with: olq resume {out}"
    assert process.returncode == 128 + number and not (out / "summary.json").exists()
    assert set(out.glob("runs/*/*/checkpoint-*")) - saved

    sweep.resume(out, None, sweep.Workers())
    assert outcome(out) == unbroken(raw, tmp_path / "whole")


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """The certificate and the settings of the SLURM script in the docs, for every process."""
    if not shutil.which("openssl"):
        pytest.skip("openssl makes the certificate")
    script = (ROOT / "docs" / "long-runs.md").read_text().split("#SBATCH")[1].split("address=")[0]
    setup = script.partition("\n")[2].replace("$HOME", str(tmp_path))
    done = subprocess.run(
        ["bash", "-ec", f"{setup}env"], capture_output=True, text=True, check=True
    )
    settings = dict(x.split("=", 1) for x in done.stdout.splitlines() if x.startswith("DASK_"))
    for name, value in settings.items():
        monkeypatch.setitem(CHILD_ENV, name, value)
    with dask.config.set(
        distributed=dask.config.merge(
            dask.config.get("distributed"), dask.config.collect_env(settings)["distributed"]
        )
    ):
        yield


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, spawn, tls):
    quiet = {"stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--protocol", "tls"]
    spawn(
        "distributed.cli.dask_scheduler",
        *local,
        "--port",
        0,
        "--scheduler-file",
        "at.json",
        **quiet,
    )
    wait_for(
        lambda: (tmp_path / "at.json").exists() and (tmp_path / "at.json").read_text().endswith("}")
    )
    address = json.loads((tmp_path / "at.json").read_text())["address"]
    assert address.startswith("tls://")
    workers = [
        spawn(
            "distributed.cli.dask_worker", address, *local, "--nthreads", 1, "--no-nanny", **quiet
        )
        for _ in range(2)
    ]

    with contextlib.closing(ClusterExecutor(address)) as cluster:
        cluster._client.wait_for_workers(2, timeout=60)
        with pytest.raises(olq.InputError, match="cannot see the output folder"):
            cluster.prepare(WorkerChannel(tmp_path / "not-shared" / ".live" / "x"), True)

    raw, out = TABULAR, tmp_path / "out"
    client = spawn("olq_torch", "run", *flags(raw, checkpoint_seconds=0.05), "--scheduler", address)
    wait_for(lambda: len({path.parent for path in out.glob("runs/*/*/checkpoint-*")}) == 2)
    workers[0].kill()
    assert len(list(out.glob("runs/*/*/result.json"))) < 2
    assert client.wait(timeout=120) == 0
    assert outcome(out) == unbroken(raw, tmp_path / "whole")

    # When the last worker dies too, nobody is left to save, and Ctrl-C must not wait for anyone.
    client = spawn("olq_torch", "resume", out, "--steps", "1e12", "--scheduler", address)
    wait_for(lambda: any(out.glob(".live/*/*.steps")))
    workers[1].kill()
    workers[1].wait()
    client.send_signal(signal.SIGINT)
    assert client.wait(timeout=60) == 130


def test_an_unreachable_scheduler_is_reported_before_any_work(olq_cli, tmp_path, monkeypatch):
    monkeypatch.setattr("olq_torch.sweeps.executors.CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:  # bound, so nobody else has the port, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        code, _, errors = olq_cli(
            "run", "--env", "inventory", "--scheduler", address, "--out", "out"
        )
    assert (code, (tmp_path / "out").exists()) == (2, False)
    assert "Cannot reach the Dask scheduler" in errors
