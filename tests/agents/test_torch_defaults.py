"""What a user has set in torch for networks of their own does not reach a tabular learner."""

import pytest
import torch
from gymnasium.wrappers import TransformReward
from helpers import TORCH_SETTINGS, agent_for, outcome, plain

import olq_torch as olq
from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config


def hidden_inventory():
    """With no model, the range of the rewards has to be widened along the way."""
    return TransformReward(olq.make_env("inventory"), lambda r: 7 * r)


@pytest.mark.parametrize("setting", TORCH_SETTINGS)
@pytest.mark.parametrize(
    ("name", "options"),
    [("olq", {}), ("olq", {"compiled": False}), ("psrl", {}), ("randql", {"horizon": 3})],
)
def test_a_learner_is_the_same_under_any_setting(name, options, setting, tmp_path):
    def begin():
        agent = agent_for(env := hidden_inventory(), name, **options)
        olq.run(env, agent, 30, action_mask=True, eval_steps=10)
        olq.save_agent(agent, tmp_path / "agent.pt")
        return olq.load_agent(tmp_path / "agent.pt")

    with TORCH_SETTINGS[setting]():
        agents = [begin()]
    agents.append(begin())
    for agent in agents:
        olq.run(TransformReward(hidden_inventory(), lambda r: 9 * r), agent, 10, eval_steps=10)
    assert plain(agents[0].state_dict()["tables"]) == plain(agents[1].state_dict()["tables"])


def test_an_experiment_resumes_under_another_default_device(tmp_path):
    config = build_config({"env": "admission", "steps": 40, "seeds": 1})
    sweep.start(config, tmp_path / "plain", sweep.Workers())
    with torch.device("meta"):
        sweep.start(config, tmp_path / "meta", sweep.Workers())
        for name in ("plain", "meta"):
            sweep.resume(tmp_path / name, 60, sweep.Workers())
    assert outcome(tmp_path / "meta") == outcome(tmp_path / "plain")
