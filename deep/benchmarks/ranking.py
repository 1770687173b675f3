"""How finely each shipped queue config ranks policies, and what its evaluations cost.

Each config's final evaluation scores its rule and a fixed rival that costs about 2% more or less.
"""

import argparse
import time
from pathlib import Path
from typing import Any

from olq_torch.envs.built_in.dual_sourcing import DualSourcing
from olq_torch.envs.built_in.lost_sales import LostSales
from olq_torch.envs.built_in.reentrant import last_buffer_first
from olq_torch.envs.built_in.tuning import as_rule
from olq_torch.runner.scoring.long_run import score_pair
from olq_torch.runner.session import Session
from olq_torch.sweeps.config import build_config, read_config
from olq_torch.sweeps.folder import Folder
from olq_torch.sweeps.own_objects import OwnObjects
from olq_torch.sweeps.plan import plan
from olq_torch.sweeps.setup import make_session

RIVALS = {
    "criss-cross": as_rule(lambda jobs, levels: [1 * (jobs[1] >= levels[0])], [4]),
    "dual-sourcing": as_rule(DualSourcing().dual_index, [4, 9, 3]),
    "lost-sales-10": as_rule(LostSales(lead_time=10).base_stock, [52]),
    "reentrant": last_buffer_first,
}


def session_of(name: str, seed: int, agent: dict[str, Any] | None = None) -> Session:
    """A run of `agent`, or else of the config's rule."""
    raw, objects = read_config(name), OwnObjects()
    config = build_config(objects.detach(raw | {"agents": [agent or raw["agents"][-1]]}))
    return make_session(Folder(Path(), config, objects=objects), plan(config)[0], seed)


def gain_of_rival(name: str, seed: int) -> tuple[float, float, float]:
    """With the ends of its 95% interval, as shares of the rule's cost."""
    blocks = []
    for agent in ({"name": "rule", "policy": RIVALS[name]}, None):
        session = session_of(name, seed, agent)
        session.evaluator(session.options.steps, False, True, is_last=True)
        blocks.append(session.evaluator.latest.blocks)
    _, rule, gain = score_pair(*blocks)
    return gain.mean / -rule.mean, gain.low / -rule.mean, gain.high / -rule.mean


def seconds_on_evaluations(name: str) -> float:
    """In a run of the deep agent, from one brief one. Its network is as slow untrained."""
    options, deep = session_of(name, 0).options, session_of(name, 0, {"name": "olq-deep"})
    began = time.process_time()
    deep.evaluator(options.steps, False, True, is_last=False)
    seconds, final = time.process_time() - began, options.final_eval_steps / options.eval_steps
    return seconds * (options.steps // options.eval_every + final)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(RIVALS))
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2])
    given = parser.parse_args()
    for config_name in given.configs:
        for run_seed in given.seeds:
            found = gain_of_rival(config_name, run_seed)
            print("{}: gain {:.2%} ({:.2%} to {:.2%})".format(config_name, *found), flush=True)
        print(f"{config_name}: {seconds_on_evaluations(config_name):.0f} s on evaluations")
