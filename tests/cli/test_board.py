"""`olq board`, with a real TensorBoard on 127.0.0.1."""

import json
import re
import subprocess
import sys
import urllib.request

from helpers import CHILD_ENV, wait_for

from olq_torch.cli.watching import MOST_RUNS, choose_runs
from olq_torch.sweeps import sweep
from olq_torch.sweeps.config import build_config


def test_with_66_runs_it_serves_every_mean_and_few_enough_to_start_selected(tmp_path):
    out = tmp_path / "a, b"
    raw = {"env": "inventory", "steps": 5, "seeds": 10, "grid": {"agent.horizon": [*range(1, 7)]}}
    sweep.start(build_config(raw), out, sweep.Workers())
    assert len(choose_runs(out, "horizon=3")[0]) == 11

    command = [sys.executable, "-m", "olq_torch", "board", out, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=CHILD_ENV) as server:
        try:
            line = next(line for line in server.stdout if line.startswith("Open "))
            address = re.match(r"Open (http://127\.0\.0\.1:\d+/)\?.*runFilter=/mean", line)[1]

            def runs():
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                with direct.open(f"{address}data/runs", timeout=30) as answer:
                    return json.load(answer)

            wait_for(lambda: len(runs()) == 36)
            assert sum("/mean" in run for run in runs()) == 6 < len(runs()) <= MOST_RUNS
        finally:
            server.kill()
