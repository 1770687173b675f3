"""What TensorBoard gets from a deep agent on a continuing task."""

import gymnasium
import numpy as np
import pytest

import olq_torch as olq


def test_every_signal_moves_and_means_what_it_says():
    env = gymnasium.make_vec("olq/CrissCross-v0", 64)
    spaces = env.single_observation_space, env.single_action_space
    agent = olq.make_agent("olq-deep", *spaces)
    result = olq.run(env, agent, 12_800, log_every=1600, eval_steps=10)
    curves = {name: np.array([row[name] for row in result.rows[1:]]) for name in result.rows[1]}
    assert not {"loss", "head_disagreement"} & curves.keys()
    for name in ("td_error", "gain", "policy_change", "bonus"):
        assert np.ptp(curves[name]) > 0
    assert 0.5 < curves["td_error"][-1] < 2.5  # in so short a run, σ lags behind the errors
    agent.network.sigma_scale.mul_(2)
    assert agent.diagnostics()["td_error"] == pytest.approx(curves["td_error"][-1] / 2, rel=0.05)
    assert -5 < curves["gain"][-1] < -1 and curves["bonus"].min() > 0
    share, then = agent.policy_change(None)
    assert (share, agent.policy_change(then)[0]) == (None, 0)
    agent.network.advantage.data.neg_()
    assert agent.policy_change(then)[0] > 0.05
