"""Classic control and LunarLander: the final greedy policy's mean return over 20 episodes.

python -m deep.benchmarks.control [TASK]... --seeds 1 2
"""

from typing import Any

import olq_torch as olq
from deep.benchmarks.results import agent_for, command_line, remembered, show

STEPS = dict.fromkeys(("CartPole-v1", "Acrobot-v1", "MountainCar-v0"), 30_000)
STEPS["LunarLander-v3"] = 150_000


def control_return(task: str, name: str, seed: int, **options: Any) -> float:
    env = olq.make_env(task)
    agent = agent_for(env, name, seed, **options)
    return olq.run(env, agent, STEPS[task], log_every=STEPS[task], eval_episodes=20).eval_return


if __name__ == "__main__":
    given = command_line(__doc__, STEPS)
    for task in given.tasks:
        show(task, (remembered(control_return, task, "olq-deep", seed) for seed in given.seeds))
