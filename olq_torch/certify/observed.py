"""The claims about a run, judged on what the monitor saw over several seeds."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from olq_torch.agents.loop import compile_loop
from olq_torch.certify import monitor
from olq_torch.certify.verdict import OBSERVED, TOLERANCE, Finding, Premise, judge, not_applicable
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.task import Task
from olq_torch.mdp.model import FiniteMDP
from olq_torch.reports.statistics import show_number
from olq_torch.runner.api import run
from olq_torch.runner.session import Result
from olq_torch.sweeps.executors import available_cores
from olq_torch.tabular.constants import record_limit
from olq_torch.tabular.paper import PaperOLQ

MOST_CHAINS = 16
WORK = 1e10  # multiplications that one seed's monitor may spend


class WatchedOLQ(PaperOLQ):
    """`olq-paper` itself, stepped inside the monitor."""

    watch: monitor.Watch

    def prepare(self, task: Task, steps: int) -> None:
        super().prepare(task, steps)
        chains = affordable_chains(self, task.model, steps)
        m = self.tables  # a function has no b₀, so it takes the paper's ratio to b₁
        first_bonus = math.sqrt(2) * m.own_bonus(1, 0) if m.own_bonus else m.bonus
        self.watch = monitor.make_watch(self.views, first_bonus, task.model, chains, self.is_tight)

    def _loop(self) -> tuple[Any, Any]:
        return compile_loop(monitor.choose, monitor.learn), self.watch

    def diagnostics(self) -> dict[str, float]:
        margins = {"margin/optimism": self.watch.recent[monitor.OPTIMISM]}
        if not self.is_tight:
            margins["margin/upper_bound"] = self.watch.recent[monitor.UPPER_BOUND]
        self.watch.recent[:] = np.inf
        return super().diagnostics() | margins


def affordable_chains(agent: PaperOLQ, mdp: Any, steps: int) -> int:
    """How many anchors the monitor can follow. The paper's theorem uses two, and ours one."""
    printed = agent.options.epochs == "printed"
    # Under the record rule each epoch raises a record by at least one visit.
    by_visits = mdp.states + math.sqrt(2 * mdp.states * steps)
    epochs = min(steps, by_visits, record_limit(mdp.states, steps, agent.tables.C))
    epoch_cost = (steps if printed else epochs) * (mdp.P.nnz + 4 * mdp.R.size)
    affordable = int(WORK / agent.options.horizon / (epoch_cost + 20 * min(steps, 10**6)))
    return min(affordable, 1 if agent.is_tight else 2 if printed else MOST_CHAINS)


class Trial(NamedTuple):
    agent: WatchedOLQ
    result: Result

    @property
    def optimism_margin(self) -> float:
        return float(self.agent.watch.worst[monitor.OPTIMISM, 0])


def run_trials(
    mdp: FiniteMDP, options: dict[str, Any], steps: int, seeds: list[int]
) -> list[Trial]:
    def trial(seed: int) -> Trial:
        env = FiniteMDPEnv(mdp)
        agent = WatchedOLQ(env.observation_space, env.action_space, seed, **options)
        return Trial(agent, run(env, agent, steps))

    with ThreadPoolExecutor(available_cores()) as threads:
        return list(threads.map(trial, seeds))


def check_optimism(trials: list[Trial]) -> Finding:
    what = "Both inequalities were checked at every step, in every state and head."
    curves = np.array([trial.result.curves["margin/optimism"] for trial in trials])
    series = {
        "step": trials[0].result.curves["step"].tolist(),
        "margin": curves.min(axis=0).tolist(),
    }
    return _against_delta(trials, monitor.OPTIMISM, trials[0].agent.options.delta, what, **series)


def check_upper_bound(trials: list[Trial]) -> Finding:
    agent = trials[0].agent
    chains, K = len(agent.watch.age), agent.tables.K
    every = max(trial.agent.epoch for trial in trials) <= chains * K
    ks = (
        "every admissible k"
        if every
        else f"admissible k < {chains * K} (the theorem uses k < {2 * K})"
    )
    what = f"Both inequalities were checked at every step, for {ks}."
    finding = _against_delta(trials, monitor.UPPER_BOUND, agent.options.delta / 2, what)
    excess = _worst(trials, monitor.CEILING)[1]["margin"]
    if finding.verdict != "holds" or excess < 0:
        return finding
    what += f" The bound lay at least {show_number(excess)} above what any policy could earn."
    return replace(finding, verdict="vacuous", detail=what)


def check_epoch_count(trials: list[Trial], states: int) -> Finding:
    agent, result = max(trials, key=lambda trial: trial.agent.epoch)
    C, T = agent.tables.C, result.steps
    epochs = agent.epoch - (agent.watch.visits[0, -1] == 0)
    if agent.options.epochs == "printed":
        limit, whose = C * states * math.log(T), "the paper's"
    else:
        limit, whose = record_limit(states, T, C), "the record rule's own"
    detail = f"There were up to {epochs:,} epochs, against {whose} limit of {limit:,.0f}."
    if limit >= T:
        return Finding(
            "vacuous", f"{detail} That exceeds T.", float(limit - epochs), describe_seeds(trials)
        )
    witness = {**_replay(agent), "steps": T, "epochs": int(epochs), "bound": limit}
    return judge(limit - epochs, describe_seeds(trials), detail, witness)


def check_epoch_growth(trials: list[Trial]) -> Finding:
    agent, record = _worst(trials, monitor.GROWTH)
    if agent.options.epochs != "printed":
        return not_applicable(
            "It is about the printed epoch rule, and the runs used the record rule."
        )
    if record["margin"] == math.inf:
        return not_applicable("No two epochs were completed.")
    detail = "An epoch's length and visits, against 1 + 1/C times the last epoch's, rounded up."
    if record["state"] == agent.states:  # the monitor keeps the length after the last state
        record["state"] = None
    witness = {key: x for key, x in record.items() if key not in ("head", "k")}
    return judge(record["margin"], describe_seeds(trials), detail, witness | _replay(agent))


def theorem_bound(premise: Premise, steps: float, delta: float) -> float:
    """The expression in the regret theorem, with 1 for its unstated constant."""
    mdp, _, H, p = premise
    S, A, T = mdp.states, mdp.actions, steps
    iota = math.log(S * A * T / delta)
    p = max(p, 1e-30)  # keeps the result finite
    first = H**5 / p**3 * S * math.sqrt(A * T * iota) * math.log(T) ** 2
    return first + H**8 / p**4.5 * S**2 * A * iota**2 * math.log(T) ** 4


def check_regret_bound(
    premise: Premise, regrets: dict[int, float], steps: int, delta: float
) -> Finding:
    """`regrets` maps each seed to its measured regret."""
    seed = max(regrets, key=regrets.__getitem__)
    bound = theorem_bound(premise, max(steps, 3), delta)
    detail = (
        f"The worst regret is {regrets[seed]:,.1f}; the theorem's expression is {bound:.3g}, "
        "with 1 for its unstated constant."
    )
    method = f"{OBSERVED} on {len(regrets)} seed{'s' * (len(regrets) > 1)}, δ = {delta:g}"
    if bound <= steps:
        witness = {"seed": seed, "steps": steps, "regret": regrets[seed], "bound": bound}
        return judge(bound - regrets[seed], method, detail, witness)
    useful = float(max(steps, 3))
    while (larger := theorem_bound(premise, useful, delta)) > useful * 1.0001:
        useful = larger
    detail += f" It exceeds T until T = {useful:.2g}."
    return Finding("vacuous", detail, bound - regrets[seed], method)


def _against_delta(
    trials: list[Trial], claim: int, delta: float, what: str, **series: Any
) -> Finding:
    agent, record = _worst(trials, claim)
    failed = sum(trial.agent.watch.worst[claim, 0] < -TOLERANCE for trial in trials)
    method = f"{describe_seeds(trials)}, δ = {delta:g}"
    if failed:
        chance = bdtrc(failed - 1, len(trials), delta)
        what += (
            f" It failed on {failed} of {len(trials)} seeds; were the claim true, that has "
            f"chance {chance:.1g} or less."
        )
    if 0 < failed <= delta * len(trials):
        return Finding("holds", what, record["margin"], method, None, series)
    return judge(record["margin"], method, what, record | _replay(agent), **series)


def _worst(trials: list[Trial], claim: int) -> tuple[WatchedOLQ, dict[str, Any]]:
    agent = min((trial.agent for trial in trials), key=lambda x: x.watch.worst[claim, 0])
    record = dict(zip(monitor.RECORD, agent.watch.worst[claim].tolist(), strict=True))
    whole = monitor.RECORD[1:-2] if record["margin"] < math.inf else ()
    return agent, record | {key: int(record[key]) for key in whole}


def _replay(agent: WatchedOLQ) -> dict[str, Any]:
    options = agent.options.model_dump(exclude_defaults=True, exclude={"reward_range"})
    return {"seed": agent.seed, "options": options}


def describe_seeds(trials: list[Trial]) -> str:
    return f"{OBSERVED} on {len(trials)} seed{'s' * (len(trials) > 1)}"
