"""Prioritised replay. From the checkout: python -m deep.prioritised_replay"""

import numpy as np
import torch

import olq_torch as olq


class PrioritisedReplay(olq.deep.Replay):
    """Draws steps by the size of their last error, and weights them to undo some of the bias."""

    def __init__(self, encoder: olq.deep.Encoder, actions: int, capacity: int) -> None:
        super().__init__(encoder, actions, capacity)
        self.priorities = np.zeros(capacity)  # saved with the agent, like any plain attribute

    def add(self, step: olq.deep.Experience) -> int:
        row = super().add(step)
        self.priorities[row] = self.priorities[: len(self)].max() or 1.0  # new steps come soon
        return row

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chances = self.priorities[: len(self)] / self.priorities[: len(self)].sum()
        rows = rng.choice(len(self), size, p=chances)
        return rows, (chances[rows].min() / chances[rows]) ** 0.5

    def feedback(self, rows: torch.Tensor, errors: torch.Tensor) -> None:
        self.priorities[rows.cpu().numpy()] = (errors.abs().mean(0).cpu().numpy() + 0.01) ** 0.6


def main(steps: int = 400) -> None:
    env = olq.make_env("CartPole-v1")
    spaces = env.observation_space, env.action_space
    agent = olq.make_agent("olq-deep", *spaces, replay=PrioritisedReplay)
    olq.run(env, agent, steps, eval_episodes=1)
    falls = agent.replay.column("terminated").mean()
    drawn = agent.replay.sample(5000, np.random.default_rng(0)).terminated.float().mean()
    print(f"The pole falls in {falls:.0%} of the steps, but in {drawn:.0%} of those drawn.")
    assert drawn > 1.5 * falls  # a fall is the surprise in this task


if __name__ == "__main__":
    main()
