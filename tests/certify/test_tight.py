"""Under the tight constants, the certificate checks what is proved and marks what is only seen."""

import numpy as np
import pytest
from helpers import agent_for, deterministic_mdp

import olq_torch as olq
from olq_torch.certify import observed
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.envs.task import describe_task
from olq_torch.mdp import averaged_bellman, bellman
from olq_torch.runner.sources import env_seed
from tabular.benchmarks.optimism import failures, random_problem

FAILING = 16  # a problem on which optimism fails with no bonus


def test_optimism_holds_in_200_runs_and_fails_with_no_bonus():
    assert failures(200, 3000) == 0
    assert failures(40, 3000, bonus=0) > 0


@pytest.mark.parametrize("seed", range(6))
def test_the_monitor_agrees_with_the_theorem_written_out(seed):
    mdp, H = random_problem(seed)
    options = {"constants": "tight", "horizon": H, "bonus": 0, "span": 1}
    (trial,) = observed.run_trials(mdp, options, 300, [0])
    env = olq.make_env(mdp)
    agent = agent_for(env, "olq-paper", **options)
    agent.prepare(describe_task(env), 300)
    s = env.reset(seed=env_seed(derive_seed(0, Purpose.ENVIRONMENT, 0), 0))[0]
    chain, margins = [agent.v_target.numpy().copy()], []
    for _ in range(301):
        if agent.epoch > len(chain):
            chain.append(averaged_bellman(mdp, chain[-1], H))
            margins.append((agent.v_target.numpy() - chain[-1]).min())
        ideal = chain[-1]
        for q in agent.q.numpy()[::-1]:
            ideal = bellman(mdp, ideal)
            margins.append((np.where(mdp.available, q, -np.inf).max(axis=1) - ideal).min())
        a = agent.act(s)
        s2, r, *_ = env.step(a)
        agent.update(s, a, r, s2)
        s = s2
    assert len(chain) > 5
    assert trial.optimism_margin == pytest.approx(min(margins))


def test_a_tight_certificate(tmp_path):
    mdp, H = random_problem(FAILING)
    certificate = olq.certify_claims(
        mdp, steps=3000, seeds=[FAILING], constants="tight", horizon=H, out=tmp_path
    )
    verdicts = {name: claim["verdict"] for name, claim in certificate["claims"].items()}
    assert verdicts["optimism"] == verdicts["bias-span"] == verdicts["epoch-count"] == "holds"
    assert verdicts["upper-bound"] == verdicts["regret-bound"] == "not-applicable"
    assert certificate["summary"][1].startswith("Guaranteed here")
    smaller = certificate["measurements"]["smaller-bonuses"]
    sizes, failed = smaller["series"]["bonus"], smaller["series"]["failed_seeds"]
    assert (sizes[0], sizes[-1], failed[0], failed[-1]) == (certificate["runs"]["bonus"], 0, 0, 1)
    first = failed.index(1)
    assert [smaller["least_without_failure"], smaller["first_failure"]] == sizes[first - 1 :][:2]
    assert "Observed, not proved" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "certificate-1-bonus.png").exists()


def test_the_tight_proof_needs_a_true_span_but_not_the_assumption():
    mdp = deterministic_mdp([[0, 1], [0, 1]], [[0, 0], [0, 1]])
    sound = olq.certify_claims(mdp, steps=500, seeds=1, constants="tight")
    assert "does not hold" in sound["summary"][0]
    assert sound["summary"][-1] == "No claim is violated."
    assert sound["claims"]["optimism"]["verdict"] == "holds"
    false = olq.certify_claims(mdp, steps=500, seeds=1, constants="tight", span=0.5)
    assert false["summary"][1].startswith("Nothing is guaranteed")
    assert false["summary"][-1] == "Violated here: bias-span."
