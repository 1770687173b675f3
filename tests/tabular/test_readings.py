import numpy as np
import pytest
from helpers import dense, plain, small_agent, train

import olq_torch as olq


def test_head_values_are_in_the_users_units():
    mdp = olq.make_env("inventory").model
    costs = olq.mdp.FiniteMDP.from_arrays(dense(mdp), 32 * mdp.R - 1024)
    agents = [train(x, steps=2000)[0] for x in (mdp, costs)]
    unit, scaled = (agent.diagnostics() for agent in agents)
    for h in range(1, 9):
        assert unit[f"q/head_{h}"] == pytest.approx(agents[0].q[h - 1].amax(dim=1).mean())
        assert scaled[f"q/head_{h}"] == pytest.approx(32 * unit[f"q/head_{h}"] - 1024 * (9 - h))
    assert scaled["bonus"] == pytest.approx(32 * unit["bonus"])


def test_readings_are_bounded_and_change_nothing():
    agent, _ = train(olq.make_env("random", size=1000), steps=20_000, horizon=40)
    before = plain(agent.state_dict())
    heads = [name for name in agent.diagnostics() if name.startswith("q/")]
    assert (len(heads), heads[0], heads[-1]) == (16, "q/head_1", "q/head_40")
    for name in ("q", "bonus"):
        assert 500 < len(agent.histograms()[name]) <= 2000
        assert np.isfinite(agent.histograms()[name]).all()
    assert plain(agent.state_dict()) == before


def test_only_numbers_that_apply_are_given():
    assert small_agent("olq").histograms() == {}
    agent, _ = train("inventory", steps=100, horizon=1, confidence=0)
    assert set(agent.diagnostics()) == {"epochs", "v_span", "coverage", "q/head_1"}
    assert set(agent.histograms()) == {"q"}
