"""The frequent-state assumption, and the claims that follow from it alone."""

import itertools
import math

import numpy as np

from olq_torch.certify.verdict import EXACT, SEARCHED, Finding, Premise, judge, not_applicable
from olq_torch.core import limits
from olq_torch.mdp import hitting
from olq_torch.mdp.chains import evaluate_policy
from olq_torch.mdp.linear import DIRECT_STATES
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import span
from olq_torch.mdp.solver import Solution

POLICIES = 128  # whose bias is computed
WORK = 2e8  # multiplications that one check may spend


def find_premise(mdp: FiniteMDP, horizon: int | None, p: float | None) -> Premise:
    """What was given, completed from the model. p is 0 if no state is frequent."""
    found = hitting.best_available(mdp, horizon)
    if found:
        return Premise(mdp, found.state, found.horizon, p or found.p)
    horizon = horizon or hitting.LONGEST_HORIZON
    return Premise(mdp, int(hitting.candidate_states(mdp, horizon)[0]), horizon, p or 0.0)


def check_assumption(premise: Premise) -> Finding:
    mdp, s0, H, p = premise
    steps = list(itertools.islice(hitting.reach_values(mdp, np.array([s0])), H))
    least = steps[-1].min(axis=(1, 2))
    chance, name = float(least.min()), mdp.state_name(s0)
    if chance > 0 and chance >= p * (1 - 1e-6):  # allows for a p copied from `olq inspect`
        detail = (
            f"Every policy visits state {name} within H = {H} steps with chance "
            f"{chance:.6g} or more."
        )
        return Finding("holds", detail, chance - p if chance > p else chance, EXACT)
    witness: dict[str, object] = {
        "frequent_state": s0,
        "horizon": H,
        "start": int(least.argmin()),
        "probability": chance,
    }
    safe = hitting.avoiding_actions(mdp, s0)
    if safe.any():
        witness |= {
            "start": int(safe.any(axis=1).argmax()),
            "policy": [safe.argmax(axis=1).tolist()],
        }
        how = "a stationary policy avoids it for ever"
    else:  # one row of actions for each of the H steps
        witness["policy"] = [values[..., 0].argmin(axis=1).tolist() for values in reversed(steps)]
        how = f"a policy visits it within {H} steps with chance only {chance:.6g}"
    detail = f"No state that was tried is frequent enough. For state {name}, {how}."
    return Finding("violated", detail, chance - p, EXACT, witness)


def check_equivalence(premise: Premise) -> Finding:
    mdp, s0, H, p = premise
    if mdp.states > 5 * DIRECT_STATES:
        return not_applicable(f"Hitting times are computed for up to {5 * DIRECT_STATES:,} states.")
    time = hitting.worst_hitting_time(mdp, s0)
    witness = {
        "frequent_state": s0,
        "expected_time": time if time < math.inf else None,
        "bound": H / p,
    }
    detail = f"The longest expected hitting time is {time:.6g}, against H/p = {H / p:.6g}."
    if time > H / p:
        if time == math.inf and not hitting.avoiding_actions(mdp, s0).any():
            return not_applicable("The hitting times are too long to compute in float64.")
        return judge(H / p / time - 1, EXACT, detail, witness)
    steps = min(int(2 * time), limits.HORIZON, max(1, int(WORK / mdp.P.nnz)))
    chance = hitting.hitting_probability(mdp, s0, steps)
    if chance < 0.5 and steps < int(2 * time):
        return not_applicable(
            f"{detail} Twice that is too many steps to check the other direction."
        )
    detail += f" Within {steps} steps the chance of a visit is {chance:.4g}, against ½."
    witness |= {"steps": steps, "probability": chance}
    return judge(min(H / p / time - 1, 2 * chance - 1), EXACT, detail, witness)


def check_bias_span(premise: Premise, solution: Solution) -> Finding:
    mdp, _, H, p = premise
    worst, widest, tried = solution.policy, solution.span, 0
    every = mdp.states * math.log(mdp.actions) <= math.log(POLICIES) + 1e-9
    listed = itertools.product(range(mdp.actions), repeat=mdp.states)
    count = mdp.actions**mdp.states if every else min(POLICIES, int(WORK / mdp.states**3) + 2)
    rng = np.random.default_rng(0)
    for tried in range(1, count + 1 if mdp.states <= DIRECT_STATES else 0):
        if every:
            policy = np.array(next(listed))
        else:  # fresh policies at first, then small changes to the worst so far
            changed = rng.random(mdp.states) < max(1 - 2 * tried / count, 2 / mdp.states)
            policy = np.where(changed, rng.integers(mdp.actions, size=mdp.states), worst)
        if widest < (width := span(evaluate_policy(mdp, policy)[1])) < math.inf:
            worst, widest = policy, width
    among = f"{'all ' * every}{tried} deterministic policies"
    detail = (
        f"V* has span {solution.span:.6g}; with {among}, the widest is {widest:.6g}, against "
        f"{2 * H / p:.6g}."
    )
    witness = {"policy": worst.tolist(), "span": widest, "bound": 2 * H / p}
    return judge(2 * H / p - widest, EXACT if every else SEARCHED, detail, witness)
