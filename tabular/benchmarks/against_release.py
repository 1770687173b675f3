"""This checkout's speed as a ratio to another's, such as an unpacked earlier release.

python -m tabular.benchmarks.against_release OTHER_CHECKOUT [steps] [psrl] [first-run]

The two take turns, and each is timed by the processor time that it uses.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import olq_torch as olq
from tabular.benchmarks.problems import geometric_mean

HERE = Path(__file__).parents[2]
SERVER = """
import json, os, sys, time, olq_torch as olq
if hasattr(os, 'sched_setaffinity'):  # the same core for both, since cores differ in speed
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
for line in sys.stdin:
    path, name, steps = json.loads(line)
    env = olq.make_env(path)
    agent = olq.make_agent(name, env.observation_space, env.action_space)
    began = time.process_time()
    olq.run(env, agent, steps)
    print(time.process_time() - began, flush=True)
"""
LEARNERS = ("olq", "olq-paper", "wei-oql", "differential-q", "mdp-oomd", "mdp-exp2", "uniform")


class Checkout:
    """A process that runs one checkout's learners on request."""

    def __init__(self, root: Path, scratch: str) -> None:
        self.settings = {"env": os.environ | {"PYTHONPATH": str(root)}, "cwd": scratch}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, "-c", SERVER], **pipes, **self.settings)

    def seconds(self, mdp: Path, agent: str, steps: int) -> float:
        print(json.dumps([str(mdp), agent, steps]), file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())

    def command_seconds(self, cache: str) -> float:
        """A whole `olq run` with two learners, using this folder for compiled code."""
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "olq_torch", "run", "--env", "inventory", "--out", out]
            command += ["--steps", "100000", "--agent", "olq", "--agent", "wei-oql"]
            env = self.settings["env"] | {"NUMBA_CACHE_DIR": cache}
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(command, env=env, cwd=out, check=True, capture_output=True)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def step_speeds(ours: Checkout, theirs: Checkout, steps: int) -> None:
    for agent in LEARNERS:
        ratios = []
        for name in ("garnet", "inventory", "jump_river"):
            job = HERE / "tabular" / "suite" / f"{name}.json", agent
            for checkout in (ours, theirs):
                checkout.seconds(*job, 100)  # compiles
            rounds = [theirs.seconds(*job, steps) / ours.seconds(*job, steps) for _ in range(5)]
            ratios.append(np.median(rounds))
        print(f"{agent}, {steps:.0e} steps: {geometric_mean(ratios):.2f} times as fast", flush=True)


def psrl_speed(ours: Checkout, theirs: Checkout, scratch: str, steps: int = 10_000) -> None:
    mdp, path = olq.make_env("gridworld", size=14, walls=0.12).model, Path(scratch) / "grid.npz"
    np.savez(path, P=mdp.P.toarray().reshape(*mdp.R.shape, -1), R=mdp.R)
    for checkout in (ours, theirs):
        checkout.seconds(path, "psrl", 2)
    fast, slow = ours.seconds(path, "psrl", steps), theirs.seconds(path, "psrl", steps)
    speeds = f"{steps / fast:,.0f} steps a second against {steps / slow:,.0f}"
    print(f"psrl on {mdp.states} states: {slow / fast:.1f} times as fast, {speeds}", flush=True)


def first_run(ours: Checkout, theirs: Checkout) -> None:
    for label, checkout in (("this checkout", ours), ("the other", theirs)):
        with tempfile.TemporaryDirectory() as cache:
            first, second = checkout.command_seconds(cache), checkout.command_seconds(cache)
        print(f"{label}: first run {first:.1f} s, second {second:.1f} s", flush=True)


if __name__ == "__main__":
    parts = sys.argv[2:] or ["steps", "psrl", "first-run"]
    with tempfile.TemporaryDirectory() as scratch:
        pair = Checkout(HERE, scratch), Checkout(Path(sys.argv[1]).resolve(), scratch)
        if "steps" in parts:
            step_speeds(*pair, 10**7)  # in a shorter run, set-up would hide the loop
        if "psrl" in parts:
            psrl_speed(*pair, scratch)
        if "first-run" in parts:
            first_run(*pair)
        for checkout in pair:
            checkout.process.communicate()
