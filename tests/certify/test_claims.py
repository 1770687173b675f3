"""Every claim comes out true where it should, and violated at least once."""

import dataclasses
import functools

import numpy as np
import pytest
from helpers import DATA, SUITE, agent_for, dense, deterministic_mdp, logged

import olq_torch as olq
from olq_torch.certify import contraction, lemmas, observed
from olq_torch.certify.reduction import check_reduction
from olq_torch.certify.verdict import Premise
from olq_torch.core.random import Purpose, derive_seed
from olq_torch.mdp import FiniteMDP, averaged_bellman, load_mdp, policy_gain, solve, span
from olq_torch.runner.sources import env_seed

DENSE = SUITE / "dense_random.json"


@functools.cache
def claims(env, steps=5000, **options):
    return olq.certify_claims(env, steps=steps, seeds=2, **options)["claims"]


def verdicts(found):
    return {name: claim["verdict"] for name, claim in found.items()}


def test_the_papers_constants_on_a_dense_mdp():
    found = claims(DENSE, horizon=2, steps=50_000)
    assert verdicts(found) == dict.fromkeys(found, "holds") | {
        **dict.fromkeys(["upper-bound", "regret-bound", "epoch-count", "pac"], "vacuous"),
        **{"epoch-growth": "not-applicable", "episodic-reduction": "not-applicable"},
    }
    assert len(found) == 15
    assert "exceeds T until T = " in found["regret-bound"]["detail"]
    assert [found[c]["method"] for c in ("assumption", "contraction", "optimism")] == [
        *(
            "computed exactly",
            "searched without finding a counterexample",
            "observed on 2 seeds, δ = 0.05",
        )
    ]


def test_the_printed_contraction_is_false_and_the_repair_holds():
    found, mdp = (
        claims(DATA / "no_contraction.json", horizon=2),
        load_mdp(DATA / "no_contraction.json"),
    )
    assert (found["contraction"]["verdict"], found["contraction-repaired"]["verdict"]) == (
        "violated",
        "holds",
    )
    v = np.array(found["contraction"]["witness"]["v"])
    assert span(averaged_bellman(mdp, v, 2)) == span(v) > 0  # the lemma promises half


def test_local_search_finds_the_counterexample_inside_a_larger_mdp():
    mdp = deterministic_mdp([[0, 1], [0, 0], [0, 0], [2, 2]] + [[0, 0]] * 40, np.zeros((44, 2)))
    finding = contraction.check_contraction(Premise(mdp, 0, 2, 1.0), np.zeros(44), repaired=False)
    assert (finding.verdict, finding.margin) == ("violated", -0.5)
    assert "local search" in finding.detail


def test_a_false_p_breaks_all_that_rests_on_it():
    sticky = FiniteMDP.from_arrays([[[0.99, 0.01]], [[0.01, 0.99]]], [[1], [0]])
    found = verdicts(claims(sticky, horizon=1, p=1))
    broken = [
        "assumption",
        "assumption-equivalence",
        "bias-span",
        "contraction",
        "contraction-repaired",
    ]
    assert [found[name] for name in broken] == ["violated"] * 5


def test_the_witness_against_a_false_p_is_a_policy_that_does_that_badly():
    witness = claims(DENSE, horizon=3, p=0.9)["assumption"]["witness"]
    P, unseen = dense(load_mdp(DENSE)), np.eye(6)[witness["start"]]
    for rule in witness["policy"]:
        unseen = unseen @ P[range(6), rule] * (np.arange(6) != witness["frequent_state"])
    assert 1 - unseen.sum() == pytest.approx(witness["probability"]) == pytest.approx(0.297629358)


def test_with_no_frequent_state_the_witness_avoids_it_for_ever():
    found = claims(deterministic_mdp([[0, 1], [0, 1]], np.eye(2)))
    witness = found["assumption"]["witness"]
    assert witness["policy"][0][witness["start"]] != witness["frequent_state"]
    assert verdicts(found) == dict.fromkeys(found, "not-applicable") | {
        "assumption": "violated",
        "gap-bound": "holds",  # which does not rest on it
    }


def test_without_a_bonus_optimism_fails_and_the_witness_replays():
    found = claims(DENSE, horizon=2, C=2, K=2, bonus=0)
    assert (found["optimism"]["verdict"], found["upper-bound"]["verdict"]) == (
        "violated",
        "violated",
    )
    witness, env = found["optimism"]["witness"], olq.make_env(DENSE)
    agent = agent_for(env, "olq-paper", witness["seed"], **witness["options"])
    olq.run(env, agent, witness["step"] - 1)
    values = [*agent.q[:, witness["state"]].amax(1), agent.v_target[witness["state"]]]
    assert values[witness["head"] - 1] == witness["value"] < witness["bound"]


@pytest.mark.parametrize("bonus", [0.02, 3.0])
def test_the_monitor_agrees_with_the_lemmas_written_out_in_full(bonus):
    mdp, H, K, T = load_mdp(DENSE), 2, 3, 120
    options = {"horizon": H, "p": 0.1, "C": 2, "K": K, "bonus": bonus}
    (trial,) = observed.run_trials(mdp, options, T, [0])
    env = olq.make_env(mdp)
    agent, starts, history, optimism, upper = agent_for(env, "olq-paper", **options), {}, [], [], []
    s = env.reset(seed=env_seed(derive_seed(0, Purpose.ENVIRONMENT, 0), 0))[0]
    for _ in range(T + 1):
        starts.setdefault(agent.epoch, agent.v_target.numpy().copy())
        epoch, q, a = agent.epoch, agent.q.numpy().copy(), agent.act(s)
        history.append((epoch, s, a, q))
        s2, r, *_ = env.step(a)
        agent.update(s, a, r, s2)
        s = s2

    @functools.cache
    def ideal(epoch, k, extra):
        if extra:
            return olq.mdp.bellman(mdp, ideal(epoch, k, extra - 1))
        return averaged_bellman(mdp, ideal(epoch - 1, k - 1, 0), H) if k else starts[epoch]

    @functools.cache
    def g(k, t, h):
        epoch, s, _, q = history[t]
        if h > H:
            return G(k - 1, epoch, s)
        times = [i for i in range(t) if history[i][:3] == (epoch, s, q[h - 1, s].argmax())]
        total = 0.0
        for n, i in enumerate(times, start=1):
            total += 3 / (2 + n) * (g(k, i + 1, h + 1) - total)
        return (
            bonus / (len(times) + 1) ** 0.5 + total
            if times
            else 5 * bonus * ((k - 1) * H + H + 1 - h)
        )

    def G(k, epoch, s):
        visits = [t for t in range(T) if history[t][:2] == (epoch - 1, s)]
        return (
            np.mean([g(k, t, h) for t in visits for h in (1, 2)])
            if k and visits
            else 5 * k * H * bonus
        )

    for t, (epoch, s, _, q) in enumerate(history):
        for k in range((epoch - 1) % K, epoch, K):
            if epoch - 1 - k <= K * max(0, (epoch - K - 1) // K):
                optimism += [(q[h].max(1) - ideal(epoch, k, H - h)).min() for h in range(H)]
                optimism += [(starts[epoch] - ideal(epoch, k, 0)).min()] * (k > 0)
            for h in (1, 2) if t < T else ():
                a = q[h - 1, s].argmax()
                exact = mdp.R[s, a] + dense(mdp)[s, a] @ ideal(epoch, k, H - h)
                upper.append(exact + 4 * g(k + 1, t, h) - q[h - 1, s, a])
                upper += [ideal(epoch, k, 0)[s] + 4 * G(k, epoch, s) - starts[epoch][s]] * (k > 0)
    assert K < trial.agent.epoch <= K * observed.MOST_CHAINS
    assert trial.agent.watch.worst[:2, 0] == pytest.approx([min(optimism), min(upper)])


def test_the_printed_epoch_rule_breaks_the_count_and_keeps_the_growth():
    printed = verdicts(claims(DENSE, 100_000, horizon=4, C=500, epochs="printed"))
    assert (printed["epoch-count"], printed["epoch-growth"]) == ("violated", "holds")
    assert claims(DENSE, 100_000, horizon=4, C=500)["epoch-count"]["verdict"] == "holds"


def test_a_broken_projection(monkeypatch):
    monkeypatch.setattr(lemmas, "project", lambda v, bound: v.clip(min=v.max() - 2 * bound))
    finding = lemmas.check_projection(4, 1.0)
    assert (finding.verdict, finding.witness["property"][:3]) == ("violated", "(b)")


def test_the_learning_rate_lemma_needs_c_of_at_least_one():
    assert lemmas.check_learning_rate(1, 1000).verdict == "holds"
    assert lemmas.check_learning_rate(0.4, 1000).witness["part"].startswith("(b)")


def test_an_agent_that_always_takes_the_wrong_arm_breaks_the_regret_bound():
    bandit = Premise(deterministic_mdp([[0, 0]], [[0, 1]]), 0, 1, 1.0)
    assert observed.check_regret_bound(bandit, {0: 1e12}, 10**12, 0.05).verdict == "violated"
    assert observed.check_regret_bound(bandit, {0: 1e6}, 10**12, 0.05).verdict == "holds"


def test_the_episodic_reduction_holds_but_not_with_a_wrong_gain():
    assert claims(SUITE / "layered.json")["episodic-reduction"]["verdict"] == "holds"
    mdp = load_mdp(SUITE / "layered.json")
    wrong = dataclasses.replace(solve(mdp), gain=0.8)
    assert check_reduction(mdp, wrong, {}, 1000).verdict == "violated"


def test_pac_fails_when_a_false_p_hides_where_the_chain_ends_up():
    P = [[[1 - 1e-8, 1e-8]] * 2, [[0, 1]] * 2]
    found = claims(FiniteMDP.from_arrays(P, [[1, 1], [1, 0]]), horizon=1, p=1)["pac"]
    assert (found["verdict"], found["witness"]["gap"]) == ("violated", pytest.approx(0.5))


def test_the_pac_procedure_returns_a_usable_policy():
    env = olq.make_env(DENSE)
    policy = olq.pac_policy(env, 20_000, agent="olq")
    assert policy_gain(env.model, policy.probabilities) == pytest.approx(0.677172, abs=0.01)
    assert policy.estimated_gain == pytest.approx(0.677172, abs=0.03)
    assert env.action_space.contains(policy.act(0))


def test_a_large_mdp_gets_the_checks_that_fit():
    found = verdicts(olq.certify_claims(olq.make_env("random", size=30_000), horizon=1)["claims"])
    assert (found["assumption"], found["optimism"]) == ("holds", "not-applicable")


def test_a_stored_certificate_with_the_deep_agents_margin(tmp_path):
    certificate = olq.certify_claims(DENSE, steps=2000, seeds=1, deep_steps=300, out=tmp_path)
    assert certificate["measurements"]["deep-optimism"]["least"] < 0
    assert "contraction-repaired" in (tmp_path / "report.html").read_text()
    assert logged(tmp_path / "runs" / "certify" / "seed-0")["margin/optimism"]
    assert logged(tmp_path / "runs" / "certify")["margin/deep_optimism"]
