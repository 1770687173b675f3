from itertools import pairwise

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TransformReward
from helpers import Bandit, agent_for, small_agent, through_disk, train
from torch import nn

import olq_torch as olq
from olq_torch.deep import Encoder
from olq_torch.deep.counters import (
    ExactCounter,
    GridCounter,
    HashCounter,
    SimHashCounter,
    make_counter,
)
from olq_torch.deep.presets import for_length
from olq_torch.deep.rarity import WHOLE, Rarity
from olq_torch.envs.task import Task


def test_it_explores_deep_sea_and_needs_its_counts_to():
    env = olq.make_env("deep-sea", size=12)
    assert train(env, "olq-deep", 2400, train_every=3)[1].eval_return == pytest.approx(0.99)
    assert train(env, "olq-deep", 2400, train_every=3, bonus=0, novelty=0)[1].eval_return < 0.5


def test_it_learns_costs_in_their_own_units():
    env = olq.make_env("lost-sales", lead_time=1)
    result = olq.run(env, agent_for(env, "olq-deep"), 5000, log_every=5000)
    assert -5 < result.eval_gain <= -4.04


def test_frozen_lake_needs_no_wrapper():
    assert train("FrozenLake-v1", "olq-deep", 200)[1].gap_regret > 0


@pytest.mark.parametrize("reward", [0.001, 50.0])
def test_novelty_cannot_lift_values_above_any_possible_return(reward):
    """No state comes again, so novelty is always paid. The best return is twice the reward."""

    def mean_value(**options):
        space, rng = Box(-1, 1, (6,)), np.random.default_rng(0)
        settings = {"objective": "per-episode", "discount": 0.5, "first_epoch": 50, "bonus": 0}
        agent = olq.make_agent("olq-deep", space, Discrete(2), horizon=1, **settings, **options)
        states = rng.uniform(-1, 1, (601, 6)).astype(np.float32)
        for state, following in pairwise(states):
            agent.update(state, agent.act(state), reward, following)
        return agent.export()(torch.tensor(states)).mean().item() / reward

    assert mean_value() == pytest.approx(2, abs=0.1)
    assert mean_value(cap_values=False) > 2.5


def test_one_wild_guess_cannot_pull_all_values_below_any_possible_return():
    """V̄ is projected to within 2H* of its least value."""
    settings = {"objective": "per-episode", "discount": 0.5, "learning_starts": 40, "span": 5}
    agent = olq.make_agent(
        "olq-deep", Box(-1, 1), Discrete(1), first_epoch=1, hidden=[], **settings
    )
    agent.network.weight.data.fill_(1000)
    states = np.linspace(-1, 1, 41, dtype=np.float32)[:, None]
    for state, following in pairwise(states):
        agent.update(state, 0, -1.0, following)
    values = agent.target(torch.tensor(states), olq.deep.Optimism())
    assert values.aminmax() == pytest.approx((-2, 2))


def test_untried_actions_look_good():
    agent = small_agent("olq-deep", 1, 4)
    for action in (0, 1, 3):
        agent.update(0, action, 0.0, 0)
    assert {agent.act(0) for _ in range(20)} == {2}


@pytest.mark.parametrize(
    ("space", "kind"),
    [
        (Discrete(9), ExactCounter),
        (Box(-np.inf, np.inf, (4,)), GridCounter),
        (Box(0, 1, (30,)), HashCounter),
        (Discrete(2**21), HashCounter),
        (Box(0, 255, (8, 8, 3), np.uint8), HashCounter),
        (Box(0, 255, (40, 40, 3), np.uint8), SimHashCounter),
    ],
)
def test_the_counter_suits_the_space_and_is_bounded(space, kind):
    counter = make_counter("auto", Encoder(space), 2, 0)
    space.seed(0)
    samples = [space.sample() for _ in range(8)]
    cells = list(map(counter.index, samples))
    assert type(counter) is kind
    assert 0 <= min(cells) < max(cells) < counter.size <= 2**20
    assert list(map(counter.index, samples)) == cells


@pytest.mark.parametrize("shape", [(10, 10, 4), (3, 40, 40)])
def test_images_get_convolutions_and_stay_bytes(shape):
    agent, _ = train(Bandit(Box(0, 255, shape, np.uint8)), "olq-deep", 70, replay_size=100)
    assert any(isinstance(layer, nn.Conv2d) for layer in agent.network.torso)
    assert agent.encoder.input_shape[0] == min(shape)
    assert agent.state_dict()["replay"]["record_0"].dtype == torch.uint8


def test_inputs_are_scaled_only_where_their_size_calls_for_it():
    bounds = np.float32([0.1, 28, 500, np.inf])
    scaled = Encoder(Box(-bounds, bounds))(torch.tensor([[0.05, 3, 250, 7]]))
    assert scaled[0].tolist() == pytest.approx([0.5, 3, 0.5, 7])
    assert Encoder(Box(0, 20, (1,), np.int64))(torch.tensor([[5]])) == 0.25


def test_your_own_module_is_trained_as_a_copy():
    torso = nn.Sequential(nn.Linear(3, 8), nn.Tanh())
    agent, result = train(Bandit(), "olq-deep", 300, torso=torso, optimizer="torch.optim:RMSprop")
    assert result.eval_return == 5
    assert not torch.equal(agent.network.torso[1][0].weight, torso[0].weight)


def test_a_loaded_agent_hashes_as_the_saved_one_did():
    env = Bandit(Box(-1, 1, (20,)))
    agent, _ = train(env, "olq-deep", 30)
    loaded = agent_for(env, "olq-deep", seed=5)
    loaded.load_state_dict(through_disk(agent.state_dict()))
    assert loaded.diagnostics() == agent.diagnostics()
    observation = env.reset(seed=0)[0]
    assert loaded.counts.counter.index(observation) == agent.counts.counter.index(observation)


@pytest.mark.parametrize(("saved", "loaded"), [(20, 100), (100, 20)])
def test_replay_of_another_size_loads(saved, loaded):
    source, _ = train(Bandit(), "olq-deep", 50, replay_size=saved)
    agent = agent_for(Bandit(), "olq-deep", replay_size=loaded)
    agent.load_state_dict(source.state_dict())
    assert len(agent.state_dict()["replay"]["action"]) == 20


def test_a_nan_observation_names_its_step():
    agent = olq.make_agent("olq-deep", Box(-1, 1, (2,)), Discrete(2))
    with pytest.raises(olq.DivergenceError, match="observation at step 1"):
        agent.update(np.zeros(2), 0, 0.0, np.array([0, np.nan]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "abacus"}, "device"),
        ({"torso": "conv"}, "images"),
        ({"torso": nn.Linear(7, 2)}, r"shape \[3\]"),
        ({"counts": nn.Identity()}, "as a class"),
        ({"loss": "hubre"}, "'huber'"),
        ({"counter": "simhsah"}, "'simhash'"),
        ({"replay_size": 10**12}, "replay_size"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(olq.InputError, match=message):
        small_agent("olq-deep", **options)


@pytest.mark.parametrize("task", ["CartPole-v1", "MountainCar-v0", "CliffWalking-v1"])
def test_the_unit_of_the_rewards_does_not_matter(task):
    def weights(factor):
        env = TransformReward(olq.make_env(task), lambda reward: factor * reward)
        agent = agent_for(env, "olq-deep", first_epoch=50)
        olq.run(env, agent, 200, eval_episodes=1, eval_steps=1, log_every=200)
        return agent.network.weight

    torch.testing.assert_close(weights(0.001), weights(700), atol=1e-3, rtol=0)


def test_an_untried_action_is_tried_however_bad_it_looks():
    agent = small_agent("olq-deep", 2, 2, objective="per-episode", learning_starts=1)
    for _ in range(50):
        agent.update(0, 1, -100.0, 0, terminated=True)
        agent.update(1, 0, -1.0, 1, terminated=True)
    assert (agent.act(1, greedy=True), agent.act(1)) == (0, 1)


def test_rare_pairs_are_replayed_as_often_as_common_ones():
    agent = small_agent("olq-deep", rare_share=1, learning_starts=10**6, replay_size=1000)
    for t in range(1538):
        agent.update(int(t % 50 == 0), 0, 0.0, 0)
    drawn = agent.replay.sample(2000, torch.Generator().manual_seed(0)).inputs
    assert drawn.float().mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_rare_steps_are_drawn_by_their_running_totals(seed):
    rng = np.random.default_rng(seed)
    capacity = int(rng.integers(1, 200))
    counts = olq.deep.CellCounts(olq.deep.Encoder(Discrete(20)), 3)
    counts.table.copy_(torch.tensor(rng.integers(30, size=(20, 3))))
    cells, actions = (torch.tensor(rng.integers(n, size=capacity)) for n in (20, 3))
    rarity = Rarity(counts, capacity)
    for added in rng.integers(1, 60, size=8).cumsum().tolist():  # replay may wrap around
        rows = np.arange(added) % capacity
        totals = np.cumsum(WHOLE // counts.table[cells[rows], actions[rows]].long().numpy().clip(1))
        first, second = (torch.Generator().manual_seed(added) for _ in range(2))
        points = torch.randint(2**62, (50,), generator=first).numpy() % totals[-1]
        drawn = rarity.draw(50, second, added, lambda rows: (cells[rows], actions[rows]))
        assert drawn.tolist() == rows[totals.searchsorted(points, side="right")].tolist()


def test_an_export_undoes_the_widened_gaps():
    agent = small_agent("olq-deep", 1, widen_gaps=0.5, novelty=0, bonus=0)
    for t in range(200):
        agent.update(0, t % 2, 2.0 - t % 2, 0, terminated=True)
    assert agent.q.mean(0)[0].diff().item() * agent.reward_scale[1] == pytest.approx(-2, abs=0.2)
    assert agent.export()(torch.tensor([0]))[0].tolist() == pytest.approx([2, 1], abs=0.1)


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
def test_a_long_run_sets_what_the_user_left_open_also_in_a_reloaded_agent(name, reloaded):
    env, task = olq.make_env("lost-sales"), Task("per-step", None, None)
    agent = agent_for(env, name, batch_size=7)
    remade, loaded = reloaded(agent), agent_for(env, name, batch_size=7)
    for learner in (agent, remade):
        learner.prepare(task, 500_000)
    loaded.load_state_dict(through_disk(agent.state_dict()))
    assert (
        (agent.options.batch_size, agent.options.train_every)
        == (7, for_length(500_000)["train_every"])
        != (7, 1)
    )
    assert agent.options == remade.options == loaded.options
    assert {x.optimizer.param_groups[0]["lr"] for x in (agent, remade, loaded)} == {4e-3}
