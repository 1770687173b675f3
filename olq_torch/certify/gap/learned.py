"""The bound in a certificate: for the policy that `olq` learns, with a model or with none."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from olq_torch.agents.registry import make_agent
from olq_torch.agents.saving import save_agent
from olq_torch.certify.gap.api import BoundOptions, CrossedBounds, bound_gap, simulator
from olq_torch.certify.gap.rewards import CheckedRewards, find_range
from olq_torch.certify.pac import run_briefly
from olq_torch.certify.verdict import OBSERVED, Finding, Premise, judge
from olq_torch.core.errors import InputError
from olq_torch.core.files import write_csv
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.spaces import Indexer
from olq_torch.mdp.solving.chains import policy_gain
from olq_torch.mdp.solving.solver import solve

TRIAL_STEPS = 300
MOST_CLAIM_STEPS = 200_000  # checking steps are taken in Python, and the other claims' are not


def certify_simulator(
    env: Any, steps: int, seed: int, options: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    """The parts of a certificate for an environment with no model, and the agent."""
    for key in sorted(options.keys() - BoundOptions.model_fields.keys()):
        raise InputError(f"With no model, only a policy's gap is bounded, which takes no {key}.")
    known = BoundOptions.parse({"steps": steps, **options}, "bound")
    with simulator(env) as (single, notes):
        rewards = find_range(single, known.reward_range, known.action_mask)
        # Most refusals show within a few steps, so spare the user the wait for the learning.
        first_action = Indexer(single.action_space).element(0)
        bound_gap(single, lambda _: first_action, TRIAL_STEPS, seed=seed, **options)
        agent = _learn(CheckedRewards(single, rewards), steps, seed, rewards, known.action_mask)
        bound = bound_gap(single, agent.policy(), steps, seed=seed, **options)
    opening = (
        "This environment shows no model, so the paper's claims cannot be checked. Instead, olq "
        f"learned for {steps:,} steps, and its policy was then frozen and checked. The method and "
        "its proof are ours, not the paper's."
    )
    figures = {key: x for key, x in dataclasses.asdict(bound).items() if key != "notes"}
    parts = {
        "summary": [opening, bound.verdict(), bound.assumptions],
        "steps": steps,
        "seed": seed,
        "notes": list(dict.fromkeys([*notes, *bound.notes])),
        "claims": {},
        "bound": figures | {"gap": bound.gap},
    }
    return parts, agent


def store_policy(agent: Any, out: Path) -> None:
    """`policy.csv` is the very policy that the bound is for."""
    chances = agent.policy()
    state, action = (Indexer(x).element for x in (agent.observation_space, agent.action_space))
    rows = ((state(s), action(a), chances[s, a]) for s, a in np.argwhere(chances).tolist())
    write_csv(out / "policy.csv", ("state", "action", "probability"), rows)
    save_agent(agent, out / "agent.pt")


def check_gap_bound(
    premise: Premise, is_true: bool, steps: int, seed: int, delta: float
) -> Finding:
    """The model gives the bound only what a user might know: H and p if `is_true`, and a count."""
    mdp, checking = premise.mdp, min(steps, MOST_CLAIM_STEPS)
    if checking < mdp.available.sum():
        raise InputError(f"{checking:,} checking steps could not try each action once.")
    best, policy = solve(mdp).gain, _learn(FiniteMDPEnv(mdp), steps, seed, None, True).policy()
    facts: dict[str, Any] = {"states": int(mdp.reachable.sum()), "delta": delta, "seed": seed}
    if is_true:
        facts |= {"horizon": premise.horizon, "p": premise.p}
    own, method = policy_gain(mdp, policy), f"{OBSERVED} once, δ = {delta:g}"
    witness = {"policy": policy.tolist(), "policy_gain": own, "optimal_gain": best}
    try:
        bound = bound_gap(lambda: FiniteMDPEnv(mdp), policy, checking, (0, 1), **facts)
    except CrossedBounds:  # here the assumptions are known to be true
        return Finding("violated", "The two bounds crossed.", None, method, witness)
    detail = (
        f"For the policy that olq learned, {checking:,} checking steps{' with H and p' * is_true} "
        f"bound the gap by {bound.gap:.4g}. Its exact gap is {max(best - own, 0):.4g}."
    )
    margin = min(own - bound.policy_low, bound.optimal_high - best)
    witness |= {"policy_low": bound.policy_low, "optimal_high": bound.optimal_high}
    series = bound.series | {"true": [own, best]}
    found = judge(margin, method, detail, witness, **series)
    if found.verdict == "holds" and (bound.is_vacuous or bound.gap >= best - mdp.reward_range[0]):
        detail = f"{detail} Every policy is that close."
        return dataclasses.replace(found, verdict="vacuous", detail=detail)
    return found


def _learn(env: Any, steps: int, seed: int, reward_range: Any, action_mask: bool) -> Any:
    spaces = env.observation_space, env.action_space
    agent = make_agent("olq", *spaces, seed, reward_range=reward_range and tuple(reward_range))
    run_briefly(env, agent, steps, action_mask=action_mask)
    return agent
