import json

import numpy as np
import pytest
from helpers import DATA, SUITE, small_agent, train

import olq_torch as olq
from olq_torch.tabular import reference

TRACE = json.loads((DATA / "trace.json").read_text())


def error_on_trace(**options):
    agent, errors = small_agent("olq-paper", **TRACE["options"], **options), []
    checks = {check["after"]: check for check in TRACE["checks"]}
    for step, transition in enumerate(TRACE["s_a_r_next"], start=1):
        agent.update(*transition, False, False)
        for name in ("q", "v_target", "epoch") if step in checks else ():
            errors.append(np.abs(np.asarray(getattr(agent, name)) - checks[step][name]).max())
    return max(errors)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_worked_trace(compiled):
    assert error_on_trace(compiled=compiled) < 1e-9


def test_the_trace_exposes_a_forward_sweep(monkeypatch):
    monkeypatch.setattr(reference, "reversed", iter, raising=False)
    assert error_on_trace(compiled=False) > 0.01


def test_the_printed_average_keeps_the_old_value_on_a_first_visit():
    agent = small_agent("olq-paper", **TRACE["options"], average="printed")
    agent.update(*TRACE["s_a_r_next"][0])
    assert agent.v_target.tolist() == [6, 6, 6]  # the plain mean gives 6.26 in state 0


def test_the_printed_epoch_rule_ends_every_epoch_after_one_step():
    assert train("inventory", "olq-paper", 500, epochs="printed")[0].epoch == 501


def test_the_papers_constants():
    m = small_agent("olq-paper", 6, 2, horizon=4, p=0.356221, total_steps=10**7).tables
    assert (m.K, m.C) == (362, 4344)
    assert m.bonus == pytest.approx(177_840, rel=1e-3)


def test_a_run_fills_in_what_the_model_tells_and_explains_the_result():
    agent, result = train(SUITE / "inventory.json", "olq-paper", 20_000)
    assert (agent.options.horizon, agent.options.p) == pytest.approx((2, 0.115967895))
    assert result.gap_regret == pytest.approx(0.148743 * 20_000, rel=0.2)
    assert "close to uniform" in result.notes[0]


def test_without_a_model_the_missing_options_are_named():
    with pytest.raises(olq.InputError, match="p, total_steps"):
        small_agent("olq-paper", horizon=2).act(0)


def test_ties_are_broken_at_random_and_heads_are_drawn_uniformly():
    agent = small_agent("olq-paper", 1, 3, horizon=4, C=2, K=2, bonus=0)
    agent.q[0, 0, 2] += 1
    agent.q[1:, 0, :2] += 1
    shares = np.bincount([agent.act(0) for _ in range(4000)]) / 4000
    assert shares == pytest.approx([3 / 8, 3 / 8, 1 / 4], abs=0.03)
    assert agent.mixed_policy()[0] == pytest.approx([3 / 8, 3 / 8, 1 / 4])
