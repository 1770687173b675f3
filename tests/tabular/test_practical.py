import gymnasium
import numpy as np
import pytest
import torch
from helpers import SUITE, TAXI, agent_for, dense, small_agent, train

import olq_torch as olq
from olq_torch.tabular.options import PracticalOptions


@pytest.mark.parametrize(
    ("name", "options", "terminations"),
    [
        ("olq", {}, 0),
        ("olq", {}, 0.1),
        ("olq", {"objective": "per-episode"}, 0),
        ("olq", PracticalOptions.former_defaults, 0),
        ("olq", {"reward_range": (-50, 1)}, 0),
        ("olq-paper", {"constants": "tight", "horizon": 9, "span": 0.1, "total_steps": 300}, 0),
        ("olq", {"horizon": 19, "average": "mean", "span": 0.2, "K": 2, "bonus": 0.3}, 0),
        ("olq", {"horizon": 3, "reset": "hard", "epochs": "record"}, 0),
        ("olq-paper", {"horizon": 8, "p": 0.5, "total_steps": 100}, 0.1),
        (
            "olq-paper",
            {"horizon": 2, "C": 2, "K": 3, "bonus": 1, "epochs": "printed", "average": "printed"},
            0,
        ),
    ],
)
def test_the_torch_and_the_compiled_step_agree(name, options, terminations):
    fast, slow = (small_agent(name, compiled=compiled, **options) for compiled in (True, False))
    rng, s, mask = np.random.default_rng(0), 0, None
    for _ in range(300):
        a = fast.act(s, mask=mask)
        assert slow.act(s, mask=mask) == a
        s2 = s if rng.random() < 0.4 else int(rng.integers(3))
        transition = s, a, rng.random(), s2, rng.random() < terminations, False
        mask = (rng.random(2) < 0.8) | (np.arange(2) == rng.integers(2))
        fast.update(*transition, next_mask=mask)
        slow.update(*transition, next_mask=mask)
        s = s2
    torch.testing.assert_close(
        fast.state_dict()["tables"], slow.state_dict()["tables"], rtol=1e-9, atol=1e-9
    )


def test_the_compiled_loop_writes_to_the_agents_own_tensors():
    env = olq.make_env("inventory")
    agent, _ = train(env, steps=10)
    q, before = agent.q, agent.q.clone()
    olq.run(env, agent, 1000)
    assert q.shape == (8, 11, 6)
    assert not torch.equal(q, before)


def test_it_has_a_small_share_of_uniform_plays_regret():
    assert train(SUITE / "inventory.json", steps=10**6)[1].gap_regret < 0.03 * 148_743


@pytest.mark.parametrize(
    ("name", "best"), [(TAXI, 7.93), ("CliffWalking-v1", -13), ("FrozenLake-v1", 0.744)]
)
def test_it_learns_toy_text_with_defaults(name, best):
    assert train(name, steps=10**6)[1].eval_return == pytest.approx(best, rel=0.03)


def test_the_per_step_objective_on_a_gymnasium_task():
    env = olq.make_env("FrozenLake-v1")
    result = olq.run(env, agent_for(env), 10**6, objective="per-step", eval_every=10**6)
    assert result.eval_gain == pytest.approx(0.017973856, rel=0.05)


def test_scaled_and_shifted_rewards_change_nothing_but_the_units():
    mdp = olq.make_env("inventory").model
    costs = olq.mdp.FiniteMDP.from_arrays(dense(mdp), 32 * mdp.R - 1024)
    assert train(costs, steps=50_000)[1].gap_regret == pytest.approx(
        32 * train(mdp, steps=50_000)[1].gap_regret, rel=1e-6
    )


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (30, -10), (1e-4, -5)])
def test_it_finds_the_reward_range_when_no_model_gives_it(scale, shift):
    river = olq.make_env("river-swim", size=4, small_reward=0)
    hidden = gymnasium.wrappers.TransformReward(river, lambda r: scale * r + shift)
    agent, result = train(hidden, steps=6000)
    assert result.regret is None
    assert agent.policy()[:, 1].all()


def test_a_small_early_reward_does_not_pass_for_the_largest():
    hidden = gymnasium.wrappers.TransformReward(olq.make_env("river-swim"), lambda r: r)
    assert train(hidden, steps=4000)[0].policy()[:, 1].all()
