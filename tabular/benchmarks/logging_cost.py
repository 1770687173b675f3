"""The share of a run's time that goes to measuring it and writing to TensorBoard.

python -m tabular.benchmarks.logging_cost
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import torch

import olq_torch as olq
from olq_torch.runner.drivers import CompiledDriver, PythonDriver

RUNS = [
    ("inventory", {}, "olq", 10**8),
    ("inventory", {}, "olq", 10**9),
    ("random", {"size": 100_000}, "olq", 10**8),
    ("inventory", {}, "olq-deep", 10**5),
    ("CartPole-v1", {}, "olq-deep", 10**5),
]
learning_seconds = [0.0]


def time_learning(driver: Any) -> None:
    """In processor time, so that other work on the machine does not count."""
    advance = driver.advance

    def timed(self: Any, steps: int) -> None:
        began = time.process_time()
        advance(self, steps)
        learning_seconds[0] += time.process_time() - began

    driver.advance = timed


def measure(env: Any, name: str, steps: int) -> str:
    agent, first_point = olq.make_agent(name, env.observation_space, env.action_space), []

    def start_the_clock(*_: Any) -> None:  # after the model has been solved
        if not first_point:
            first_point.append(time.process_time())
            learning_seconds[0] = 0.0

    with tempfile.TemporaryDirectory() as folder:
        options = {"log_dir": folder, "callback": start_the_clock, "eval_episodes": 1}
        points = len(olq.run(env, agent, steps, **options).rows)
        share = 1 - learning_seconds[0] / (time.process_time() - first_point[0])
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
    return f"{points} | {share:.1%} | {size / 1024:,.0f} KiB"


if __name__ == "__main__":
    torch.set_num_threads(1)
    time_learning(CompiledDriver)
    time_learning(PythonDriver)
    print("| Run | Points | Share of the time | Events |")
    for env_name, env_options, agent_name, total in RUNS:
        environment = olq.make_env(env_name, **env_options)
        measure(environment, agent_name, 1000)  # compiles
        found = measure(environment, agent_name, total)
        print(
            f"| {agent_name}, {env_name} {env_options or ''}, {total:.0e} | {found} |", flush=True
        )
