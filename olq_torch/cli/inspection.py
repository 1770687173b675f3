"""`olq inspect`: what can be computed exactly about an environment's per-step form."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from olq_torch.cli import display
from olq_torch.core.errors import InputError
from olq_torch.envs.factory import make_env
from olq_torch.envs.task import describe_task
from olq_torch.mdp import policy_gain, solve, worst_hitting_time
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.policy_file import write_policy
from olq_torch.mdp.solving.chains import uniform_policy
from olq_torch.mdp.solving.episodic import episode_length, episode_values, timed_values
from olq_torch.mdp.solving.frequent import Search, search_where_it_matters
from olq_torch.mdp.solving.linear import DIRECT_STATES, least_size
from olq_torch.mdp.solving.solver import Solution

SHOWN_STATES = 20


def inspect_mdp(
    name: str, options: dict[str, Any], horizon: int | None, policy_file: Path | None
) -> dict[str, Any]:
    task = describe_task(make_env(name, **options), "per-step")
    if (mdp := task.model) is None:
        raise InputError(f"There is nothing to inspect. {task.why_no_model}")
    if policy_file and policy_file.exists():
        raise InputError(f"{policy_file} exists. Choose another name for the policy.")
    solution, notes = solve(mdp), list(mdp.notes)
    if policy_file:
        write_policy(policy_file, mdp, solution.policy, reachable_only=solution.reachable_only)
    searched, search = search_where_it_matters(mdp, horizon)
    frequent = search.best if search.best and (horizon or search.best.is_useful) else None
    numbers = np.arange(mdp.states) if searched is mdp else np.flatnonzero(mdp.reachable)

    def checked(what: str, compute: Callable[..., float], *arguments: Any) -> float | None:
        try:
            return compute(*arguments)
        except InputError as reason:
            notes.append(f"The {what} is not shown. {reason}")
            return None

    uniform = time = best_return = None
    if mdp.states <= 5 * DIRECT_STATES:
        uniform = checked("gain of uniform play", policy_gain, mdp, uniform_policy(mdp))
        if frequent:
            time = checked("time to s₀", worst_hitting_time, searched, frequent.state)
    if mdp.has_episodes:
        best_return = checked("best return", _best_return, mdp, task.time_limit)
        notes.append("The gain and the policy are per step: after an episode, the next one starts.")
    if solution.reachable_only or (frequent and searched is not mdp):
        notes.append("States that the start cannot reach were left out.")
    if not frequent:
        notes.append(_why_no_frequent_state(searched, search, horizon))
    has_policy = _states_with_a_policy(mdp, solution)
    gaps = solution.gaps[np.isfinite(solution.gaps) & has_policy[:, None]]
    # Smaller gaps are ties, blurred by rounding.
    gaps = gaps[gaps > max(1e-9 * max(abs(solution.gain), least_size(mdp.R)), 1e3 * solution.error)]
    return {
        "states": mdp.states,
        "actions": mdp.actions,
        "gain": solution.gain,
        "gain_error": solution.error,
        "span": solution.span,
        "smallest_gap": float(gaps.min()) if len(gaps) else None,
        "uniform_gain": uniform,
        "episode_length": episode_length(mdp),
        "best_return": best_return,
        "time_limit": task.time_limit,
        "frequent_state": int(numbers[frequent.state]) if frequent else None,
        "horizon": frequent.horizon if frequent else horizon,
        "p": frequent and frequent.p,
        "hitting_time": time,
        "state_names": [mdp.state_name(s) for s in range(mdp.states)],
        "action_names": [mdp.action_name(a) for a in range(mdp.actions)],
        "policy": solution.policy.tolist(),
        "bias": solution.bias.tolist(),
        "states_left_out": np.flatnonzero(~has_policy).tolist(),
        "notes": notes,
    }


def _best_return(mdp: FiniteMDP, time_limit: int | None) -> float:
    q = timed_values(mdp, time_limit)[-1] if time_limit else episode_values(mdp)
    starts = mdp.start > 0
    return float(mdp.start[starts] @ q[starts].max(axis=1))


def _states_with_a_policy(mdp: FiniteMDP, solution: Solution) -> np.ndarray:
    if solution.reachable_only:
        return mdp.reachable
    return np.ones(mdp.states, dtype=bool) if mdp.goals is None else ~mdp.goals


def _why_no_frequent_state(mdp: FiniteMDP, search: Search, horizon: int | None) -> str:
    if search.best:
        state, H, p = search.best
        why = (
            "Found no state that is frequent enough to be useful. The paper's assumption holds, "
            f"but at best for state {mdp.state_name(state)}, with H = {H:,} and p = {p:.2g}."
        )
    elif search.unavoidable is not None:
        why = (
            f"The paper's assumption holds for state {mdp.state_name(search.unavoidable)}, but the "
            f"search found no p for it up to H = {search.longest:,}."
        )
    elif search.complete:
        how_long = f"for {horizon:,} steps" if horizon else "for ever"
        why = f"The paper's assumption fails: each state can be avoided {how_long} by some policy."
    else:
        why = "The search for a frequent state gave up, so the paper's assumption may still hold."
    return f"{why} The agent olq does not need it."


def show(facts: dict[str, Any]) -> None:
    states, actions = facts["state_names"], facts["action_names"]
    frequent = facts["frequent_state"]
    lines = {
        "Optimal gain ρ*": f"{facts['gain']:.9g} ± {facts['gain_error']:.1g}",
        "Gain of uniform play": facts["uniform_gain"],
        "Span of V*": facts["span"],
        "Smallest gap": facts["smallest_gap"],
        "Episode length": facts["episode_length"],
        "Best return of an episode": facts["best_return"],
        "Time limit": facts["time_limit"],
        "Frequent state s₀": "none of use" if frequent is None else states[frequent],
        "H": facts["horizon"],
        "p": facts["p"],
        "Longest expected time to s₀": facts["hitting_time"],
    }
    rows = [[k, x if isinstance(x, str) else f"{x:.9g}"] for k, x in lines.items() if x is not None]
    display.show_table(
        f"{len(states):,} states, {len(actions):,} actions", ["", ""], rows, numbers=False
    )
    left_out = set(facts["states_left_out"])
    kept = [s for s in range(len(states)) if s not in left_out]
    title = "Optimal policy" + f", first {SHOWN_STATES} states" * (len(kept) > SHOWN_STATES)
    policy = [
        [states[s], actions[facts["policy"][s]], f"{facts['bias'][s]:.6g}"]
        for s in kept[:SHOWN_STATES]
    ]
    display.show_table(title, ["State", "Action", "V*"], policy)
    display.show_notes(facts["notes"])
