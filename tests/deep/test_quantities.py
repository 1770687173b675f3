"""Neighbouring actions share their weights only where replay shows them to be amounts."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from helpers import through_disk

import olq_torch as olq
from olq_torch.deep.storage.quantities import EVIDENCE, are_quantities, smooth_heads
from olq_torch.envs.rules import Step

ACTIONS = 9
SHUFFLED = np.array([4, 8, 0, 6, 2, 7, 1, 5, 3])


def stock_steps(seed, delivered=lambda a: a, cost=lambda a: 0 * a, size=EVIDENCE):
    rng = np.random.default_rng(seed)
    stock, a, demand = (
        rng.integers(20, size=size),
        rng.integers(ACTIONS, size=size),
        rng.poisson(4, size),
    )
    left = (stock - demand).clip(0)
    return stock[:, None], a, (left + delivered(a))[:, None], -left - cost(a)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({"cost": lambda a: 0.3 * a**2}, True),
        ({"delivered": lambda a: SHUFFLED[a]}, False),
        ({"delivered": lambda a: 0 * a}, False),
        ({"delivered": lambda a: 3 * (a // 3)}, False),
        ({"cost": lambda a: SHUFFLED[a]}, False),
    ],
)
def test_actions_are_amounts_only_if_all_that_they_do_follows_their_number(seed, changes, expected):
    assert are_quantities(*stock_steps(seed, **changes)) is expected


def test_smoothing_keeps_a_parabola_and_a_fixed_cost_and_flattens_a_spike():
    network, a = olq.deep.QNetwork(torch.nn.Identity(), 1, 2, 21), torch.arange(21.0)[:, None]
    parabola = (a / 20 - 0.3) ** 2
    network.weight.data[:], network.bias.data[:] = parabola, parabola - (a > 0) * 5.0
    network.weight.data[0, 10] += 1
    smooth_heads(network, 1.0)
    torch.testing.assert_close(network.weight[1], parabola)
    torch.testing.assert_close(network.bias[1], parabola - (a > 0) * 5.0)
    rest = (network.weight.data[0] - parabola)[:, 0]
    assert 0.2 < rest[9] < rest[10] < 0.5
    assert rest.sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("are_shuffled", [False, True])
def test_the_agent_smooths_only_amounts_and_remembers_its_verdict(are_shuffled):
    def make(strength):
        options = {"smooth_actions": strength, "train_every": 512, "learning_starts": EVIDENCE}
        return olq.make_agent("olq-deep", Box(0, 40, (1,), int), Discrete(ACTIONS), **options)

    steps = stock_steps(0, lambda a: SHUFFLED[a] if are_shuffled else a)
    plain, smoothing, loaded = make(0), make(1e4), make(1e4)
    for agent in (plain, smoothing):
        agent.update_batch([Step(s, a, r, s2) for s, a, s2, r in zip(*steps, strict=True)])
    assert torch.equal(plain.network.weight, smoothing.network.weight) == are_shuffled
    loaded.load_state_dict(through_disk(smoothing.state_dict()))
    assert loaded.has_quantities is (not are_shuffled)
