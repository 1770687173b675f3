"""Random network distillation as the counts. From the checkout: python -m deep.distillation"""

import torch
from torch import nn

import olq_torch as olq


class Distillation(olq.deep.Counts):
    """A predictor learns to copy a fixed random network. Where it errs, little has been seen."""

    def __init__(self, encoder: olq.deep.Encoder, actions: int) -> None:
        super().__init__(encoder, actions)
        self.fixed, self.predictor = (
            nn.Sequential(nn.Linear(encoder.size, 64), nn.Tanh(), nn.Linear(64, 16)) for _ in "ab"
        )
        self.optimizer = torch.optim.Adam(self.predictor.parameters(), lr=3e-3)  # saved for us

    def error(self, inputs: torch.Tensor) -> torch.Tensor:
        return (self.predictor(inputs) - self.fixed(inputs).detach()).square().mean(1)

    def forward(self, inputs: torch.Tensor, cells: torch.Tensor) -> torch.Tensor:
        return 0.01 / (self.error(inputs) + 1e-6)  # a mean's squared error falls as 1/n

    def learn(self, inputs: torch.Tensor, actions: torch.Tensor) -> None:
        self.optimizer.zero_grad()
        self.error(inputs).mean().backward()
        self.optimizer.step()


def main(steps: int = 300) -> None:
    env = olq.make_env("MountainCar-v0")
    agent = olq.make_agent("olq-deep", env.observation_space, env.action_space, counts=Distillation)
    olq.run(env, agent, steps, eval_episodes=1)
    valley_and_hilltop = agent.encoder(torch.tensor([[-0.5, 0.0], [0.5, 0.06]]))
    valley, hilltop = agent.counts(valley_and_hilltop, cells=None).tolist()
    print(f"The valley counts as seen {valley:.0f} times, and the hilltop {hilltop:.1f} times.")
    assert valley > 10 * hilltop


if __name__ == "__main__":
    main()
