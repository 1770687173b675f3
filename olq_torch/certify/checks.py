"""Which claims apply to a setting, which of them can be checked on this MDP, and in what order."""

import math
from dataclasses import dataclass, field
from typing import Any

from olq_torch.certify import assumptions, lemmas, observed
from olq_torch.certify.contraction import check_contraction
from olq_torch.certify.gap.learned import check_gap_bound
from olq_torch.certify.pac import check_pac
from olq_torch.certify.reduction import check_reduction
from olq_torch.certify.verdict import Finding, Premise, attempt, not_applicable
from olq_torch.core.errors import InputError
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.task import describe_task
from olq_torch.mdp.solving.solver import Solution, solve
from olq_torch.tabular.options import PaperOptions
from olq_torch.tabular.paper import PaperOLQ

CLAIMS = (
    *("assumption", "assumption-equivalence", "bias-span", "contraction", "contraction-repaired"),
    *("projection", "learning-rate", "optimism", "upper-bound", "epoch-count", "epoch-growth"),
    *("regret-bound", "episodic-reduction", "pac", "gap-bound"),
)
_UNUSED = not_applicable("The proof for the tight constants does not use it.")
_UNCLAIMED = not_applicable("It is claimed only for the paper's own constants.")
_NOT_FOR_TIGHT = {
    **dict.fromkeys(("assumption-equivalence", "contraction", "contraction-repaired"), _UNUSED),
    **dict.fromkeys(("upper-bound", "regret-bound", "pac"), _UNCLAIMED),
}


@dataclass
class Checks:
    """The checks of one certificate. `options` are those of `olq-paper`."""

    premise: Premise
    options: dict[str, Any]
    steps: int
    seeds: list[int]
    findings: dict[str, Finding] = field(default_factory=dict)
    trials: list[observed.Trial] = field(default_factory=list)
    solution: Solution | None = None

    @property
    def is_tight(self) -> bool:
        return self.options.get("constants") == "tight"

    def run(self, assumption: Finding) -> None:
        """Fill in `findings`. The claims after one that cannot be set up get its reason."""
        self.findings["assumption"] = assumption
        if self.is_tight:
            self.findings |= _NOT_FOR_TIGHT
        if self.is_tight and assumption.verdict == "violated":
            detail = f"{assumption.detail} The tight constants do not need the assumption."
            self.findings["assumption"] = not_applicable(detail)
        reason = ""
        try:
            solution = solve(self.premise.mdp) if self.is_tight else self._check_model(assumption)
            self.solution = solution
            self._check_constants(solution)
            self._check_runs(solution)
        except InputError as error:
            reason = str(error)
        knows_p = assumption.verdict == "holds" and self.premise.p > 0
        how = self.steps, self.seeds[0], PaperOptions.parse(self.options, "agent").delta
        self.findings["gap-bound"] = attempt(check_gap_bound, self.premise, knows_p, *how)
        self.findings = {name: self.findings.get(name, not_applicable(reason)) for name in CLAIMS}

    def _check_model(self, assumption: Finding) -> Solution:
        premise, found = self.premise, self.findings
        if not premise.p and assumption.verdict == "violated":
            raise InputError(
                "The paper's claims rest on the assumption, which fails. The tight constants "
                "(agent.constants=tight) do not need it."
            )
        if not premise.p:
            raise InputError("The paper's claims need H and p, which the search did not find.")
        self.options = self.options | {"horizon": premise.horizon, "p": premise.p}
        found["assumption-equivalence"] = attempt(assumptions.check_equivalence, premise)
        solution = solve(premise.mdp)
        found["bias-span"] = assumptions.check_bias_span(premise, solution)
        found["contraction"] = check_contraction(premise, solution.bias, repaired=False)
        found["contraction-repaired"] = check_contraction(premise, solution.bias, repaired=True)
        return solution

    def _check_constants(self, solution: Solution) -> None:
        env = FiniteMDPEnv(self.premise.mdp)
        agent = PaperOLQ(env.observation_space, env.action_space, **self.options)
        agent.prepare(describe_task(env, "per-step"), self.steps)
        self.options = {"total_steps": self.steps, **self.options, "horizon": agent.options.horizon}
        span, C, own_step_size = agent.tables.span, agent.tables.C, agent.tables.own_step_size
        if self.is_tight:
            self.findings["bias-span"] = assumptions.check_span_bound(solution, span)
        self.findings["projection"] = lemmas.check_projection(agent.states, span)
        self.findings["learning-rate"] = lemmas.check_learning_rate(C, self.steps, own_step_size)
        if observed.affordable_chains(agent, env.model, self.steps) < (1 if self.is_tight else 2):
            raise InputError("This MDP is too large to follow for so many steps.")

    def _check_runs(self, solution: Solution) -> None:
        premise, options, steps, found = self.premise, self.options, self.steps, self.findings
        self.trials = trials = observed.run_trials(premise.mdp, options, steps, self.seeds)
        found["optimism"] = observed.check_optimism(trials)
        found["epoch-count"] = observed.check_epoch_count(trials, premise.mdp.states)
        found["epoch-growth"] = observed.check_epoch_growth(trials)
        found["episodic-reduction"] = attempt(
            check_reduction, premise.mdp, solution, options, steps
        )
        if self.is_tight:
            return
        regrets = {result.seed: result.rows[-1]["regret"] for _, result in trials}
        delta, mean = trials[0].agent.options.delta, math.fsum(regrets.values()) / len(regrets)
        found["upper-bound"] = observed.check_upper_bound(trials)
        found["regret-bound"] = observed.check_regret_bound(premise, regrets, steps, delta)
        found["pac"] = attempt(check_pac, premise, solution.gain, mean, options, steps)
