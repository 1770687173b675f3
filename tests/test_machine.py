"""The machine's state does not end a run."""

import errno
import runpy
import sys
from multiprocessing import spawn

import numba
import pytest
from helpers import Bandit, Recorder, small_agent
from numba.core.caching import IndexDataCacheFile

import olq_torch as olq
from olq_torch.core import jit
from olq_torch.sweeps import executors


def double(x):
    return 2 * x


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    """Gives `double` as each new process would find it, with its cache in `tmp_path`."""
    monkeypatch.setattr(jit, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(double, "__module__", "olq_torch.example")
    return lambda: jit.jit(double)


def test_a_full_disk_only_means_compiling_afresh(compile_anew, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", fail)
    assert compile_anew()(2) == 4


@pytest.mark.parametrize("damage", ["mixed up", "*.nbc", "*.nbi"])
def test_a_bad_cache_is_dropped_and_written_again(damage, compile_anew, tmp_path, monkeypatch):
    function = compile_anew()
    assert (function(2), function(0.25)) == (4, 0.5)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    if damage == "mixed up":  # as when two processes take the same file for two signatures
        second.write_bytes(first.read_bytes())
    for path in tmp_path.rglob(damage):
        path.write_bytes(path.read_bytes()[:40])
    assert compile_anew()(0.25) == 0.5
    monkeypatch.setattr(numba.core.dispatcher._FunctionCompiler, "compile", None)
    assert compile_anew()(0.25) == 0.5


def test_a_worker_never_runs_the_main_script_again(tmp_path):
    def start():
        with executors._hidden_main():
            seen.append(spawn.get_preparation_data("worker").get("init_main_from_path"))
        seen.append(sys.modules["__main__"].__file__)

    seen, path = [], tmp_path / "script.py"
    path.write_text("start()")
    runpy.run_path(str(path), {"start": start}, "__main__")
    assert seen == [None, str(path)]


@pytest.mark.parametrize("address", ["s3://bucket/x", "gs://bucket/x"])
def test_an_address_is_refused_as_a_place_to_write(address, olq_cli, tmp_path):
    for write in (
        lambda: olq.run(Bandit(), Recorder(None, None), 5, log_dir=address),
        lambda: olq.run_experiment({"env": "inventory"}, address),
        lambda: olq.save_agent(small_agent("olq"), f"{address}/agent.pt"),
    ):
        with pytest.raises(olq.InputError, match="only local folders"):
            write()
    for command in (["run", "--env"], ["certify"]):
        code, _, error = olq_cli(*command, "inventory", "--steps", 5, "--out", address)
        assert (code, "only local folders" in error) == (2, True)
    assert not list(tmp_path.iterdir())


def test_the_cache_also_follows_the_constants_that_compiled_code_imports():
    names = {source.relative_to(source.parents[1]).as_posix() for source in jit.compiled_sources()}
    assert {"agents/loop.py", "envs/task.py"} <= names
    assert "deep/update.py" not in names
