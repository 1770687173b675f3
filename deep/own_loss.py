"""Another loss: expectile regression, which makes the values optimistic. From the checkout:

python -m deep.own_loss
"""

import numpy as np
import torch
from gymnasium.spaces import Discrete

import olq_torch as olq


def expectile_loss(q: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Both are [H, B]. A target above its value counts nine times as much as one below."""
    errors = targets - q
    return torch.where(errors > 0, 0.9, 0.1) * errors**2


def value_of_a_coin(steps: int, **options: object) -> float:
    """Each episode is one toss, which pays 0 or 1."""
    agent = olq.make_agent("olq-deep", Discrete(1), Discrete(1), objective="per-episode", **options)
    rng = np.random.default_rng(0)
    for _ in range(steps):
        agent.update(0, agent.act(0), float(rng.integers(2)), 0, terminated=True)
    return agent.export()(torch.tensor([0])).item()


def main(steps: int = 300) -> None:
    mean = value_of_a_coin(steps)
    expectile = value_of_a_coin(steps, loss=expectile_loss)
    print(f"The coin is worth {mean:.2f} by the squared error, and {expectile:.2f} by ours.")
    assert abs(mean - 0.5) < 0.2
    assert abs(expectile - 0.9) < 0.1


if __name__ == "__main__":
    main()
