"""Double Q-learning's targets, for all heads. From the checkout: python -m deep.double_q"""

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete

import olq_torch as olq
from olq_torch.deep import Batch, Estimates


def double_q_targets(batch: Batch, estimates: Estimates) -> torch.Tensor:
    """One estimate picks the next action, and another values it (van Hasselt and others, 2016)."""
    chosen = estimates.mean_next_q.argmax(0, keepdim=True)
    return batch.rewards + batch.discounts * estimates.next_q.gather(0, chosen)[0]


def value_of_a_casino(steps: int, **options: object) -> float:
    """All 20 bets are fair, so its true value is 0. A max over noisy estimates says more."""
    plain = {"bonus": 0, "novelty": 0, "discount": 0.9, "first_epoch": 20, "batch_size": 16}
    agent = olq.make_agent("olq-deep", Box(1, 2), Discrete(20), horizon=1, **plain, **options)
    rng = np.random.default_rng(0)
    for _ in range(steps):
        agent.update([1], rng.integers(20), rng.normal(), [1])
    return agent.export()(torch.ones(1, 1)).mean().item()


def main(steps: int = 300) -> None:
    per_episode = {"objective": "per-episode", "cap_values": False}
    usual = value_of_a_casino(steps, **per_episode)
    double = value_of_a_casino(steps, targets=double_q_targets, **per_episode)
    print(f"The casino seems worth {usual:.1f}, and {double:.1f} with double Q-learning.")
    assert abs(double) < 0.75 * usual


if __name__ == "__main__":
    main()
