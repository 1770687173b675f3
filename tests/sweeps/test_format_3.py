"""What commit 03e6b65 stored opens with the same values and greedy actions, and trains on."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import plain
from stored_3 import AGENTS, DEEP, EXPERIMENTS, FOLDER, described, make_env

import olq_torch as olq
from olq_torch.core.options import plain_options
from olq_torch.migrations.deep_options import renamed
from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_is(agent, then, has_masks=False):
    now = described(agent, has_masks)
    assert (now["steps"], now["actions"]) == (then["steps"], then["actions"])
    assert now["values"] == pytest.approx(then["values"], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("label", AGENTS)
def test_a_saved_agent_has_its_values_and_trains_on(label):
    case, then = AGENTS[label], EXPECTED["agents"][label]
    own = {key: x for key, x in case["options"].items() if callable(x)}
    agent = olq.load_agent(FOLDER / f"{label}.pt", **own)
    assert_is(agent, then, case["env"]["has_masks"])
    olq.run(make_env(case), agent, 45, action_mask=True, eval_episodes=1, eval_steps=20)
    assert agent.steps == then["steps"] + 45


@pytest.mark.parametrize("label", [label for label, case in AGENTS.items() if case["name"] in DEEP])
def test_it_keeps_its_options_optimiser_replay_and_counts(label):
    own = {key: x for key, x in AGENTS[label]["options"].items() if callable(x)}
    agent = olq.load_agent(FOLDER / f"{label}.pt", **own)
    options = renamed(EXPECTED["agents"][label]["options"], agent.Options.model_fields)
    assert plain_options({name: getattr(agent.options, name) for name in options}) == options
    then = torch.load(FOLDER / f"{label}.pt", weights_only=True)["state"]
    assert plain(agent.optimizer.state_dict()) == plain(then["optimizer"])

    old, size = then["replay"], len(then["replay"]["action"])
    waiting = int(then["accumulator"]["size"].sum()) if then["accumulator"] else 0
    assert agent.replay.added == old["added"] + waiting == agent.steps
    rows = agent.replay.newest_rows(len(agent.replay))[: len(agent.replay) - waiting]
    order, seen = np.roll(np.arange(size), -old["added"])[-len(rows) :], agent.replay.read(rows)
    assert seen.rewards.equal(old["reward"][order]) and seen.actions.equal(old["action"][order])
    assert seen.next_masks is None or seen.next_masks.equal(~old["next_missing"][order])
    for slots, of in (("slot", "frame"), ("next_slot", "next_frame")):
        first = agent.replay.records(rows, of)[0].reshape(len(rows), -1).view(torch.uint8)
        assert first.equal(old["observation"][old[slots][order], : first.shape[1]])
    if agent.counts:
        used, visits = then["counts"]["_extra_state"]["entries"]
        pairs = old["cell"][order] * agent.counts.table.shape[1] + old["action"][order]
        before = torch.zeros(agent.counts.table.numel()).index_put((used,), visits.float())
        cells = agent.counts.cells(agent.replay.records(rows))
        # That release left steps that were waiting to be joined out of a recount.
        assert (cells != seen.cells).sum() <= 2 * AGENTS[label]["copies"] * (
            agent.options.multi_step > 1
        )
        assert agent.counts.table.sum() == visits.sum()
        assert agent.counts.table[seen.cells, seen.actions].tolist() == before[pairs].tolist()


def test_a_config_with_an_option_that_is_gone_still_runs(tmp_path):
    agents = [{"name": "olq-deep", "reach": 3, "foresight": 0.002}]
    config = {"env": "criss-cross", "agents": agents, "steps": 5, "seeds": 1, "eval_steps": 5}
    with pytest.warns(UserWarning, match="foresight and reach"):
        summary = sweep.start(build_config(config), tmp_path, sweep.Workers(1))
    assert summary["runs"][0]["options"]["discount_horizon"] == 1000


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_opens_and_is_extended(name, tmp_path, olq_cli):
    folder = shutil.copytree(FOLDER / name, tmp_path / name)
    for label, then in EXPECTED["experiments"][name].items():
        assert_is(olq.load_agent(folder, label), then)
    assert olq_cli("report", folder)[0] == 0
    if name != "table":  # the run's length is in olq-paper's constants
        steps = EXPERIMENTS[name]["steps"] + 40
        after = sweep.resume(folder, steps, sweep.Workers())
        assert not after["failures"] and {run["steps"] for run in after["runs"]} == {steps}
