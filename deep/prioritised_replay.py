"""Prioritised replay. From the checkout: python -m deep.prioritised_replay"""

import torch
from torch import Tensor

import olq_torch as olq


class PrioritisedReplay(olq.deep.Replay):
    """Draws steps by the size of their last error, and weights them to undo some of the bias."""

    def __init__(self, encoder: olq.deep.Encoder, actions: int, capacity: int) -> None:
        super().__init__(encoder, actions, capacity)
        self.register_buffer("priorities", torch.zeros(capacity))  # saved with the agent
        self.register_buffer("largest", torch.ones(()))

    def add(self, steps: olq.deep.Experience) -> Tensor:
        rows = super().add(steps)
        self.priorities[rows] = self.largest  # so that new steps come soon
        return rows

    def draw(self, size: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        rows = torch.multinomial(self.priorities[: len(self)], size, True, generator=rng)
        return rows, (self.priorities[rows].min() / self.priorities[rows]) ** 0.5

    def feedback(self, rows: Tensor, errors: Tensor) -> None:
        self.priorities[rows] = (errors.abs().mean(0) + 0.01) ** 0.6
        self.largest.copy_(self.priorities[: len(self)].max())


def main(steps: int = 400) -> None:
    env = olq.make_env("CartPole-v1")
    spaces = env.observation_space, env.action_space
    agent = olq.make_agent("olq-deep", *spaces, replay=PrioritisedReplay, multi_step=1)
    olq.run(env, agent, steps, eval_episodes=1)
    falls = agent.replay.column("terminated").float().mean()
    drawn = agent.replay.sample(5000, torch.Generator().manual_seed(0)).terminated.float().mean()
    print(f"The pole falls in {falls:.0%} of the steps, but in {drawn:.0%} of those drawn.")
    assert drawn > 1.5 * falls  # a fall is the surprise in this task


if __name__ == "__main__":
    main()
