"""The sentences that open a certificate: what is assumed, what is guaranteed, what was seen."""

from typing import Any

from olq_torch.certify.checks import Checks
from olq_torch.certify.shrinking import mean_gap_regret
from olq_torch.certify.verdict import TOLERANCE, Finding
from olq_torch.core.errors import InputError
from olq_torch.mdp.solving.chains import policy_gain, uniform_policy
from olq_torch.reports.statistics import show_number

_ASSUMPTION = {
    "holds": "The paper's assumption holds.",
    "violated": "The paper's assumption does not hold.",
    "not-applicable": "It is not known whether the paper's assumption holds.",
}


def describe_runs(checks: Checks) -> dict[str, Any] | None:
    """The constants that the runs used, and their regret beside that of uniform play."""
    if not checks.trials or not checks.solution:
        return None
    agent, mdp = checks.trials[0].agent, checks.premise.mdp
    try:
        uniform = checks.steps * max(
            checks.solution.gain - policy_gain(mdp, uniform_policy(mdp)), 0
        )
    except InputError:
        uniform = None
    m = agent.tables
    return {
        "seeds": checks.seeds,
        "horizon": agent.options.horizon,
        "epochs": agent.options.epochs,
        **{name: getattr(m, name) for name in ("C", "K", "span")},
        "bonus": m.own_bonus.name if m.own_bonus else m.bonus,
        "step_size": m.own_step_size.name if m.own_step_size else None,
        "gap_regret": mean_gap_regret(checks.trials),
        "uniform_regret": uniform,
    }


def summarise(
    checks: Checks, assumption: Finding, runs: dict[str, Any] | None, smaller: dict[str, Any] | None
) -> list[str]:
    paragraphs = [f"{_ASSUMPTION[assumption.verdict]} {assumption.detail}"]
    if runs is None:
        reason = checks.findings["optimism"].detail
        paragraphs.append(f"Nothing is guaranteed or measured here. {reason}")
    else:
        paragraphs.append(_guarantee(checks, assumption))
        paragraphs.append(_measurement(checks, runs))
    if smaller:
        paragraphs.append(_describe_smaller_bonuses(smaller))
    violated = [name for name, x in checks.findings.items() if x.verdict == "violated"]
    verdict = f"Violated here: {', '.join(violated)}." if violated else "No claim is violated."
    return [*paragraphs, verdict]


def _describe_smaller_bonuses(smaller: dict[str, Any]) -> str:
    sizes, regrets = smaller["series"]["bonus"], smaller["series"]["gap_regret"]
    safe, failing = smaller["least_without_failure"], smaller["first_failure"]
    if safe is None:
        return "Optimism was seen to fail with this bonus already."
    best = regrets.index(min(regrets))
    if failing is None:
        seen = "optimism did not fail even with no bonus"
    else:
        seen = f"optimism held with the bonus down to b = {safe:.3g}, and failed at {failing:.3g}"
    return (
        f"Observed, not proved: {seen}. The regret was least, {show_number(regrets[best])}, at "
        f"b = {sizes[best]:.3g}."
    )


def _guarantee(checks: Checks, assumption: Finding) -> str:
    agent, findings = checks.trials[0].agent, checks.findings
    options, chance = agent.options, f"{1 - agent.options.delta:g}"
    if changed := options.departures():
        return (
            f"Nothing is guaranteed here: this is a variant, with its own {', '.join(changed)}, "
            "and no proof covers it. Its optimism and its regret are only measured."
        )
    if checks.is_tight:
        is_proved = agent.keeps_optimism and findings["bias-span"].verdict == "holds"
        optimism = (
            f"Guaranteed here: with the tight constants, Algorithm 1 stays optimistic at every "
            f"step, with probability {chance}. That proof does not need the assumption."
            if is_proved
            else "Nothing is guaranteed here: your settings are outside the proof of optimism."
        )
    elif assumption.verdict != "holds":
        optimism = "Nothing is guaranteed here, since the paper's proofs rest on the assumption."
    else:
        optimism = (
            f"The paper claims that Algorithm 1 stays optimistic with probability {chance}. Its "
            f"constants give a bonus of b = {show_number(agent.tables.bonus)} on rewards in "
            "[0, 1], so expect play close to uniform. To see it learn, set agent.constants=tight."
        )
    if options.epochs != "printed":
        regret = (
            "The paper's regret proof does not apply, since it needs the printed epoch rule and "
            "the runs used our record rule. Regret is only measured."
        )
    elif checks.is_tight:
        regret = "The paper's regret proof does not apply to these constants."
    else:
        regret = "Its regret proof needs few epochs, and the printed rule does not keep them few."
    return f"{optimism} {regret}"


def _measurement(checks: Checks, runs: dict[str, Any]) -> str:
    count = len(checks.trials)
    failed = sum(trial.optimism_margin < -TOLERANCE for trial in checks.trials)
    optimism = f"optimism failed in {failed}" if failed else "optimism held at every step"
    sentence = (
        f"Measured in {count} run{'s' * (count > 1)} of {checks.steps:,} steps: {optimism}, and "
        f"the mean gap regret was {show_number(runs['gap_regret'])}."
    )
    if not runs["uniform_regret"] or runs["uniform_regret"] < TOLERANCE * checks.steps:
        return sentence
    share = runs["gap_regret"] / runs["uniform_regret"]
    return f"{sentence} That is {share:.0%} of the regret of uniformly random play."
