"""Classic control and LunarLander: the final greedy policy's mean return over 20 episodes.

python -m deep.benchmarks.control [TASK]... --seeds 1 2
"""

from typing import Any

import olq_torch as olq
from deep.benchmarks.results import agent_for, command_line, remembered, show

STEPS = dict.fromkeys(("CartPole-v1", "Acrobot-v1", "MountainCar-v0"), 30_000)
STEPS |= {"Pendulum-v1": 60_000, "LunarLander-v3": 150_000}


def control_return(task: str, name: str, seed: int, **options: Any) -> float:
    env = olq.make_env(task)
    agent = agent_for(env, name, seed, **options)
    return olq.run(env, agent, STEPS[task], log_every=STEPS[task], eval_episodes=20).eval_return


if __name__ == "__main__":
    given = command_line(__doc__, STEPS, ["olq-deep", "olq-deep-paper", "dqn"])
    for task in given.tasks:
        for name in given.agent:
            show(
                f"{task}, {name}", (remembered(control_return, task, name, s) for s in given.seeds)
            )
