"""Classic control and LunarLander: the final greedy policy's mean return over 20 episodes.

python -m deep.benchmarks.control [TASK]... [FACTOR]...     # a factor multiplies all the rewards
"""

import sys
from typing import Any

from gymnasium.wrappers import TransformReward

import olq_torch as olq
from deep.benchmarks.results import SEEDS, agent_for, remembered, show

TASKS = {  # steps and seeds. CartPole's result varies so much that three seeds say little.
    "CartPole-v1": (30_000, range(11, 23)),
    "Acrobot-v1": (30_000, SEEDS),
    "MountainCar-v0": (30_000, SEEDS),
    "LunarLander-v3": (150_000, SEEDS),
}


def control_return(task: str, name: str, seed: int, factor: float, **options: Any) -> float:
    """In the task's own units, whatever the factor."""
    env, steps = TransformReward(olq.make_env(task), lambda x: factor * x), TASKS[task][0]
    agent = agent_for(env, name, seed, **options)
    return olq.run(env, agent, steps, log_every=steps, eval_episodes=20).eval_return / factor


if __name__ == "__main__":
    for factor in [float(word) for word in sys.argv[1:] if word not in TASKS] or [1.0]:
        for task in [task for task in TASKS if task in sys.argv] or TASKS:
            seeds = TASKS[task][1]
            scores = (remembered(control_return, task, "olq-deep", s, factor) for s in seeds)
            show(f"{task}, rewards × {factor:g}", scores)
