"""Stepping many copies of a built-in queue or inventory at once, though each is a single one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from olq_torch.envs.built_in.simulated import SimulatedEnv
from olq_torch.envs.built_in.vector import SimulatedVectorEnv
from olq_torch.envs.task import Task
from olq_torch.runner.sources import EnvSource, Policy
from olq_torch.runner.vector_steps import VectorStep

FEWEST_COPIES = 8  # with fewer there is little to gain


class BuiltInSource(EnvSource):
    """Plays exactly as `EnvSource` does. The copies keep their states, so checkpoints are alike."""

    def __init__(self, envs: Sequence[Any], task: Task, seed: int) -> None:
        super().__init__(envs, task, seed)
        self._together = SimulatedVectorEnv(envs[0].recipe, len(envs))

    @staticmethod
    def can_play(envs: Sequence[Any]) -> bool:
        are_plain = all(getattr(env.step, "__func__", None) is SimulatedEnv.step for env in envs)
        return are_plain and len(envs) >= FEWEST_COPIES and len({env.recipe for env in envs}) == 1

    def play(self, policy: Policy) -> VectorStep:
        together, before = self._together, np.array(self.observations)
        asked = policy(before, self.masks, self.env_indices)
        played = self.reader.playable(before, asked, self.masks)
        together.state = before.T
        together.draws = np.array([[together.recipe.draw(env.np_random) for env in self.envs]])
        seen, rewards, terminated, truncated, infos = together.step(played)
        for env, state in zip(self.envs, seen.tolist(), strict=True):
            env.state = state
        self.observations, self.masks = seen, self.reader.read_vector(seen, infos)
        self.steps += len(self.env_indices)
        return VectorStep(
            env_indices=self.env_indices,
            observations=before,
            actions=asked,
            rewards=rewards,
            next_observations=seen,
            terminated=terminated,
            truncated=truncated,
            following=seen,
            played=played,
            next_masks=self.masks,
            following_masks=self.masks,
        )
