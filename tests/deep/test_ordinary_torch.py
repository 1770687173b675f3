"""The deep agents are ordinary PyTorch: its modes, defaults, hooks and devices all work."""

import types

import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from helpers import TORCH_SETTINGS, Bandit, agent_for, plain
from stand_in import DEVICE, Remote, stand_in_device
from torch import nn
from torch.optim import optimizer as every_optimizer

import olq_torch as olq
from deep.prioritised_replay import PrioritisedReplay
from olq_torch import deep

NUMBERS = Box(-1, 1, (3,))
QUICK = {"learning_starts": 8, "batch_size": 16, "hidden": [8], "train_every": 2, "replay_size": 30}
OWN = {
    "olq-deep": {"first_epoch": 5, "horizon": 2},
    "dqn": {"target_every": 5},
    "boot-dqn": {"members": 2},
}


def made(name="olq-deep", space=NUMBERS, **options):
    return agent_for(Bandit(space), name, **QUICK | OWN[name] | options)


def trained(agent, **options):
    settings = {"eval_episodes": 1, "eval_steps": 5, "log_every": 12}
    olq.run(Bandit(agent.observation_space), agent, 12, **settings | options)
    return agent


def weights(agent):
    return torch.cat([p.detach().cpu().flatten() for p in agent.network.parameters()])


def tanh_torso(shape):
    return nn.Sequential(nn.Linear(shape[0], 8), nn.Tanh())


CASES = {
    "own torso": ("olq-deep", NUMBERS, {"torso": tanh_torso}),
    "per step": ("olq-deep", MultiDiscrete([9, 9]), {"objective": "per-step"}),
    "hard reset": ("olq-deep", Discrete(3), {"reset": "hard"}),
    "dqn": ("dqn", NUMBERS, {}),
    "boot-dqn": ("boot-dqn", Discrete(3), {}),
}


@pytest.mark.parametrize("setting", TORCH_SETTINGS)
@pytest.mark.parametrize(("name", "space", "options"), CASES.values(), ids=CASES)
def test_an_agent_learns_the_same_under_any_setting(name, space, options, setting, tmp_path):
    def train_and_reload():
        olq.save_agent(trained(made(name, space, **options)), tmp_path / "agent.pt")
        agent = trained(olq.load_agent(tmp_path / "agent.pt", **options))
        policy = agent if setting == "autocast" else agent.export()  # which any module obeys
        return agent, olq.evaluate(Bandit(space), policy, 10).mean

    usual, score = train_and_reload()
    with TORCH_SETTINGS[setting]():
        before = torch.empty(0)
        agent, same_score = train_and_reload()
        after = torch.empty(0)
    assert (after.dtype, after.device) == (before.dtype, before.device)
    assert plain(trained(agent).network.state_dict()) == plain(trained(usual).network.state_dict())
    assert same_score == score


@pytest.mark.parametrize("setting", ["float64", "inference"])
def test_a_torso_that_was_made_under_a_setting_trains(setting):
    with TORCH_SETTINGS[setting]():
        torso = tanh_torso([3])
        agent = trained(made(torso=torso))
    assert not torch.allclose(agent.network.torso[0].weight, torso[0].weight.float())


HOOKS = {
    "before any step": lambda agent, hook: every_optimizer.register_optimizer_step_pre_hook(hook),
    "after any step": lambda agent, hook: every_optimizer.register_optimizer_step_post_hook(hook),
    "before its step": lambda agent, hook: agent.optimizer.register_step_pre_hook(hook),
    "after its step": lambda agent, hook: agent.optimizer.register_step_post_hook(hook),
    "gradient": lambda agent, hook: agent.network.weight.register_post_accumulate_grad_hook(hook),
}


@pytest.mark.parametrize("register", HOOKS.values(), ids=HOOKS)
@pytest.mark.parametrize("is_new", [True, False])
@pytest.mark.parametrize("objective", ["per-step", "per-episode"])
def test_a_hook_is_called_at_each_update(register, is_new, objective):
    agent, calls = made(objective=objective), []
    if not is_new:
        trained(agent, objective=objective)
    with register(agent, lambda *_: calls.append(agent.steps)):
        trained(agent, objective=objective)
    assert calls == list(range(8, 13, 2) if is_new else range(14, 25, 2))


@pytest.mark.parametrize("objective", ["per-step", "per-episode"])
def test_a_replaced_step_count_of_adam_is_used(objective):
    def weights_after(count, **options):
        agent = trained(made(objective=objective, **options))
        for state in agent.optimizer.state.values() if count else ():
            state["step"] = torch.tensor(count)
        counts = {x["step"].item() for x in trained(agent).optimizer.state.values()}
        assert not count or counts == {count + 6}
        return weights(agent)

    fast = weights_after(1000.0)
    assert not torch.allclose(fast, weights_after(None), atol=1e-4)


ELSEWHERE = CASES | {
    "own replay": ("olq-deep", NUMBERS, {"replay": PrioritisedReplay, "reset": "hard"}),
    "dict": ("dqn", Dict(a=Discrete(2), b=Box(0, 1, (2,), "float64")), {}),
}


@pytest.mark.parametrize(("name", "space", "options"), ELSEWHERE.values(), ids=ELSEWHERE)
def test_a_device_with_no_float64_learns_what_the_cpu_does(name, space, options):
    with stand_in_device() as device:
        agent = trained(made(name, space, device=device, **options))
        assert all(isinstance(p, Remote) for p in agent.network.parameters())
        assert agent.replay.read([0, 1]).rewards.device == DEVICE
        found = weights(agent)
    assert torch.allclose(found, weights(trained(made(name, space, **options))), atol=1e-3)


def test_the_stand_in_refuses_what_such_a_device_would():
    with stand_in_device() as device:
        with pytest.raises(TypeError, match="no float64"):
            torch.zeros(2, dtype=torch.float64).to(device)
        with pytest.raises(RuntimeError, match="two devices"):
            torch.zeros(2, device=device) + torch.zeros(2)


def test_the_generator_of_a_device_is_seeded_for_each_update_and_put_back(monkeypatch):
    stream, make_generator = torch.Generator(), torch.Generator
    backend = types.SimpleNamespace(
        get_rng_state=lambda device: stream.get_state(),
        set_rng_state=lambda state, device: stream.set_state(state),
    )

    def draws(seed_before):
        def loss(q, targets):
            drawn.append(torch.rand(1, generator=stream).item())
            return deep.q_loss(q, targets)

        drawn, before = [], stream.manual_seed(seed_before).get_state()
        with stand_in_device() as device:
            trained(made(device=device, loss=loss))
        assert torch.equal(stream.get_state(), before)
        return drawn

    monkeypatch.setattr(torch, DEVICE.type, backend, raising=False)
    monkeypatch.setattr(torch, "Generator", lambda device="cpu": make_generator())
    first = draws(1)
    assert first == draws(2)
    assert len(set(first)) == len(first) > 0
