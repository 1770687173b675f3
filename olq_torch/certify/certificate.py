"""`certify_claims`: from an environment to its certificate, and storing it."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from olq_torch.agents.rewards import RewardScale
from olq_torch.certify import assumptions, observed
from olq_torch.certify.checks import Checks
from olq_torch.certify.gap.learned import certify_simulator, store_policy
from olq_torch.certify.page import FORMAT, SMALLER_BONUSES, write_certificate_page
from olq_torch.certify.shrinking import measure_smaller_bonuses
from olq_torch.certify.summary import describe_runs, summarise
from olq_torch.core.errors import InputError
from olq_torch.core.files import write_json
from olq_torch.envs.factory import make_env
from olq_torch.envs.task import describe_task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.solving.frequent import search_where_it_matters
from olq_torch.runner.board import Board
from olq_torch.sweeps.config import build_config
from olq_torch.sweeps.folder import check_unused, exclusive
from olq_torch.tabular.options import PaperOptions

_FILES = ("agent.pt", "policy.csv")  # beside those that an experiment has too
_PAPERS_OPTIONS = {
    *("constants", "horizon", "p", "span", "delta", "total_steps"),
    *("C", "K", "bonus", "step_size", "epochs", "average"),
}


def certify_claims(
    env: Any,
    *,
    steps: int = 100_000,
    seeds: int | list[int] = 4,
    deep_steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    name: str | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Check the paper's claims on `env`, which is an environment or what `make_env` takes.

    `options` are those of `olq-paper`, such as `horizon` or `constants`. Returns the certificate,
    and with `out` also stores it there, with a page and TensorBoard events. `name` is its title.

    With no model, `olq` learns for `steps` steps, and as many more bound its policy's gap.
    `options` are then those of `bound_gap`, and only the first seed is used.
    """
    config = build_config({"env": "", "steps": steps, "seeds": seeds})
    if out:
        check_unused(Path(out), *_FILES)
    name, env = name or _name_of(env), env if hasattr(env, "step") else make_env(env)
    task = describe_task(env, "per-step", options.get("action_mask", True))
    if task.model is None:
        options |= {} if deep_steps is None else {"deep_steps": deep_steps}
        parts, agent = certify_simulator(env, config.steps, config.seeds[0], options)
        parts["notes"].append(task.why_no_model)
        certificate = {"format": FORMAT, "name": name, **parts}
        if out:
            _store(Path(out), certificate, lambda folder: store_policy(agent, folder))
        return certificate

    given = _checked_options(options)
    functions = given.own_functions()
    options |= functions
    mdp, search = search_where_it_matters(_with_unit_rewards(task.model), given.horizon)
    measurements = {}
    if deep_steps is not None:
        from olq_torch.certify.deep_margin import measure_deep_optimism  # slow to import

        measurements["deep-optimism"] = measure_deep_optimism(mdp, deep_steps)
    premise = assumptions.find_premise(mdp, search, given.p)
    assumption = assumptions.check_assumption(premise, search)
    checks = Checks(premise=premise, options=options, steps=config.steps, seeds=config.seeds)
    checks.run(assumption)
    if checks.is_tight and checks.trials and "bonus" not in functions:
        measurements[SMALLER_BONUSES] = measure_smaller_bonuses(mdp, checks.options, checks.trials)
    runs = describe_runs(checks)
    certificate = {
        "format": FORMAT,
        "name": name,
        "constants": given.constants,
        "variant": given.departures(),
        "summary": summarise(checks, assumption, runs, measurements.get(SMALLER_BONUSES)),
        **{"states": mdp.states, "actions": mdp.actions, "steps": config.steps},
        **{"frequent_state": premise.state, "horizon": premise.horizon, "p": premise.p},
        "runs": runs,
        "notes": _notes(task.model, checks, given),
        "claims": {claim: dataclasses.asdict(found) for claim, found in checks.findings.items()},
        "measurements": measurements,
    }
    if out:
        _store(Path(out), certificate, lambda folder: _log(folder, certificate, checks.trials))
    return certificate


def _checked_options(options: dict[str, Any]) -> PaperOptions:
    for key in sorted(options.keys() & {"reward_range", "states"}):
        raise InputError(f"This environment's model gives its {key}, so leave that out.")
    given = PaperOptions.parse(options, "agent")
    ours = sorted(options.keys() - _PAPERS_OPTIONS) + ["epochs"] * (given.epochs == "geometric")
    if ours:
        raise InputError(f"The paper claims nothing about runs with this {ours[0]}.")
    return given


def _name_of(env: Any) -> str:
    if isinstance(env, str | os.PathLike):
        return Path(env).name if os.path.isfile(env) else os.fspath(env)
    return env.spec.id if getattr(env, "spec", None) else "Your MDP"


def _has_unit_rewards(mdp: FiniteMDP) -> bool:
    return mdp.reward_range[0] >= 0 and mdp.reward_range[1] <= 1


def _with_unit_rewards(mdp: FiniteMDP) -> FiniteMDP:
    if _has_unit_rewards(mdp):
        return mdp
    scale = RewardScale(*mdp.reward_range)
    return dataclasses.replace(mdp, reward=((mdp.reward - scale.offset) * scale.factor).clip(0, 1))


def _notes(model: FiniteMDP, checks: Checks, given: PaperOptions) -> list[str]:
    notes = [
        *model.notes,
        "Only an exact computation is a proof for this MDP. A search or a run that finds "
        "nothing is not.",
    ]
    if not _has_unit_rewards(model):
        notes.append(
            "Rewards were mapped onto [0, 1], as the paper assumes. Margins and regrets are in "
            "those units."
        )
    if left_out := model.states - checks.premise.mdp.states:
        notes.append(
            f"States that the start cannot reach were left out ({left_out:,} of {model.states:,}). "
            "Witnesses number the others from 0, in their order."
        )
    if checks.is_tight and checks.trials and given.span is None:
        notes.append("H* is an input, as in the paper. The runs were given the true span of V*.")
    if checks.findings["assumption"].verdict == "violated" and given.p:
        notes.append("The given p is false, and the other claims were checked as if it were true.")
    return notes


def _store(out: Path, certificate: dict[str, Any], write_rest: Callable[[Path], None]) -> None:
    with exclusive(out):
        check_unused(out, *_FILES)
        write_rest(out)
        write_json(out / "certificate.json", certificate)
        write_certificate_page(certificate, out)


def _log(out: Path, certificate: dict[str, Any], trials: list[observed.Trial]) -> None:
    """TensorBoard events of each seed's run, and of the claims' margins."""
    folder, claims = out / "runs" / "certify", certificate["claims"].items()
    for _, result in trials:
        with Board(folder / f"seed-{result.seed}") as board:
            board.add(result.rows)
    margins = {f"margin/claims/{k}": x["margin"] for k, x in claims if x["margin"] is not None}
    with Board(folder) as board:
        board.add([{"step": certificate["steps"], **margins}])
        if deep := certificate["measurements"].get("deep-optimism"):
            points = zip(deep["series"]["step"], deep["series"]["margin"], strict=True)
            board.add([{"step": step, "margin/deep_optimism": x} for step, x in points])
