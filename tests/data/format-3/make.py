"""Wrote this folder, run in a checkout of commit 03e6b65 with `tests` on the path.

Networks are narrow to keep the files small. All other options are that release's defaults.
"""

import json
import shutil
import subprocess
import sys

from stored_3 import AGENTS, DEEP, EXPERIMENTS, FOLDER, described, make_env

import olq_torch as olq
from olq_torch.core.options import plain_options

expected = {"agents": {}, "experiments": {}}
for label, case in AGENTS.items():
    name, env = case["name"], case["env"]
    options = case["options"] | ({"hidden": [6]} if name in DEEP else {})
    # That release's boot-dqn could not train under a preset that standardises.
    options |= {"members": 2, "standardise": False} if name == "boot-dqn" else {}
    agent = olq.make_agent(name, env["observation_space"], env["action_space"], 3, **options)
    is_late = case["objective"] == "per-step" and getattr(agent.options, "fit_to_run", 0)
    last = 1100 if is_late else 280  # past the first update and the first epoch
    olq.run(
        make_env(case),
        agent,
        20_000,
        objective=case["objective"],
        action_mask=env["has_masks"],
        log_every=20,
        eval_episodes=1,
        eval_steps=20,
        callback=lambda agent, row, last=last: row["step"] >= last,
    )
    olq.save_agent(agent, FOLDER / f"{label}.pt")
    # Not by load_agent, which could not open a boot-dqn that had a preset.
    stored = olq.make_agent(name, env["observation_space"], env["action_space"], 3, **options)
    stored.load_state_dict(agent.state_dict())
    expected["agents"][label] = described(stored, env["has_masks"])
    expected["agents"][label]["options"] = plain_options(dict(stored.options))

for label, config in EXPERIMENTS.items():
    brief = {"seeds": 1, "eval_episodes": 1, "eval_steps": 200, "log_every": 100}
    olq.run_experiment(brief | config, FOLDER / label, jobs=1)
    runs = json.loads((FOLDER / label / "summary.json").read_text())["runs"]
    learners = [run["label"] for run in runs if run["agent"] not in ("rule", "uniform")]
    found = {x: described(olq.load_agent(FOLDER / label, x)) for x in learners}
    expected["experiments"][label] = found

certify = ["certify", "inventory", "--steps", "200", "--set", "agent.constants=tight", "--out"]
subprocess.run([sys.executable, "-m", "olq_torch", *certify, FOLDER / "certificate"], check=True)

for unneeded in ("figures", "tables", "report.html", "*lock", "events.*", "mean"):
    for path in list(FOLDER.rglob(unneeded)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
(FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
