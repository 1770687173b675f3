"""Wall time, peak memory and output size of whole commands, as the job grows tenfold.

python -m tabular.benchmarks.scaling
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SUITE = Path(__file__).parents[1] / "suite"
JOBS = {
    "help": "--help",
    "small experiment": "run --env inventory --steps 1e5 --seeds 4",
    "usual: 10⁴ states, 10⁷ steps, 8 seeds": (
        "run --env random --set env.size=10000 --steps 1e7 --seeds 8"
    ),
    "10⁵ states": "run --env random --set env.size=100000 --steps 1e7 --seeds 8",
    "10⁸ steps": "run --env random --set env.size=10000 --steps 1e8 --seeds 8",
    "80 seeds": "run --env random --set env.size=10000 --steps 1e7 --seeds 80",
    "inventory, olq and olq-paper": (
        f"run --env {SUITE}/inventory.json --agent olq --agent olq-paper --steps 1e7 --seeds 8"
    ),
    "10⁹ steps, one seed": "run --env inventory --steps 1e9 --seeds 1",
    "certify 50 states, 10⁶ steps": f"certify {SUITE}/garnet.json --steps 1e6",
}


def measure(arguments: list[str]) -> str:
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "olq_torch",
            *arguments,
            *["--out", out] * (len(arguments) > 1),
        ]
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise SystemExit(f"Failed: {' '.join(command)}")
        events = sum(path.stat().st_size for path in Path(out).rglob("events.*"))
    return f"{seconds:.2f} s | {usage.ru_maxrss / 1024:,.0f} MiB | {events / 1024:,.0f} KiB"


if __name__ == "__main__":
    for warm_up in ("run --env inventory --steps 100", "certify inventory --steps 100"):
        measure(warm_up.split())  # compiles
    print("| Job | Time | Peak memory | TensorBoard events |")
    for name, job in JOBS.items():
        print(f"| {name} | {measure(job.split())} |", flush=True)
