"""The frequent-state assumption, and the claims that follow from it alone."""

import itertools
import math

import numpy as np

from olq_torch.certify.verdict import (
    EXACT,
    SEARCHED,
    TOLERANCE,
    Finding,
    Premise,
    judge,
    not_applicable,
)
from olq_torch.core import limits
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import span
from olq_torch.mdp.solving import hitting
from olq_torch.mdp.solving.chains import evaluate_policy
from olq_torch.mdp.solving.frequent import Search, candidate_states
from olq_torch.mdp.solving.linear import DIRECT_STATES
from olq_torch.mdp.solving.solver import Solution

POLICIES = 128  # whose bias is computed
WORK = 2e8  # multiplications that one check may spend


def find_premise(mdp: FiniteMDP, found: Search, p: float | None) -> Premise:
    """What was given, completed by the search. p is 0 if it found no frequent state."""
    if found.best:
        return Premise(mdp, found.best.state, found.best.horizon, p or found.best.p)
    return Premise(mdp, int(candidate_states(mdp, found.longest)[0][0]), found.longest, p or 0.0)


def check_assumption(premise: Premise, found: Search) -> Finding:
    mdp, s0, H, p = premise
    chance, name = found.best.p if found.best else 0.0, mdp.state_name(s0)
    if chance > 0 and chance >= p * (1 - 1e-6):  # allows for a p copied from `olq inspect`
        detail = (
            f"Every policy visits state {name} within H = {H} steps with chance "
            f"{chance:.6g}{' or more' * (chance < 1)}."
        )
        return Finding("holds", detail, chance - p if chance > p else chance, EXACT)
    if found.unavoidable is not None and not p:
        detail = (
            f"No policy can avoid state {mdp.state_name(found.unavoidable)} for ever, so some H "
            f"and p will do. The search found none up to H = {H:,}."
        )
        return Finding("holds", detail, None, EXACT)
    if not found.complete or found.unavoidable is not None:
        return not_applicable(
            f"No state that was tried is frequent enough within {H:,} steps, but the search had "
            "to give up before it could rule them all out."
        )
    return _violation(premise, chance)


def _violation(premise: Premise, chance: float) -> Finding:
    mdp, s0, H, p = premise
    safe = hitting.avoiding_actions(mdp, s0)
    if safe.any():
        start = safe.any(axis=1).argmax()
        policy = [(1 * safe + mdp.available).argmax(axis=1).tolist()]
        how = "a stationary policy avoids it for ever"
    else:  # one row of actions for each of the H steps
        policy = []
        for values in itertools.islice(hitting.reach_values(mdp, np.array([s0])), H):
            policy.insert(0, values[..., 0].argmin(axis=1).tolist())
            start = values.min(axis=(1, 2)).argmin()
        how = f"a policy visits it within {H} steps with chance only {chance:.6g}"
    witness = {
        "frequent_state": s0,
        "horizon": H,
        "start": int(start),
        "probability": chance,
        "policy": policy,
    }
    detail = f"No state is frequent enough. For state {mdp.state_name(s0)}, {how}."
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
    if time > H / p * (1 + TOLERANCE):
        return judge(H / p / time - 1, EXACT, detail, witness)
    twice = int(2 * time * (1 + TOLERANCE))  # 2·time may be a whole number, less some rounding
    steps = min(twice, limits.HORIZON, max(1, int(WORK / mdp.P.nnz)))
    chance = hitting.hitting_probability(mdp, s0, steps)
    if chance < 0.5 and steps < twice:
        return not_applicable(
            f"{detail} Twice that is too many steps to check the other direction."
        )
    detail += f" Within {steps} steps the chance of a visit is {chance:.4g}, against ½."
    witness |= {"steps": steps, "probability": chance}
    return judge(min(H / p / time - 1, 2 * chance - 1), EXACT, detail, witness)


def check_bias_span(premise: Premise, solution: Solution) -> Finding:
    mdp, _, H, p = premise
    choices = [np.flatnonzero(row) for row in mdp.available] if mdp.states <= DIRECT_STATES else []
    total = math.prod(len(actions) for actions in choices)
    every = bool(choices) and total <= POLICIES
    count = total if every else min(POLICIES, int(WORK / mdp.states**3) + 2) * bool(choices)
    listed, rng = itertools.product(*choices), np.random.default_rng(0)
    worst, widest, evaluated = solution.policy, solution.span, 0
    for tried in range(1, count + 1):
        if every:
            policy = np.array(next(listed))
        else:  # fresh policies at first, then small changes to the worst so far
            changed = rng.random(mdp.states) < max(1 - 2 * tried / count, 2 / mdp.states)
            fresh = (mdp.available + rng.random(mdp.R.shape)).argmax(axis=1)
            policy = np.where(changed, fresh, worst)
        width = span(evaluate_policy(mdp, policy)[1])
        evaluated += math.isfinite(width)
        if width > widest:
            worst, widest = policy, width
    every = every and evaluated == total
    detail = (
        f"V* has span {solution.span:.6g}. With {'all ' * every}{evaluated} deterministic "
        f"policies, the widest span is {widest:.6g}, against {2 * H / p:.6g}."
    )
    witness = {"policy": worst.tolist(), "span": widest, "bound": 2 * H / p}
    return judge(2 * H / p - widest, EXACT if every else SEARCHED, detail, witness)


def check_span_bound(solution: Solution, bound: float) -> Finding:
    """All that the proof for the tight constants assumes."""
    detail = f"V* has span {solution.span:.6g}, and the runs took H* = {bound:.6g}."
    return judge(bound - solution.span, EXACT, detail, {"span": solution.span, "bound": bound})
