"""Per episode: `olq` beside `psrl`, where every step pays and where few do.

python -m tabular.benchmarks.episodes
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

import olq_torch as olq
from olq_torch.envs.task import describe_task
from tabular.benchmarks.problems import REPORT_SEEDS, geometric_mean

STEPS = 10**6
LIMIT = 50
OURS, THEIRS = REPORT_SEEDS[:16], REPORT_SEEDS[:8]


def corridor(length: int) -> Any:
    """State 0 pays 1 for staying. `length` unpaid moves lead to a state that pays 2 for ever."""
    successors = [[0, s + 1] for s in range(length)] + [[length] * 2]
    R = np.zeros((length + 1, 2))
    R[0, 0], R[length] = 1, 2
    return olq.mdp.FiniteMDP.from_arrays(np.eye(length + 1)[successors], R)


def limited(source: Any, **options: Any) -> Callable[[], Any]:
    return lambda: TimeLimit(olq.make_env(source, **options), LIMIT)


DENSE = {
    "corridor-1": limited(corridor(1)),
    "corridor-8": limited(corridor(8)),
    "inventory": limited("inventory"),
    "admission": limited("admission"),
    "access-control": limited("access-control"),
    "random-20": limited("random", instance=94),
    "episodic-5": lambda: olq.make_env("episodic", instance=95),
    "CliffWalking": lambda: olq.make_env("CliffWalking-v1", max_episode_steps=200),
}
SPARSE = {
    "river-swim-6": limited("river-swim", size=6),
    "four-room-5": limited("four-room", size=5),
    "deep-sea-10": lambda: olq.make_env("deep-sea"),
    "FrozenLake": lambda: olq.make_env("FrozenLake-v1"),
    "FrozenLake8x8": lambda: olq.make_env("FrozenLake8x8-v1"),
}


def measure(make: Callable[[], Any], agent: str, seeds: range, **options: Any) -> tuple[float, ...]:
    """The mean gap regret, and the greedy policy's exact return on the worst seed."""
    results = []
    for seed in seeds:
        env = make()
        learner = olq.make_agent(agent, env.observation_space, env.action_space, seed, **options)
        results.append(olq.run(env, learner, STEPS, objective="per-episode", log_every=STEPS))
    return np.mean([r.gap_regret for r in results]), min(r.eval_return for r in results)


def best_return(env: Any) -> float:
    task = describe_task(env, "per-episode")
    return float(task.model.start @ task.optimum.values)


def compare(tasks: dict[str, Callable[[], Any]]) -> None:
    print("| MDP | olq | no hope | psrl | Best return | olq | no hope | psrl |")
    table = []
    for name, make in tasks.items():
        regrets, returns = zip(
            measure(make, "olq", OURS),
            measure(make, "olq", OURS, hope_factor=0),
            measure(make, "psrl", THEIRS),
            strict=True,
        )
        table.append(regrets)
        cells = [f"{x:,.0f}" for x in regrets]
        cells += [f"{x:.4g}" for x in (best_return(make()), *returns)]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    means = (geometric_mean(1 + column) for column in np.transpose(table))
    print("| **all** |", " | ".join(f"{x:,.0f}" for x in means), "| | | | |\n", flush=True)


if __name__ == "__main__":
    compare(DENSE)
    compare(SPARSE)
