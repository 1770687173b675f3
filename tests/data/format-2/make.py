"""Wrote this folder, run in a checkout of commit 26ba30d with `tests` on the path.

Networks are narrow to keep the files small. All other options are that release's defaults.
"""

import json
import shutil
import tempfile
from pathlib import Path

from stored import AGENTS, EXPERIMENTS, FOLDER, OWN_PARTS, Drift, described, trained_on

import olq_torch as olq
from olq_torch.sweeps import sweep

expected = {"agents": {}, "experiments": {}}
for label, (name, space, objective, planned) in AGENTS.items():
    options = {"hidden": [6]} if name in ("olq-deep", "dqn", "boot-dqn") else {}
    options |= {"members": 2} if name == "boot-dqn" else {}
    options |= OWN_PARTS if label == "own-parts" else {}
    agent = olq.make_agent(name, space, Drift(space).action_space, 3, **options)
    last = 1100 if planned > 10**5 else 260  # past the first update and the first epoch
    olq.run(
        Drift(space),
        agent,
        planned,
        objective=objective,
        log_every=20,
        eval_episodes=1,
        callback=lambda agent, row, last=last: row["step"] >= last,
    )
    olq.save_agent(agent, FOLDER / f"{label}.pt")
    expected["agents"][label] = {"stored": described(agent), "later": trained_on(agent)}

for label, config in EXPERIMENTS.items():
    olq.run_experiment({"seeds": 1, "eval_episodes": 1, **config}, FOLDER / label, jobs=1)
    for unneeded in ("figures", "tables", "report.html", "*lock", "events.*", "mean"):
        for path in list((FOLDER / label).rglob(unneeded)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    runs = json.loads((FOLDER / label / "summary.json").read_text())["runs"]
    found = {r["label"]: described(olq.load_agent(FOLDER / label, r["label"])) for r in runs}
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(FOLDER / label, Path(scratch) / label)
        for run in sweep.resume(copy, config["steps"] + 40, sweep.Workers())["runs"]:
            found[run["label"]]["total_reward_40_steps_later"] = run["total_reward"]
    expected["experiments"][label] = found
(FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
