"""Classic control: the final greedy policy's mean return over 20 episodes, after 30,000 steps.

python -m deep.benchmarks.control [FACTOR]...     # each multiplies all the rewards
"""

import sys
from typing import Any

from gymnasium.wrappers import TransformReward

import olq_torch as olq
from deep.benchmarks.results import SEEDS, agent_for, remembered, show

# CartPole's result varies so much that three seeds say little.
TASK_SEEDS = {"CartPole-v1": range(11, 23), "Acrobot-v1": SEEDS, "MountainCar-v0": SEEDS}
STEPS = 30_000


def control_return(task: str, name: str, seed: int, factor: float, **options: Any) -> float:
    """In the task's own units, whatever the factor."""
    env = TransformReward(olq.make_env(task), lambda reward: factor * reward)
    agent = agent_for(env, name, seed, **options)
    return olq.run(env, agent, STEPS, log_every=STEPS, eval_episodes=20).eval_return / factor


if __name__ == "__main__":
    for factor in map(float, sys.argv[1:] or [1, 0.001]):
        for task, seeds in TASK_SEEDS.items():
            scores = (remembered(control_return, task, "olq-deep", s, factor) for s in seeds)
            show(f"{task}, rewards × {factor:g}", scores)
