"""Saving takes a small share of the time and the memory."""

import tracemalloc
from types import SimpleNamespace

import torch
from gymnasium.spaces import Discrete

import olq_torch as olq
from olq_torch.sweeps import checkpoints


def test_a_large_state_is_written_and_read_with_no_copy_of_its_bytes(tmp_path):
    state = {"table": torch.arange(2**22)}  # 32 MiB, which tracemalloc does not count
    spaces = dict.fromkeys(("observation_space", "action_space"), Discrete(2))
    large = SimpleNamespace(steps=7, state_dict=lambda: state, **spaces)
    tracemalloc.start()
    try:
        checkpoints.Checkpoints(tmp_path).save(large)
        olq.save_agent(large, tmp_path / "agent.pt")
        loaded = checkpoints.Checkpoints(tmp_path).load()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert torch.equal(loaded["table"], state["table"]) and peak < 2**24


def test_slow_checkpoints_are_spaced_by_their_cost(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(checkpoints, "time", clock)

    def slow_state():
        clock.now += 3
        return {}

    saver, times = checkpoints.Checkpoints(tmp_path), []
    while clock.now < 400:
        clock.now += 1
        if saver.is_due(30):
            times.append(clock.now)
            saver.save(SimpleNamespace(steps=clock.now, state_dict=slow_state))
    assert times == [30, 183, 336]
