"""Stable-Baselines3's PPO on a continuing task, with normalised inputs and rewards."""

import time
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from deep.benchmarks.problems import SOURCES, Choices, Problem
from deep.benchmarks.products import Products
from deep.benchmarks.results import depends_on
from olq_torch.envs.built_in.dual_sourcing import DualSourcing

STEPS_OF_A_COPY = 128  # in each rollout
MINIBATCHES = 8
# Chosen for each kind of task, on seeds below 10. PPO discounts, and the heavier the traffic, the
# later a queue's costs come. Its first orders would pile up stock without bound, so there each
# copy is restarted now and then.
COMMON = {"rate": 3e-3, "epochs": 4, "gae_lambda": 0.8, "restart_every": None}
FOR_MEDIUM_TRAFFIC = {"gamma": 0.99}
FOR_HEAVY_TRAFFIC = {"gamma": 0.997, "gae_lambda": 0.97}
FOR_STOCK = {"gamma": 0.9, "restart_every": 16}


class Copies(VecEnv):
    """A native vector form. A restart counts as a time-out, so PPO looks beyond it."""

    def __init__(self, problem: Problem, restart_every: int | None) -> None:
        self.env, self.restart_every, self.age = problem.vector(problem.copies), restart_every, 0
        # Rollouts are stored in the space's type, and integers would truncate normalised inputs.
        space = Box(-np.inf, np.inf, problem.observation_space().shape)
        super().__init__(problem.copies, space, self.env.single_action_space)

    def reset(self) -> np.ndarray:
        return self.env.reset(seed=self._seeds)[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        seen, rewards, ended, *_ = self.env.step(self.actions)
        self.age += 1
        if not self.restart_every or self.age % self.restart_every:
            return seen, rewards, ended, [{}] * self.num_envs
        infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in seen]
        return self.env.reset()[0], rewards, ~ended, infos

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name)] * self.num_envs

    def close(self) -> None:
        self.env.close()

    set_attr = env_method = env_is_wrapped = None  # PPO calls none of these


def setting_for(problem: Problem) -> dict[str, Any]:
    if isinstance(problem.recipe, DualSourcing | Products):
        return FOR_STOCK
    return FOR_HEAVY_TRAFFIC if problem.recipe.arrival_rate > 0.75 else FOR_MEDIUM_TRAFFIC


@depends_on(*SOURCES)
def ppo_result(problem: Problem, seed: int, **changes: Any) -> dict[str, float]:
    setting = COMMON | setting_for(problem) | changes
    env = VecNormalize(Copies(problem, setting["restart_every"]), gamma=setting["gamma"])
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda share_left: setting["rate"] * max(share_left, 0),
        n_steps=STEPS_OF_A_COPY,
        batch_size=STEPS_OF_A_COPY * problem.copies // MINIBATCHES,
        n_epochs=setting["epochs"],
        gamma=setting["gamma"],
        gae_lambda=setting["gae_lambda"],
        seed=seed,
        device="cpu",
    )
    began = time.process_time()
    model.learn(problem.steps)
    seconds = time.process_time() - began

    def likeliest(states: np.ndarray) -> np.ndarray:
        return model.predict(env.normalize_obs(states), deterministic=True)[0]

    return problem.cost(Choices(problem, likeliest)) | {"seconds": seconds}
