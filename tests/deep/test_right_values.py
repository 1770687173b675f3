"""With any one part replaced, the agent still learns the true values of a small task."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from torch import nn

import olq_torch as olq
from deep.distillation import Distillation
from deep.double_q import double_q_targets
from deep.dueling_head import Dueling
from deep.prioritised_replay import PrioritisedReplay
from olq_torch import deep
from olq_torch.envs.rules import Step

# From 0, action 0 ends for 0.2, and action 1 leads to 1. There the actions end for 1 and 0.
STEPS = [
    Step([0.0], 0, 0.2, [0.0], True),
    Step([0.0], 1, 0.0, [1.0], False),
    Step([1.0], 0, 1.0, [1.0], True),
    Step([1.0], 1, 0.0, [1.0], True),
]
TRUE_Q = np.array([[0.2, 0.5], [1, 0]])
SETTING = {"objective": "per-episode", "discount": 0.5, "horizon": 2, "hidden": [16]}
SETTING |= {"bonus": 0, "novelty": 0, "learning_rate": 0.02, "decay_steps": 80}
SETTING |= {"learning_starts": 4, "batch_size": 32, "first_epoch": 10}


class Doubling(deep.Encoder):
    def forward(self, observations):
        return super().forward(observations).repeat(1, 2)


class Generous(deep.FrozenValue):
    def forward(self, inputs, optimism):
        return super().forward(inputs, optimism) + 1


def learned(steps=STEPS, **options):
    agent = olq.make_agent("olq-deep", Box(0, 1, (1,)), Discrete(2), **SETTING | options)
    agent.update_batch(steps * (agent.options.decay_steps // len(steps)))
    return agent.export()(torch.tensor([[0.0], [1]])).numpy()


PARTS = {
    "built in": {},
    "encoder": {"encoder": Doubling},
    "torso": {"torso": lambda shape: nn.Sequential(nn.Linear(1, 16), nn.Tanh())},
    "dueling": {"network": Dueling},
    "targets": {"targets": double_q_targets},
    "sweep": {"update": lambda *arguments: deep.joint_sweep(*arguments)},
    "loss": {"loss": lambda q, targets: (q - targets).cosh().log()},
    "optimiser": {"optimizer": "torch.optim:SGD"},
    "counts": {"counts": Distillation},
    "reset": {"reset": lambda network, target, batch: network.weight.copy_(network.weight.mean(0))},
    "replay": {"replay": PrioritisedReplay},
}


@pytest.mark.parametrize("options", PARTS.values(), ids=PARTS)
def test_the_values_are_right(options):
    assert learned(**options) == pytest.approx(TRUE_Q, abs=0.05)


def test_the_shared_advantage_finds_the_right_values():
    """Its gaps are measured in noise, and here there is none."""
    q = learned(network="shared-advantage", decay_steps=400, first_epoch=40)
    assert q == pytest.approx(TRUE_Q, abs=0.05)


def test_a_target_of_your_own_moves_only_the_head_that_looks_to_it():
    # V̄ is 1 too high, which is discounted by a half, in one head of two. The unit is 0.6.
    raised = TRUE_Q + np.array([[0, 0.6 / 4], [0, 0]])
    assert learned(target=Generous, cap_values=False) == pytest.approx(raised, abs=0.05)


def test_a_loss_of_your_own_decides_what_is_estimated():
    def upper_expectile(q, targets):
        return torch.where(targets > q, 0.9, 0.1) * (q - targets) ** 2

    coin = [Step([0.0], 0, reward, [0.0], True) for reward in (0.0, 1.0)]
    assert learned(coin)[0, 0] == pytest.approx(0.5, abs=0.07)
    assert learned(coin, loss=upper_expectile)[0, 0] == pytest.approx(0.9, abs=0.07)


def test_counts_of_your_own_set_the_bonus():
    class AlwaysThree(deep.Counts):
        def forward(self, inputs, cells):
            return torch.full((len(cells),), 3.0)

    assert learned(counts=AlwaysThree, bonus=1)[1] == pytest.approx(TRUE_Q[1] + 0.6 / 2, abs=0.05)


def test_targets_of_your_own_reach_every_head():
    def generous(batch, estimates):
        return deep.td_targets(batch, estimates) + 1

    # Each step pays one unit more, which is 0.6.
    raised = TRUE_Q + np.array([[0.6, 0.9], [0.6, 0.6]])
    assert learned(targets=generous, cap_values=False) == pytest.approx(raised, abs=0.06)
