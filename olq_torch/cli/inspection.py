"""`olq inspect`: what can be computed exactly about an environment's per-step form."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from olq_torch.cli import display
from olq_torch.core.errors import InputError
from olq_torch.envs.factory import make_env
from olq_torch.envs.task import describe_task
from olq_torch.mdp import hitting, policy_gain, solve
from olq_torch.mdp.episodic import episode_length
from olq_torch.mdp.linear import DIRECT_STATES
from olq_torch.mdp.table import write_policy

SHOWN_STATES = 20


def inspect_mdp(
    name: str, options: dict[str, Any], horizon: int | None, policy_file: Path | None
) -> dict[str, Any]:
    task = describe_task(make_env(name, **options), "per-step")
    if (mdp := task.model) is None:
        raise InputError(f"There is nothing to inspect. {task.why_no_model}")
    if policy_file and policy_file.exists():
        raise InputError(f"{policy_file} exists. Choose another name for the policy.")
    frequent, solution = hitting.find_frequent_state(mdp, horizon), solve(mdp)
    small = mdp.states <= 5 * DIRECT_STATES
    time = hitting.worst_hitting_time(mdp, frequent.state) if frequent and small else math.inf
    best = (
        solution.policy
        if mdp.stand_in is None
        else mdp.stand_in[np.arange(mdp.states), solution.policy]
    )
    if policy_file:
        write_policy(policy_file, mdp, np.eye(mdp.actions)[best])
    gaps = solution.gaps[solution.gaps > 1e-9 * np.abs(mdp.R).max()]
    return {
        "states": mdp.states,
        "actions": mdp.actions,
        "gain": solution.gain,
        "gain_error": solution.error,
        "span": solution.span,
        "smallest_gap": float(gaps.min()) if len(gaps) else None,
        "uniform_gain": policy_gain(mdp, np.full(mdp.R.shape, 1 / mdp.actions)) if small else None,
        "episode_length": episode_length(mdp),
        "frequent_state": frequent and frequent.state,
        "horizon": frequent.horizon if frequent else horizon,
        "p": frequent and frequent.p,
        "hitting_time": time if time < math.inf else None,
        "state_names": [mdp.state_name(s) for s in range(mdp.states)],
        "action_names": [mdp.action_name(a) for a in range(mdp.actions)],
        "policy": best.tolist(),
        "bias": solution.bias.tolist(),
    }


def show(facts: dict[str, Any]) -> None:
    states, actions = facts["state_names"], facts["action_names"]
    frequent = facts["frequent_state"]
    lines = {
        "Optimal gain ρ*": f"{facts['gain']:.9g} ± {facts['gain_error']:.1g}",
        "Gain of uniform play": facts["uniform_gain"],
        "Span of V*": facts["span"],
        "Smallest gap": facts["smallest_gap"],
        "Episode length": facts["episode_length"],
        "Frequent state s₀": "none" if frequent is None else states[frequent],
        "H": facts["horizon"],
        "p": facts["p"],
        "Longest expected time to s₀": facts["hitting_time"],
    }
    rows = [[k, x if isinstance(x, str) else f"{x:.9g}"] for k, x in lines.items() if x is not None]
    display.show_table(
        f"{len(states):,} states, {len(actions):,} actions", ["", ""], rows, numbers=False
    )
    shown = zip(states[:SHOWN_STATES], facts["policy"], facts["bias"], strict=False)
    title = "Optimal policy" + f", first {SHOWN_STATES} states" * (len(states) > SHOWN_STATES)
    display.show_table(
        title, ["State", "Action", "V*"], ([s, actions[a], f"{v:.6g}"] for s, a, v in shown)
    )
    if frequent is None:
        within = f"{facts['horizon'] or hitting.LONGEST_HORIZON} steps"
        chance = "any chance" if facts["horizon"] else f"a chance of {hitting.USEFUL_P:g}"
        display.show_notes(
            [
                f"Found no state that every policy visits within {within} with {chance}, so the "
                "paper's assumption gives nothing useful here. The agent olq does not need it."
            ]
        )
