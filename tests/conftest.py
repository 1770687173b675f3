import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import HealthCheck, settings

import olq_torch as olq

torch.set_num_threads(1)
gc.set_threshold(200_000)  # as the command does
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search the million objects that imports made


@pytest.fixture(autouse=True)
def small_pictures(request, monkeypatch):
    """Many tests write a report in passing. Only those about reports pay for drawing it."""
    from matplotlib.figure import Figure

    is_about_reports = request.path.parent.name in ("reports", "certify", "tests")
    if not (is_about_reports or request.node.get_closest_marker("draws")):
        monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.write_bytes(b"picture"))


@pytest.fixture
def olq_cli(capsys, monkeypatch, tmp_path):
    """Runs `olq ...` in this process, from a scratch folder. Returns (code, stdout, stderr)."""
    from olq_torch.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr("sys.argv", ["olq", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(agent, **options):
        olq.save_agent(agent, tmp_path / "agent.pt")
        return olq.load_agent(tmp_path / "agent.pt", **options)

    return save_and_load


@pytest.fixture
def table(tmp_path):
    def make(rows):
        lines = ["state,action,next_state,probability,reward", *rows]
        (tmp_path / "table.csv").write_text("\n".join(lines))
        return olq.make_env(tmp_path / "table.csv")

    return make
