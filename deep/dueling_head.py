"""Dueling heads: a state's value plus a centred advantage. From the checkout:

python -m deep.dueling_head
"""

import torch
from torch import nn

import olq_torch as olq


class Dueling(olq.deep.QNetwork):
    """The agent reads Q only through `heads`, and trains whatever parameters it finds."""

    def __init__(self, torso: nn.Module, features: int, horizon: int, actions: int) -> None:
        super().__init__(torso, features, horizon, actions)
        self.value = nn.Parameter(torch.zeros(horizon, 1, features))

    def heads(self, features: torch.Tensor) -> torch.Tensor:
        """From features [B, d] to values [H, A, B]."""
        advantage = super().heads(features)
        return self.value @ features.T + advantage - advantage.mean(1, keepdim=True)


def main(steps: int = 10_000, good_enough: float = 150) -> None:
    env = olq.make_env("CartPole-v1")
    spaces = env.observation_space, env.action_space
    agent = olq.make_agent("olq-deep", *spaces, network=Dueling, compiled=False)  # it stops early
    result = olq.run(
        env,
        agent,
        steps,
        log_every=500,
        eval_every=500,
        eval_episodes=5,
        callback=lambda agent, row: row.get("eval_return", 0) >= good_enough,
    )
    print(f"After {result.steps:,} steps the pole stays up for {result.eval_return:.0f} steps.")
    assert result.eval_return >= good_enough
    assert agent.network.value.abs().max() > 0


if __name__ == "__main__":
    main()
