"""MiniGrid by its plain ids: the final greedy policy's mean return over 100 episodes.

python -m deep.benchmarks.grid_worlds [TASK]... --agent olq-deep dqn
"""

from typing import Any

import olq_torch as olq
from deep.benchmarks.results import agent_for, command_line, remembered, show

AGENTS = ("olq-deep", "dqn")
STEPS = {
    "Empty-Random-5x5": 100_000,
    "DoorKey-5x5": 100_000,
    "Unlock": 100_000,
    "KeyCorridorS3R1": 500_000,
    "MultiRoom-N4-S5": 500_000,
}


def grid_return(task: str, name: str, seed: int, steps: int, **options: Any) -> float:
    env = olq.make_env(f"minigrid:MiniGrid-{task}-v0")
    agent = agent_for(env, name, seed, **options)
    return olq.run(env, agent, steps, log_every=steps, eval_episodes=100).eval_return


if __name__ == "__main__":
    given = command_line(__doc__, STEPS, AGENTS)
    for task in given.tasks:
        for name in given.agent:
            scores = (
                remembered(grid_return, task, name, seed, STEPS[task]) for seed in given.seeds
            )
            show(f"{task}, {name}", scores)
