"""Actions with many entries, and with floats."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from gymnasium.vector import SyncVectorEnv
from torch import nn

import olq_torch as olq
from olq_torch.agents.export import ExportedPolicy
from olq_torch.envs import batches
from olq_torch.envs.built_in import reentrant
from olq_torch.envs.masks import first_allowed, joint_masks, read_mask, read_masks
from olq_torch.envs.spaces import float_levels, index_actions
from olq_torch.envs.tensors import TensorIndexer

MIXED = Dict(amount=Box(0, 40, (2,)), where=Discrete(3, start=1))
SPACES = [
    Discrete(4, start=-1),
    MultiDiscrete([21] * 30),
    MultiBinary(70),
    Box(-2, 2, (2, 15)),
    Box(np.array([1.0, -5, 3]), np.array([9.0, -1, 3]), dtype=np.float64),
    Tuple([Box(-3, 3, (2,), np.int8), MIXED]),
]


@pytest.mark.parametrize("bounds", [(0, 2000), (-2, 2), (-1, 500), (5, 7), (-9, -3), (-1e-9, 1)])
def test_levels_cover_the_range_and_are_fine_near_zero(bounds):
    (low, high), levels = bounds, float_levels(*bounds, 41)
    centre = np.clip(0, low, high)
    assert len(levels) == 41 and {low, centre, high} <= set(levels)
    assert np.diff(levels).min() > 0 and np.diff(levels).max() < (high - low) / 20
    assert np.sort(np.abs(levels - centre))[1] < (high - low) / 900


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("count", [1, 5])
def test_digits_and_elements_match_in_arrays_and_tensors(space, count):
    host, device = index_actions(space, 41), TensorIndexer(space, 41)
    digits = np.random.default_rng(0).integers(host.sizes, size=(count, len(host.sizes)))
    elements = batches.listed(host.from_digits(digits))
    assert all(map(space.contains, elements))
    assert np.array_equal(host.digits(elements), digits)
    np.testing.assert_equal(host.element(host.index(elements[0])), elements[0])
    tensors = device.from_digits(torch.tensor(digits))
    assert np.array_equal(device.digits(tensors), digits)
    assert np.array_equal(host.digits(batches.from_vector(space, tensors, count)), digits)


def test_a_float_stands_for_its_nearest_level_and_what_is_outside_is_named():
    actions = index_actions(Box(-1, 1, (2,)), 3)
    assert actions.digits(np.array([[0.4, -0.6], [1, 0.51]])).tolist() == [[1, 0], [2, 2]]
    for bad in ([0, 1.5], [0, np.nan], [0], "up", None):
        with pytest.raises(olq.InputError, match="is not in"):
            actions.digits([[0, 0], bad])
    with pytest.raises(olq.InputError, match=r"1\.5.* is not in"):
        index_actions(MultiDiscrete([3, 3])).digits([[0, 1], [1.5, 0]])


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (Box(0, np.inf, (2,)), "no bounds"),
        (Box(0, np.finfo(np.float32).max, (2,)), "no bounds"),
        (Box(0, np.inf, (2,), np.int64), "no bounds"),
        (MIXED, "real numbers"),
        (Text(3), "made of numbers"),
    ],
)
def test_a_refusal_gives_the_true_cause(space, cause):
    with pytest.raises(olq.InputError, match=cause):
        olq.make_agent("olq", Discrete(2), space)


def test_masks_by_entry_are_multiplied_out_only_while_the_actions_are_few():
    for entries, width in ((5, 4**5), (6, 24), (40, 160)):
        space = MultiDiscrete([4] * entries)
        actions, given = index_actions(space), np.int8([0, 1, 1, 0] * (entries - 1) + [0] * 4)
        mask = read_mask(tuple(given.reshape(-1, 4)), actions)
        assert mask.shape == (width,)
        assert np.array_equal(read_masks(given[None], actions)[0], mask)
        assert np.array_equal(TensorIndexer(space).allowed(torch.tensor(given)[None])[0], mask)
        if entries < 40:
            assert joint_masks(mask, actions).sum() == 2 ** (entries - 1)
        stand_in = first_allowed(np.full((1, entries), 2), mask[None], actions)[0].tolist()
        assert stand_in == [1 if entries == 5 else 2] * (entries - 1) + [0]


class Orders(gymnasium.Env):
    """It pays the sum of an action's numbers, and insists that a mask is obeyed."""

    observation_space, objective = Box(0, 1, (1,)), "per-step"

    def __init__(self, space, mask=None):
        self.action_space, self.info = space, {} if mask is None else {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), dict(self.info)

    def step(self, action):
        assert self.action_space.contains(action)
        parts = action.values() if isinstance(action, dict) else [action]
        return self.reset()[0], sum(map(np.sum, parts)), False, False, dict(self.info)


@pytest.mark.parametrize("copies", [0, 3])
@pytest.mark.parametrize(
    ("space", "mask", "action", "reward"),
    [
        (Box(0, 40, (1,)), None, 3.125, 3.125),
        (Box(0, np.inf, (1,)), None, np.float32([70]), 70),
        (MultiDiscrete([21] * 30), None, [20] * 30, 600),
        (MultiDiscrete([3] * 50), np.int8([0, 1, 0] + [1] * 147), [2] * 50, 99),
        (MIXED, np.int8([0, 1, 1]), {"amount": [0.25, 7], "where": 1}, 9.25),
    ],
)
def test_a_rule_is_run_and_scored_unrounded(space, mask, action, reward, copies):
    def make():
        return Orders(space, mask)

    env = SyncVectorEnv([make] * copies) if copies else make()
    agent = olq.make_agent("rule", Orders.observation_space, space, policy=lambda _: action)
    result = olq.run(env, agent, 30, eval_steps=30)
    assert (result.total_reward, result.eval_gain) == (30 * reward, reward)
    assert olq.evaluate(env, lambda _: action, 30).mean == reward


class TensorOrders(gymnasium.vector.VectorEnv):
    num_envs, single_observation_space, objective = 2, Orders.observation_space, "per-step"

    def __init__(self, space):
        self.single_action_space = self.action_space = space
        self.observation_space = self.single_observation_space

    def reset(self, *, seed=None, options=None):
        return torch.zeros(2, 1), {}

    def step(self, actions):
        return torch.zeros(2, 1), actions.sum(1), *torch.zeros(2, 2, dtype=torch.bool), {}


@pytest.mark.parametrize("space", [Box(0, 20, (30,)), MultiDiscrete([21] * 30)])
def test_a_rule_and_an_export_play_in_tensors(space):
    env = TensorOrders(space)
    agent = olq.make_agent("rule", Orders.observation_space, space, policy=lambda _: [2] * 30)
    assert olq.run(env, agent, 20, eval_steps=20).eval_gain == 60
    policy = ExportedPolicy(Rising(21 * 30), space, False, levels=21, by_entry=True)
    assert olq.evaluate(env, policy, 20).mean == 600


class Rising(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.width = width

    def forward(self, observations):
        return observations.float()[:, :1] + torch.arange(self.width)


def test_values_by_entry_are_scored_and_exported():
    space, mask = MultiDiscrete([3] * 50), np.int8([1, 1, 0] + [1] * 147)
    policy = ExportedPolicy(Rising(150), space, True, by_entry=True)
    program = torch.export.export(policy, (torch.zeros(2, 1), torch.ones(2, 150)))
    for form in (Rising(150), policy, program):
        assert olq.evaluate(Orders(space, mask), form, 20).mean == 99

    policy = ExportedPolicy(Rising(13), MIXED, True, levels=5, by_entry=True)
    program = torch.export.export(policy, (torch.zeros(2, 1), torch.ones(2, 3)))
    for form in (policy, program):
        assert olq.evaluate(Orders(MIXED, np.int8([1, 1, 0])), form, 20).mean == 82
    with pytest.raises(olq.InputError, match="export_policy"):
        olq.evaluate(Orders(Box(0, 1, (2,))), Rising(10), 20)


def test_values_by_entry_obey_a_joint_mask():
    policy = ExportedPolicy(Rising(5), MultiDiscrete([2, 3]), False, by_entry=True)
    mask = torch.tensor([[0, 0, 1, 1, 0, 0]])
    assert policy(torch.zeros(1, 1), mask).tolist() == [[0, 2]]


@pytest.mark.parametrize("stations", [3, 7])
def test_a_long_network_plays_alike_in_every_form(stations):
    def score(mode, **device):
        env = gymnasium.make_vec("olq/Reentrant-v0", 2, mode, stations=stations, **device)
        return olq.evaluate(env, reentrant.last_buffer_first, 400)

    native = score("vector_entry_point")
    assert native == score("sync") == score("vector_entry_point", device="cpu")
    assert native.mean < 0 and not any("mask" in note for note in native.notes)


def test_a_lone_job_passes_every_station_of_a_long_network():
    recipe, rng = reentrant.Reentrant(arrival_rate=1e-12, stations=3), np.random.default_rng(0)
    state, steps = list(np.repeat(np.eye(9, dtype=int)[[0, 2]], 2000, axis=0).T), 0
    while np.any(state):
        action = reentrant.by_priority(state, [0, 1, 2] * 3)
        state, jobs = recipe.advance(state, action, recipe.draw(rng, 4000))
        steps += jobs
    times = steps.reshape(2, -1).mean(axis=1) / 2  # events come at rate 1/2 + 1 + 1/2
    assert times == pytest.approx([8 + 6 + 8 + 2 + 7 + 2, 4 + 1 + 4], rel=0.04)
