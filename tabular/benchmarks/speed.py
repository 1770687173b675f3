"""Speed of `olq` at H = 8, as ratios to peers measured in the same run.

python -m tabular.benchmarks.speed [PEER_PYTHON]

PEER_PYTHON is the interpreter of an environment that has statisticalrl-learners.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import olq_torch as olq
from tabular.benchmarks.problems import geometric_mean, run_once, suite

HERE = Path(__file__).parent


def one_core(peer_python: str | None) -> None:
    """`uniform` learns nothing, so it is the loop that only simulates. The two take turns."""
    pairs = [
        [
            [run_once(mdp, agent, seed, 5 * 10**6).steps_per_second for agent in ("olq", "uniform")]
            for seed in range(7)
        ]
        for mdp in suite().values()
    ]
    ours, simulation = np.median(pairs, axis=1).T
    for name, speed, ratio in zip(suite(), ours, ours / simulation, strict=True):
        print(f"{name:16}{speed / 1e6:6.1f} million steps a second, {ratio:.2f} of simulation")
    print(
        f"olq: {geometric_mean(ours) / 1e6:.1f} million; simulation: "
        f"{geometric_mean(simulation) / 1e6:.0f} million"
    )
    print(f"olq / simulation: {geometric_mean(ours / simulation):.2f}")
    if peer_python:
        files = [HERE.parent / "suite" / f"{name}.json" for name in suite()]
        output = subprocess.check_output([peer_python, HERE / "peer_psrl.py", *files])
        peer = np.array(json.loads(output.splitlines()[-1]))
        print(
            f"olq / statisticalRL's PSRL: {geometric_mean(ours / peer):.0f}, least "
            f"{min(ours / peer):.0f}"
        )


def two_cores() -> None:
    def seconds(jobs: int, steps: int) -> float:
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            olq.run_experiment({"env": "inventory", "steps": steps, "seeds": 8}, out, jobs=jobs)
            return time.perf_counter() - began

    seconds(1, 10)  # imports
    ratios = [seconds(1, 5 * 10**7) / seconds(2, 5 * 10**7) for _ in range(3)]
    print(f"Two cores / one, for a whole experiment: {np.median(ratios):.2f}")


if __name__ == "__main__":
    one_core(sys.argv[1] if sys.argv[1:] else None)
    two_cores()
