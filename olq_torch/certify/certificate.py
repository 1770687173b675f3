"""All the claims together: which of them can be checked on this MDP, and storing the answer."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from olq_torch.agents.rewards import RewardScale
from olq_torch.certify import assumptions, lemmas, observed
from olq_torch.certify.contraction import check_contraction
from olq_torch.certify.pac import check_pac
from olq_torch.certify.page import FORMAT, certificate_sections
from olq_torch.certify.reduction import check_reduction
from olq_torch.certify.verdict import Finding, Premise, not_applicable
from olq_torch.core.errors import InputError
from olq_torch.core.files import write_json
from olq_torch.envs.factory import make_env
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.task import describe_task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solver import Solution, solve
from olq_torch.reports.report import write_report
from olq_torch.runner.board import Board
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.folder import exclusive
from olq_torch.tabular.agent import PaperOLQ
from olq_torch.tabular.options import PaperOptions

MODEL_CLAIMS = ("assumption-equivalence", "bias-span", "contraction", "contraction-repaired")
RUN_CLAIMS = (
    *("projection", "learning-rate", "optimism", "upper-bound", "epoch-count", "epoch-growth"),
    *("regret-bound", "episodic-reduction", "pac"),
)
_PRACTICAL_OPTIONS = PaperOptions.model_fields.keys() - {
    *("horizon", "p", "span", "delta", "total_steps", "C", "K", "bonus", "epochs", "average")
}


def certify_claims(
    env: Any,
    *,
    steps: int = 100_000,
    seeds: int | list[int] = 4,
    deep_steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Check the paper's claims on `env`, which is an environment or what `make_env` takes.

    `options` are those of `olq-paper`, such as `horizon`. Returns the certificate, and with `out`
    also stores it there, with a report and TensorBoard events.
    """
    config = build_config({"env": "", "steps": steps, "seeds": seeds})
    given = PaperOptions.parse(options, "agent")
    if extra := sorted(_PRACTICAL_OPTIONS & options.keys()) or ["epochs"] * (
        given.epochs == "geometric"
    ):
        raise InputError(f"The paper claims nothing about runs with this {extra[0]}.")
    if out and (Path(out) / "certificate.json").exists():
        raise InputError(f"{out} already holds a certificate. Choose another --out.")
    task = describe_task(env if hasattr(env, "step") else make_env(env), "per-step")
    if task.model is None:
        raise InputError(f"Claims are checked against an exact model. {task.why_no_model}")

    mdp = _with_unit_rewards(task.model)
    measurements = {}
    if deep_steps is not None:
        from olq_torch.certify.deep_margin import measure_deep_optimism  # slow to import

        measurements["deep-optimism"] = measure_deep_optimism(mdp, deep_steps)
    premise = assumptions.find_premise(mdp, given.horizon, given.p)
    findings, trials = _check_all(premise, options, config.steps, config.seeds)
    certificate = {
        "format": FORMAT,
        **{"states": mdp.states, "actions": mdp.actions, "steps": config.steps},
        **{"frequent_state": premise.state, "horizon": premise.horizon, "p": premise.p},
        "notes": _notes(mdp is not task.model, findings, options),
        "claims": {name: dataclasses.asdict(finding) for name, finding in findings.items()},
        "measurements": measurements,
    }
    if out:
        _store(Path(out), certificate, trials)
    return certificate


def _check_all(
    premise: Premise, options: dict[str, Any], steps: int, seeds: list[int]
) -> tuple[dict[str, Finding], list[observed.Trial]]:
    findings = {"assumption": assumptions.check_assumption(premise)}
    trials: list[observed.Trial] = []
    try:
        if not premise.p:
            raise InputError("It rests on the assumption, which fails.")
        findings["assumption-equivalence"] = assumptions.check_equivalence(premise)
        solution = solve(premise.mdp)
        findings["bias-span"] = assumptions.check_bias_span(premise, solution)
        findings["contraction"] = check_contraction(premise, solution.bias, repaired=False)
        findings["contraction-repaired"] = check_contraction(premise, solution.bias, repaired=True)
        options = {"total_steps": steps, **options, "horizon": premise.horizon, "p": premise.p}
        env = FiniteMDPEnv(premise.mdp)
        agent = PaperOLQ(env.observation_space, env.action_space, **options)
        findings["projection"] = lemmas.check_projection(agent.states, agent.tables.span)
        findings["learning-rate"] = lemmas.check_learning_rate(agent.tables.C, steps)
        if observed.affordable_chains(agent, premise.mdp, steps) < 2:
            raise InputError("This MDP is too large to follow for so many steps.")
    except InputError as reason:
        skipped = not_applicable(str(reason))
        return findings | {c: findings.get(c, skipped) for c in MODEL_CLAIMS + RUN_CLAIMS}, trials
    trials = observed.run_trials(premise.mdp, options, steps, seeds)
    return findings | _check_runs(premise, solution, trials, options), trials


def _check_runs(
    premise: Premise, solution: Solution, trials: list[observed.Trial], options: dict[str, Any]
) -> dict[str, Finding]:
    regrets = {result.seed: result.rows[-1]["regret"] for _, result in trials}
    steps, delta = trials[0].result.steps, trials[0].agent.options.delta
    return {
        "optimism": observed.check_optimism(trials),
        "upper-bound": observed.check_upper_bound(trials),
        "epoch-count": observed.check_epoch_count(trials, premise.mdp.states),
        "epoch-growth": observed.check_epoch_growth(trials),
        "regret-bound": observed.check_regret_bound(premise, regrets, steps, delta),
        "episodic-reduction": check_reduction(premise.mdp, solution, options, steps),
        "pac": check_pac(
            premise, solution.gain, math.fsum(regrets.values()) / len(regrets), options, steps
        ),
    }


def _with_unit_rewards(mdp: FiniteMDP) -> FiniteMDP:
    scale = RewardScale(*mdp.reward_range)
    if scale.low >= 0 and scale.high <= 1:
        return mdp
    return dataclasses.replace(mdp, reward=((mdp.reward - scale.offset) * scale.factor).clip(0, 1))


def _notes(rescaled: bool, findings: dict[str, Finding], options: dict[str, Any]) -> list[str]:
    notes = [
        "Only an exact computation is a proof for this MDP. A search or a run that finds "
        "nothing is not."
    ]
    if rescaled:
        notes.append(
            "Rewards were mapped onto [0, 1], as the paper assumes; margins are in those units."
        )
    if changed := [key for key in ("C", "K", "bonus", "span") if key in options]:
        notes.append(f"You set {', '.join(changed)}, so a violation need not be the paper's fault.")
    if findings["assumption"].verdict == "violated" and "p" in options:
        notes.append("The given p is false, and the other claims were checked as if it were true.")
    return notes


def _store(out: Path, certificate: dict[str, Any], trials: list[observed.Trial]) -> None:
    with exclusive(out):
        write_json(out / "certificate.json", certificate)
        folder = out / "runs" / "certify"
        for _, result in trials:
            with Board(folder / f"seed-{result.seed}") as board:
                board.add(result.rows)
        margins = {f"margin/claims/{k}": c["margin"] for k, c in certificate["claims"].items()}
        with Board(folder) as board:
            board.add(
                [
                    {
                        "step": certificate["steps"],
                        **{k: m for k, m in margins.items() if m is not None},
                    }
                ]
            )
            for series in (m["series"] for m in certificate["measurements"].values()):
                points = zip(series["step"], series["margin"], strict=True)
                board.add({"step": step, "margin/deep_optimism": x} for step, x in points)
        write_report([out], out, certificate_sections([out], out))
