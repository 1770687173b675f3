"""Kill tabular and deep sweeps at random moments, resume them, and compare with unbroken ones.

python -m tabular.benchmarks.faults [KILLS]
"""

import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import olq_torch as olq

OFTEN = "--seeds 2 --set checkpoint_seconds=0.05"
SWEEPS = {
    "tabular": f"--env inventory --agent olq --agent olq-paper --agent psrl --steps 3e7 {OFTEN}",
    "deep": (
        "--env CartPole-v1 --agent olq-deep --steps 8000 --set envs=3 --set "
        f"eval_every=2500 {OFTEN}"
    ),
}
OLQ = [sys.executable, "-m", "olq_torch"]


def kill_mid_run(command: list[str], out: Path, rng: random.Random) -> bool:
    """Kill -9 every process of a sweep, soon after it has saved. False if it finished first."""
    before = set(out.glob("runs/*/*/checkpoint-*"))
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True)
    while process.poll() is None and not set(out.glob("runs/*/*/checkpoint-*")) - before:
        time.sleep(0.02)
    time.sleep(rng.uniform(0, 0.25))
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    return process.wait() != 0 and not (out / "summary.json").exists()


def is_same(x: object, y: object) -> bool:
    if isinstance(x, dict) and isinstance(y, dict):
        return x.keys() == y.keys() and all(is_same(x[key], y[key]) for key in x)
    return torch.equal(x, y) if isinstance(x, torch.Tensor) else x == y


def trial(flags: list[str], kills: int, folder: Path, rng: random.Random) -> tuple[int, bool]:
    whole, broken = folder / "whole", folder / "broken"
    subprocess.run([*OLQ, "run", *flags, "--out", whole], check=True, stdout=subprocess.DEVNULL)
    command, done = [*OLQ, "run", *flags, "--out", str(broken)], 0
    while done < kills and kill_mid_run(command, broken, rng):
        command, done = [*OLQ, "resume", str(broken)], done + 1
    subprocess.run([*OLQ, "resume", broken], check=True, stdout=subprocess.DEVNULL)
    same = (whole / "curves.csv").read_bytes() == (broken / "curves.csv").read_bytes()
    for run in whole.glob("runs/*/seed-*"):
        which = run.parent.name, int(run.name.removeprefix("seed-"))
        same &= is_same(*(olq.load_agent(f, *which).state_dict() for f in (whole, broken)))
    return done, same


if __name__ == "__main__":
    each, rng = int(sys.argv[1] if sys.argv[1:] else 50) // len(SWEEPS), random.Random(0)
    for name, flags in SWEEPS.items():
        kills = 0
        while kills < each:
            with tempfile.TemporaryDirectory() as folder:
                done, same = trial(flags.split(), each - kills, Path(folder), rng)
            kills += done
            print(f"{name}: {done} kills; curves and agents identical: {same}", flush=True)
            if not same:
                sys.exit(1)
