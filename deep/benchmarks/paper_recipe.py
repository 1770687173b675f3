"""The paper's recipe on a network, beside our practical setting and the tables.

python -m deep.benchmarks.paper_recipe [TASK]... --agent olq-deep-paper olq-deep olq olq-paper
"""

import olq_torch as olq
from deep.benchmarks.results import agent_for, command_line, remembered, show

AGENTS = ("olq-deep-paper", "olq-deep", "olq", "olq-paper", "uniform")
TASKS = {  # the environment's options, the steps, and the field of the result
    "deep-sea": ({"size": 10}, 5000, "eval_return"),
    "inventory": ({}, 20_000, "regret"),
}


def measure(task: str, name: str, seed: int) -> float:
    settings, steps, field = TASKS[task]
    env = olq.make_env(task, **settings)
    agent = agent_for(env, name, seed, **{"constants": "tight"} if name == "olq-paper" else {})
    return getattr(olq.run(env, agent, steps, log_every=steps), field)


if __name__ == "__main__":
    given = command_line(__doc__, TASKS, AGENTS)
    for task in given.tasks:
        for name in given.agent:
            show(f"{task}, {name}", (remembered(measure, task, name, s) for s in given.seeds))
