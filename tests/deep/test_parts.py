"""Each part can be replaced, changes nothing else, and is saved."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from helpers import DATA, Bandit, agent_for, plain, small_agent, through_disk, train
from torch import nn

import olq_torch as olq
from deep.distillation import Distillation
from deep.prioritised_replay import PrioritisedReplay
from olq_torch import deep
from olq_torch.envs.rules import Step, Steps
from olq_torch.envs.task import Task

SPACE = Box(-1, 1, (3,))
FORMAT_1_SPACES = {
    "default-box": SPACE,
    "default-discrete": Discrete(3),
    "dict": Dict(a=Discrete(2), b=Box(0, 255, (4, 4, 2), np.uint8)),
    "matrix": Box(0, 50, (2, 3)),
    "image": Box(0, 255, (5, 5, 3), np.uint8),
}
QUICK = {"learning_starts": 4, "batch_size": 8, "first_epoch": 7, "hidden": [8]}


def feed(agent, first=0, last=20):
    for t in range(first, last):
        observation, following = np.sin(np.arange(6.0) * t).reshape(2, 3)
        agent.update(observation, agent.act(observation), np.cos(t), following, t % 5 == 4)
    return agent


def made(seed=0, **options):
    return olq.make_agent("olq-deep", SPACE, Discrete(2), seed, **QUICK | options)


def heads_differ(a, b):
    return not torch.allclose(a.network.weight, b.network.weight, atol=1e-4)


class Doubling(deep.Encoder):
    def forward(self, observations):
        return super().forward(observations).repeat(1, 2)


class Shifted(deep.QNetwork):
    def heads(self, features):
        return super().heads(features) + 1


class Gloomy(deep.FrozenValue):
    def forward(self, inputs, optimism):
        return super().forward(inputs, optimism) - 1


def noisy_torso(shape):
    return nn.Sequential(nn.Linear(shape[0], 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.ReLU())


PARTS = {
    "encoder": {"encoder": Doubling},
    "network": {"network": Shifted},
    "sweep": {"update": lambda *arguments: deep.backward_sweep(*arguments) + 1},
    "loss": {"loss": lambda q, targets: (q - targets).abs().mean()},
    "huber": {"loss": "huber", "novelty": 30},
    "target": {"target": Gloomy},
    "targets": {"targets": lambda batch, known: batch.rewards + known.q.mean(0) / 2},
    "counts": {"counts": Distillation},
    "reset": {"reset": lambda network, target, batch: network.weight.mul_(0.5)},
    "replay": {"replay": PrioritisedReplay},
    "train mode": {"train_mode": True, "torso": noisy_torso},
    "clipping": {"max_grad_norm": 1e-9},
}


@pytest.mark.parametrize("options", PARTS.values(), ids=PARTS)
def test_a_part_takes_effect_and_resumes_exactly(options):
    before = torch.get_rng_state()
    whole = feed(made(**options))
    assert heads_differ(whole, feed(made(**dict(list(options.items())[1:]))))
    resumed = made(seed=5, **options)
    resumed.load_state_dict(through_disk(feed(made(**options), last=11).state_dict()))
    assert plain(feed(resumed, first=11).network.state_dict()) == plain(whole.network.state_dict())
    assert torch.equal(torch.get_rng_state(), before)


class SameValue(deep.FrozenValue):
    pass


class SameReplay(deep.Replay):
    pass


class SameHeads(deep.DuelingQNetwork):
    pass


SAME = {
    "target": SameValue,
    "replay": SameReplay,
    "network": SameHeads,
    "targets": lambda *arguments: deep.td_targets(*arguments),
    "update": lambda *arguments: deep.backward_sweep(*arguments),
    "reset": lambda *arguments: None,
    "optimizer": torch.optim.Adam,
}


@pytest.mark.parametrize("kind", SAME)
def test_giving_one_part_changes_that_part_alone(kind):
    usual, own = (made(train_every=1, **x) for x in ({}, {kind: SAME[kind]}))
    for agent in (usual, own):
        agent.prepare(Task("per-step", None, None), 100)
        feed(agent, last=6 if kind == "reset" else 20)  # a reset's batch takes random numbers
    assert dict(own.options) == dict(usual.options) | {kind: SAME[kind]}
    torch.testing.assert_close(
        own.network.state_dict(), usual.network.state_dict(), atol=1e-4, rtol=0
    )


def test_a_loop_inside_no_grad_still_trains_the_torso():
    agents = [made(torso=noisy_torso) for _ in range(2)]
    with torch.no_grad():
        feed(agents[0])
    assert plain(agents[0].network.state_dict()) == plain(feed(agents[1]).network.state_dict())


def test_an_idle_batch_norm_gets_a_note():
    assert "BatchNorm1d and Dropout" in made(torso=noisy_torso).notes[0]
    assert made(torso=noisy_torso, train_mode=True).notes == []


@pytest.mark.parametrize("name", ["olq-deep", "dqn", "boot-dqn"])
def test_a_vector_step_may_come_in_pieces(name):
    rng = np.random.default_rng(0)
    seen = rng.uniform(-1, 1, (28, 3))
    steps = [
        Step(seen[t], t % 2, t**2, seen[t + 4], t % 7 == 0, env_index=t % 4) for t in range(24)
    ]
    states = []
    for size in (1, 2, 4):
        agent = olq.make_agent(name, SPACE, Discrete(2), learning_starts=4, train_every=5)
        for start in range(0, 24, size):
            agent.update_vector(Steps.of(steps[start : start + size]), (start + size) % 4 == 0)
        states.append(plain(agent.state_dict()))
    assert states[0] == states[1] == states[2]


@pytest.mark.parametrize("name", ["olq-deep", "dqn", "boot-dqn"])
@pytest.mark.parametrize("space", [Discrete(2), Box(0, 1, ())])
def test_a_missing_action_is_never_played_and_never_inside_a_max(name, space):
    options = {"learning_starts": 8, "batch_size": 16, "learning_rate": 0.01, "hidden": [16]}
    options |= {"members": 2, "prior_scale": 0.1} if name == "boot-dqn" else {}
    options |= {"target_every": 10} if name == "dqn" else {}
    agent = olq.make_agent(name, space, Discrete(2), objective="per-episode", **options)
    for _ in range(100):  # action 0 has paid 1 in state 1, but is missing when we get there
        agent.update(1, 0, 1.0, 1, terminated=True)
        agent.update(1, 1, -1.0, 1, terminated=True)
        agent.update(0, 0, 0.0, 1, next_mask=[0, 1])
    assert agent.export()(torch.tensor([0]))[0, 0] == pytest.approx(-1, abs=0.3)
    assert {agent.act(1, greedy=t % 2, mask=[0, 1]) for t in range(20)} == {1}
    assert agent.act_batch([1, 1], masks=np.eye(2, dtype=bool)[::-1]) == [1, 0]


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
def test_the_models_missing_actions_are_taken_as_given(name):
    R = np.array([[-np.inf, -1, -2], [-3, -np.inf, -np.inf]])
    env = olq.make_env(olq.mdp.FiniteMDP.from_arrays(np.full((2, 3, 2), 0.5), R))
    agent, _ = train(env, name, 300)
    states, actions = agent.replay.read(np.arange(300)).inputs, agent.replay.column("action")
    assert np.isfinite(R[states.numpy(), actions.numpy()]).all()
    assert agent.policy().argmax(1).tolist() == [1, 0]
    assert (agent.export()(torch.arange(2)).isinf().numpy() == np.isinf(R)).all()


def test_a_reward_outside_the_given_range_gets_a_note():
    assert "reward_range" in train(Bandit(), "olq-deep", 20, reward_range=(0, 0.5))[1].notes[-1]
    assert small_agent("olq-deep", reward_range=(0, 1)).notes == []


def test_per_step_a_termination_leads_to_the_restart():
    agent = small_agent("olq-deep", objective="per-step")
    agent.update(0, 0, 1.0, 1, terminated=True)
    loaded = small_agent("olq-deep")
    loaded.load_state_dict(through_disk(agent.state_dict()))
    loaded.act(2)
    seen = loaded.replay.read([0])
    assert (seen.next_inputs.item(), seen.terminated.item(), loaded.per_episode) == (
        2,
        False,
        False,
    )


@pytest.mark.parametrize("name", FORMAT_1_SPACES)
def test_a_state_of_format_1_gives_its_values_and_goes_on(name):
    saved = torch.load(DATA / "format-1" / "deep-agent-states.pt", weights_only=True)[name]
    env = Bandit(FORMAT_1_SPACES[name])
    assert repr(env.observation_space) == saved["space"]
    agent, again = (agent_for(env, "olq-deep", **saved["options"]) for _ in range(2))
    agent.load_state_dict(saved["state"])
    records = agent.encoder.store([env.reset(seed=seed)[0] for seed in range(4)])
    q = agent.network(agent.encoder.inputs(records))
    torch.testing.assert_close(q, saved["q_after_reset_seeds_0_to_3"])
    rows = torch.arange(70)
    assert agent.counts.counter(agent.replay.records(rows)).equal(agent.replay.read(rows).cells)
    again.load_state_dict(through_disk(agent.state_dict()))
    for learner in (agent, again):
        olq.run(Bandit(FORMAT_1_SPACES[name]), learner, 10, eval_episodes=1)
    assert agent.steps == 80
    assert plain(agent.state_dict()) == plain(again.state_dict())


def test_dqn_centres_rewards_per_step():
    agent = small_agent("dqn", 1, 2, objective="per-step", target_every=5, centring_rate=0.1)
    for t in range(400):
        agent.update(0, t % 2, 100.0 + 2 * (t % 2), 0)
    assert 101.3 < agent.average_reward <= 102.1  # toward the greedy policy's, not the play's 101
    assert agent.export()(torch.tensor([0])).abs().max() < 100


def test_boot_dqn_keeps_its_priors_and_one_member_for_an_episode():
    agent = small_agent(
        "boot-dqn", 1, 8, learning_starts=1, mask_probability=0.5, learning_rate=1e-9
    )
    priors, episodes = plain(agent.network.prior.state_dict()), []
    for _ in range(6):
        episodes.append(set())
        for t in range(3):
            episodes[-1].add(action := agent.act(0))
            agent.update(0, action, 0.0, 0, terminated=t == 2)
    assert set(map(len, episodes)) == {1} != {len(set.union(*episodes))}
    assert plain(agent.network.prior.state_dict()) == priors


def test_signals():
    agent = feed(made(horizon=40))
    before, signals = plain(agent.state_dict()), agent.diagnostics()
    assert len([name for name in signals if name.startswith("q/head_")]) == 16
    assert {"q/head_1", "q/head_40", "gradient_norm", "bonus", "v_span"} <= set(signals)
    assert set(agent.histograms()) == {"q", "bonus"}
    assert plain(agent.state_dict()) == before
    assert "loss" not in feed(made(), last=2).diagnostics()
