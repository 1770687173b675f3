"""The presets, and the parts that the one for numbers brings."""

import itertools
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from helpers import Bandit, agent_for, train

import olq_torch as olq
from olq_torch.deep import DuelingQNetwork
from olq_torch.deep.dueling import GREEDY_SHARE, USUAL_TEMPERATURE
from olq_torch.deep.presets import for_length
from olq_torch.envs.rules import Step
from olq_torch.envs.task import Task, describe_task

PER_STEP = {"objective": "per-step", "learning_starts": 64, "batch_size": 64, "hidden": [16, 16]}
PER_STEP |= {"train_every": 2, "first_epoch": 16}
READINGS = np.random.default_rng(0).integers(21, size=(401, 1))


def quiz(space, show, steps=400, is_right=lambda x, action: action == (x > 10), **options):
    """An agent that was paid for saying whether a reading from 0 to 20 is in its upper half."""
    agent, shown = (
        olq.make_agent("olq-deep", space, Discrete(2), **PER_STEP | options),
        show(READINGS),
    )
    rewards = [float(is_right(x, t % 2)) for t, x in enumerate(READINGS[:, 0])]
    agent.update_batch([Step(shown[t], t % 2, rewards[t], shown[t + 1]) for t in range(steps)])
    return agent


def answers(agent, show):
    return agent.export()(torch.tensor(show(np.arange(21)[:, None])))


@pytest.mark.parametrize(
    ("space", "preset"),
    [
        (Box(0, 9, (3,), np.int64), "numbers"),
        (Box(-np.inf, np.inf, (2, 3)), "numbers"),
        (Dict(a=MultiDiscrete([9, 3]), b=Box(0, 1)), "numbers"),
        (Discrete(9), "names"),
        (Box(0, 1, (10, 10)), "names"),
        (Box(0, 255, (7, 7, 3), np.uint8), "boards"),
        (Box(0, 1, (10, 10, 4), np.bool_), "images"),
    ],
)
def test_auto_goes_by_the_structure(space, preset):
    assert olq.make_agent("olq-deep", space, Discrete(2)).options.preset == preset


def test_a_run_says_which_preset_it_took(olq_cli):
    assert train(Bandit(), "olq-deep", 5, preset="names")[1].preset == "names"
    brief = "--steps", "5", "--seeds", "1", "--set", "eval_episodes=1"
    output = olq_cli("run", "--env", "CartPole-v1", "--agent", "olq-deep", *brief)[1]
    assert "took the preset numbers" in output


def test_with_few_copies_a_run_updates_more_often():
    def interval(env):
        agent = agent_for(one, "olq-deep")
        agent.prepare(describe_task(env), 500_000)
        return agent.options.train_every

    one, many = olq.make_env("criss-cross"), gymnasium.make_vec("olq/CrissCross-v0", 16)
    assert [interval(x) for x in (one, [one, one], many)] == [12, 24, 57]


def test_a_slightly_longer_run_gets_nearly_the_same_setting():
    for steps in np.geomspace(100, 10**7, 200).astype(int).tolist():
        shorter, longer = for_length(steps), for_length(steps + steps // 100)
        assert longer == pytest.approx(shorter, rel=0.13)


@pytest.mark.parametrize(
    ("space", "show"),
    [
        (Box(0, 1e5, (1,)), np.float32),
        (Box(0, np.inf, (1,)), lambda x: np.float32(250 * x)),
        (Box(0, 1, (1,)), lambda x: np.float32(x / 1000)),
    ],
)
def test_how_a_number_is_declared_does_not_matter(space, show):
    whole, other = quiz(Box(0, 20, (1,), np.int64), np.int64, 100), quiz(space, show, 100)
    assert answers(whole, np.int64).std() > 0.01
    torch.testing.assert_close(answers(other, show), answers(whole, np.int64), atol=2e-3, rtol=0)
    assert (
        other.counts.table.count_nonzero()
        == whole.counts.table.count_nonzero()
        == len({*zip(READINGS[:100, 0], [0, 1] * 50, strict=True)})
    )


@pytest.mark.parametrize(
    "wanted", [np.arange(21) > 10, np.arange(21) * 7 % 3 == 0], ids=["amount", "name"]
)
def test_an_entry_of_a_multi_discrete_may_be_a_name_or_an_amount(wanted):
    options = {"is_right": lambda x, action: action == wanted[x], "learning_rate": 0.02}
    agent = quiz(MultiDiscrete([21]), np.int64, discount_horizon=1e-9, batch_size=128, **options)
    assert (answers(agent, np.int64).argmax(1).numpy() == wanted).sum() >= 20


def test_calibrating_leaves_the_values_and_sigma_as_they_are():
    network = quiz(Box(0, 20, (1,)), np.float32, 95).network
    features = 9 * torch.rand(50, 16, generator=torch.Generator().manual_seed(0))
    network.torso, scale = torch.nn.Identity(), network.sigma_scale.item()
    with torch.no_grad():
        before = network(features).amax(1), network.sigma(features)
        network.calibrate(features)
        torch.testing.assert_close((network(features).amax(1), network.sigma(features)), before)
    assert network.sigma_scale != scale


def test_an_error_of_v_alone_does_not_pass_for_a_gap():
    network = DuelingQNetwork(torch.nn.Identity(), features=1, horizon=1, sizes=[2])
    with torch.no_grad():
        network.advantage[0, 0] = 1
        network.advantage *= -USUAL_TEMPERATURE / network(torch.ones(1, 1))[0, 1]
    batch = SimpleNamespace(actions=torch.tensor([0, 1]), masks=None)
    gaps = -network.taken(torch.ones(2, 1), batch).q[0]
    assert gaps.tolist() == pytest.approx([0, USUAL_TEMPERATURE])

    def pull(shares):
        return torch.autograd.grad(gaps @ shares, network.advantage, retain_graph=True)[0].norm()

    second = (1 - GREEDY_SHARE) / 5  # when exploring, it is played a quarter as often as the first
    assert pull(torch.tensor([1 - second, second])) < 1e-6 < 0.1 < pull(torch.tensor([0.5, 0.5]))


def test_the_horizon_grows_with_the_share_of_the_run_that_is_done():
    agent, restarts = agent_for(Bandit(Box(0, 1)), "olq-deep"), []
    agent.prepare(Task("per-step", None, None), 1000)
    for agent.steps in (0, 100, 1000, 10**6):
        restarts.append(agent.restart_after)
    assert restarts == pytest.approx([4 * 5, 4 * 15, 4 * 1005, 4 * 1005])


def test_play_is_soft_but_mostly_greedy():
    agent = quiz(Box(0, 20, (1,)), np.float32, 200, temperature=0.3)
    differs = np.array(agent.act_batch([[3]] * 2000)) != agent.act([3], greedy=True)
    assert 0 < differs[::2].sum() < 500 and 0 < differs[1::2].sum() < 500


def test_every_copy_is_drawn_to_an_untried_action():
    agent = quiz(Box(0, 20, (1,)), np.float32, 200, acting_bonus=1e4)
    greedy, records = agent.act([3], greedy=True), agent.encoder.store([[3]])
    agent.counts.table[agent.counts.cells(records), greedy] = 10**6
    differs = np.array(agent.act_batch([[3]] * 200)) != greedy
    assert differs.all()


def test_a_huge_noise_in_one_state_does_not_make_play_random_there():
    agent = quiz(Box(0, 20, (1,)), np.float32, 200)
    with torch.no_grad():
        agent.network.log_sigma[-1] += 20
    assert np.mean(np.array(agent.act_batch([[3]] * 2000)) != agent.act([3], greedy=True)) < 0.05


def test_fitting_the_cells_anew_does_not_undo_a_hard_reset():
    agent = quiz(Box(0, 20, (1,)), np.float32, 130, reset="hard", first_epoch=100)
    assert agent.options.counter == "fitted"
    assert agent.counts.table.sum() == 30


def test_a_run_per_step_brings_its_heads_and_loses_nothing_of_the_users():
    fresh, hooked = (agent_for(Bandit(Box(0, 1)), "olq-deep") for _ in range(2))
    torso, optimizer, task = fresh.network.torso, fresh.optimizer, Task("per-step", None, None)
    fresh.prepare(task, 100)
    assert isinstance(fresh.network, DuelingQNetwork)
    assert (fresh.network.torso, fresh.optimizer) == (torso, optimizer)
    hooked.network.register_forward_hook(lambda *_: None)
    with pytest.raises(olq.InputError, match="objective='per-step'"):
        hooked.prepare(task, 100)


def test_beyond_the_numbers_seen_the_greedy_policy_is_that_of_their_bound():
    agent = quiz(Box(-np.inf, np.inf, (1,)), np.float32, 200)
    values = agent.export()(torch.tensor([[-1e4], [0], [19], [20], [1e4]])).tolist()
    assert values[0] == pytest.approx(values[1], abs=1e-5)
    assert values[2] != pytest.approx(values[3], abs=1e-5) == values[4]
    assert agent.act_batch([[-1e4], [1e4]], greedy=True) == np.argmax(values, 1)[[0, 4]].tolist()


def test_neither_an_early_runaway_nor_the_start_stretches_the_bounds():
    agent = olq.make_agent("olq-deep", Box(-np.inf, np.inf, (1,)), Discrete(2), **PER_STEP)
    path = [-5, *range(20), *[90, 60, 30], *READINGS[:300, 0]]
    for t, (x, following) in enumerate(itertools.pairwise(path)):
        agent.update([x], t % 2, -float(x), [following])
        if t == 30:  # nothing else is known yet
            assert agent._greedy_policy()._bounds[0].ravel().tolist() == [0, 90]
    assert agent._greedy_policy()._bounds[0].ravel().tolist() == [0, 20]


def bounds_after(space, path):
    agent = olq.make_agent("olq-deep", space, Discrete(2), **PER_STEP | {"learning_starts": 10**4})
    agent.update_batch([Step(x, 0, 0.0, following) for x, following in itertools.pairwise(path)])
    return agent._greedy_policy()._bounds[0]


def test_the_bounds_leave_out_the_furthest_few_steps_but_not_a_rare_alarm():
    path = np.column_stack([np.arange(4000) % 21, np.zeros(4000)])
    path[3000] = 90, 7
    assert bounds_after(Box(-np.inf, np.inf, (2,)), path).tolist() == [[0, 0], [20, 7]]


def test_a_switch_that_was_off_only_at_the_start_is_not_cut_off():
    path = np.column_stack([np.arange(4000) % 21, np.ones(4000)])
    path[0] = -5, 0
    assert bounds_after(Box(-np.inf, np.inf, (2,)), path).tolist() == [[0, 0], [20, 1]]


def test_a_category_that_was_never_seen_is_not_cut_off():
    assert bounds_after(MultiDiscrete([30]), READINGS).tolist() == [[0] * 30, [1] * 30]


def test_one_far_state_does_not_change_the_size_of_the_values():
    network = quiz(Box(0, 20, (1,)), np.float32, 95).network
    features, sizes = 999 * torch.rand(200, 16, generator=torch.Generator().manual_seed(0)), []
    network.log_sigma.detach().zero_()
    network.torso = torch.nn.Identity()
    for factor in (1, 10**4):
        features[0] *= factor
        with torch.no_grad():
            network.calibrate(features)
        sizes.append(network.value_scale.item())
    assert sizes[1] == pytest.approx(sizes[0], rel=0.05)
    assert sizes[0] > network.sigma_scale


def test_a_short_first_run_does_not_keep_a_long_second_one_short_sighted():
    fresh, tried = (agent_for(Bandit(Box(0, 1)), "olq-deep") for _ in range(2))
    olq.run(Bandit(Box(0, 1)), tried, 2, objective="per-step", eval_steps=10)
    for agent in (fresh, tried):
        agent.prepare(Task("per-step", None, None), 10**6)
        agent.steps = 500_000
    assert 1 / (1 - tried._discount()) == pytest.approx(255, abs=0.01)
    assert tried._discount() == pytest.approx(fresh._discount())


def test_the_first_different_reward_does_not_end_the_run():
    agent = olq.make_agent("olq-deep", Box(0, 20, (1,)), Discrete(2), **PER_STEP)
    agent.update_batch([Step([t % 9], t % 2, -float(t != 100), [t % 7]) for t in range(120)])
    assert agent._latest[0] < 10  # the loss


def test_many_actions_do_not_take_gigabytes_of_counts():
    space = Box(-1, 1, (9,), seed=0)
    agent = olq.make_agent("olq-deep", space, Discrete(11**3), learning_starts=2)
    for _ in range(3):
        agent.update(seen := space.sample(), agent.act(seen), 1.0, space.sample())
    assert agent.counts.table.nbytes <= 2**26 and agent.network.weight.any()


def test_a_short_run_learns():
    env = Bandit(Box(0, 1))
    result = olq.run(
        env, agent_for(env, "olq-deep"), 900, objective="per-step", eval_steps=100, log_every=900
    )
    assert (result.eval_gain, "td_error" in result.rows[-1]) == (1, True)


@pytest.mark.parametrize(("options", "is_cut"), [({}, True), ({"max_grad_norm": None}, False)])
def test_one_wild_gradient_does_not_stall_the_optimiser(options, is_cut):
    agent = quiz(Box(0, 20, (1,)), np.float32, 197, **options)
    agent.network.sigma_scale.mul_(1e-4)
    agent.network.gap_scale.mul_(1e-4)
    agent.update([3], 0, 1.0, [4])
    squares = sum(state["exp_avg_sq"].sum() for state in agent.optimizer.state.values())
    assert agent.diagnostics()["gradient_norm"] > 1000
    assert (squares < 10) == is_cut
