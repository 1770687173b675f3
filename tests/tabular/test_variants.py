"""A bonus or a step size of one's own, subclasses, and what may be called proved."""

import copy
import functools
import json
import math
import pickle
from decimal import Decimal

import numba
import numpy as np
import pytest
import torch
from helpers import agent_for, outcome, plain, random_mdp, small_agent, through_disk, train

import olq_torch as olq
from olq_torch.tabular import kernel
from olq_torch.tabular.paper import PaperOLQ
from tabular import bernstein_bonus
from tabular.benchmarks.optimism import random_problem
from tabular.bernstein_bonus import bernstein

TIGHT = {"constants": "tight", "horizon": 3, "span": 2, "total_steps": 1000}
NAMED = "tabular.bernstein_bonus:bernstein"
SCALE = 1.0


def slow_steps(n):
    return n**-0.7


def scaled_root(n, variance, scale=0.5):
    return scale / _root(n + 1)


def _root(x):
    return SCALE * math.sqrt(x)


def paper_agent(env, cls=PaperOLQ, **options):
    return cls(env.observation_space, env.action_space, **TIGHT | options)


def tables(agent):
    return agent.state_dict()["tables"]


@pytest.mark.parametrize(
    "options",
    [
        {"bonus": bernstein, "step_size": slow_steps},
        {"step_size": slow_steps},
        {"bonus": NAMED, "reset": "warm", "confidence": 1, "shared_step": 1, "forgetting": 1},
    ],
)
def test_the_compiled_loop_and_the_torch_version_give_the_same_run(options):
    env = olq.make_env(random_problem(3)[0])
    fast, slow = (paper_agent(env, compiled=x, **options) for x in (True, False))
    results = [olq.run(env, agent, 400) for agent in (fast, slow)]
    assert [result.compiled for result in results] == [True, False]
    assert results[0].gap_regret == pytest.approx(results[1].gap_regret)
    torch.testing.assert_close(tables(fast), tables(slow), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("compiled", [True, False])
def test_each_head_gets_the_variance_of_its_own_targets_in_this_epoch(compiled):
    options = {"bonus": lambda n, variance: variance + 1 / n, "step_size": lambda n: 1 / n}
    agent = small_agent("olq-paper", 2, 1, **TIGHT, **options, compiled=compiled)
    rng, s, epoch = np.random.default_rng(0), 0, 0
    for _ in range(200):
        if agent.epoch != epoch:
            epoch, targets, bonuses = agent.epoch, ([], []), ([], [])
        r, s2 = rng.random(), int(rng.integers(2))
        agent.update(s, 0, r, s2)
        if agent.epoch == epoch:  # head h read V^{h+1} as it is now, since heads go backward
            targets[s].append(r + np.append(agent.q[1:, s2, 0], agent.v_target[s2]))
            bonuses[s].append(np.var(targets[s], axis=0) + 1 / len(targets[s]))
            expected = np.mean(targets[s], axis=0) + np.mean(bonuses[s], axis=0)
            assert agent.q[:, s, 0].numpy() == pytest.approx(expected, abs=1e-9)
        s = s2
    assert epoch > 5


def test_the_papers_formulas_as_functions_give_the_papers_run_and_findings():
    own = {"bonus": functools.partial(scaled_root, scale=0.3), "step_size": lambda n: 3 / (2 + n)}
    shared = {"steps": 2000, "seeds": 1, "horizon": 2, "C": 2, "K": 2}
    usual, variant = (
        olq.certify_claims(random_mdp(0), **shared, **x) for x in ({"bonus": 0.3}, own)
    )
    assert variant["runs"]["gap_regret"] == pytest.approx(usual["runs"]["gap_regret"])
    for name in ("optimism", "upper-bound", "learning-rate", "pac"):
        assert variant["claims"][name]["margin"] == pytest.approx(usual["claims"][name]["margin"])


def keyword_only(n, variance, *, scale=2.0):
    return scale / n


@pytest.mark.parametrize(
    "bonus",
    [
        keyword_only,
        functools.partial(lambda scale, n, variance: scale / n, 2),
        numba.njit(lambda n, variance: 2 / n),
        (lambda inner: lambda n, variance: np.sqrt(inner(n)))(lambda n: 4 / n**2),
    ],
)
def test_the_usual_forms_of_a_function_compile(bonus):
    agent = small_agent("olq-paper", **TIGHT, bonus=bonus)
    agent.update(0, 0, 0.0, 1)
    assert agent.diagnostics()["bonus"] == 2


def test_a_new_agent_sees_a_changed_global(monkeypatch):
    def first_bonus():
        agent = small_agent("olq-paper", **TIGHT, bonus=scaled_root)
        agent.update(0, 0, 0.0, 1)
        return agent.diagnostics()["bonus"]

    assert first_bonus() == pytest.approx(0.5 / 2**0.5)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert first_bonus() == pytest.approx(0.25 / 2**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bonus": lambda n: 1}, r"like bonus\(n, variance\)"),
        ({"step_size": lambda n, h: 1}, r"like step_size\(n\)"),
        ({"bonus": lambda n, variance: math.nan}, r"bonus\(n=1, variance=0\) gave nan"),
        ({"bonus": lambda n, variance: 1 - n}, r"n=2.* gave -1.0, and must give .*0 or more"),
        ({"bonus": lambda n, variance: None}, "gave None"),
        ({"bonus": lambda n, variance: variance / (n - 1)}, "raised ZeroDivisionError"),
        ({"step_size": lambda n: 2 / n}, r"step_size\(n=1\) gave 2.0, and must give .* 0 to 1"),
        ({"bonus": lambda n, variance: float(1 / Decimal(n))}, "cannot compile.*'Decimal'"),
        ({"step_size": 0.1}, "a function of n"),
        ({"bonus": "bonuses.bernstein"}, "module:function"),
        ({"bonus": "tabular.bernstein_bonus:bernstien"}, "Did you mean 'bernstein'"),
        ({"bonus": "tabular.bernstein_bonus:LOG_TERM"}, "must be a function"),
    ],
)
def test_a_bad_function_is_refused_when_the_agent_is_made(options, message):
    with pytest.raises(olq.InputError, match=message):
        small_agent("olq-paper", **options)


def test_what_numba_cannot_compile_runs_in_the_torch_version():
    options = TIGHT | {"bonus": lambda n, variance: float(1 / Decimal(n)), "compiled": False}
    assert train("inventory", "olq-paper", 20, **options)[0].steps == 20


def fails_late(n, variance):
    if n == 7:
        raise ValueError("seven")
    return 0.0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bonus": fails_late}, r"n=7, .* raised ValueError: seven"),
        ({"bonus": lambda n, variance: -1.0 * (n == 7)}, r"n=7, .* gave -1.0"),
        ({"step_size": lambda n: 1.0 + (n == 7)}, r"step_size\(n=7\) gave 2.0"),
    ],
)
def test_a_value_that_goes_wrong_later_stops_the_run_and_is_named(options, message):
    with pytest.raises(olq.InputError, match=message):
        train("river-swim", "olq-paper", 1000, **TIGHT, **options)


def test_a_variant_is_saved_copied_and_carried_on_exactly(reloaded, tmp_path):
    env, own = olq.make_env("inventory"), {"bonus": bernstein, "step_size": lambda n: 1 / n}
    whole, _ = train("inventory", "olq-paper", 1000, **TIGHT, **own)
    half, _ = train(env, "olq-paper", 500, **TIGHT, **own)
    loaded = copy.deepcopy(reloaded(half, **own))
    olq.run(env, loaded, 500)
    assert plain(loaded.state_dict()) == plain(whole.state_dict())
    with pytest.raises(olq.InputError, match="Give it again"):
        olq.load_agent(tmp_path / "agent.pt", bonus=bernstein)
    with pytest.raises(olq.InputError, match=f"bonus = '{NAMED}'. Give it again"):
        agent_for(env, "olq-paper").load_state_dict(through_disk(half.state_dict()))


def test_a_pickled_variant_holds_no_address():
    agent = small_agent("olq-paper", **TIGHT, bonus=bernstein)
    twin = pickle.loads(pickle.dumps(agent))
    assert twin.views.own_bonus != agent.views.own_bonus
    twin.update(0, 0, 1.0, 1)
    assert twin.diagnostics()["bonus"] == bernstein(1, 0)


def test_a_config_names_functions_and_resumes(olq_cli, tmp_path):
    def run(out, steps):
        settings = [f"--set=agent.{key}={x}" for key, x in (TIGHT | {"bonus": NAMED}).items()]
        command = "run", "--env", "inventory", "--agent", "olq-paper", "--seeds", 1, *settings
        assert olq_cli(*command, "--set", "log_every=100", "--steps", steps, "--out", out)[0] == 0

    run("whole", 400)
    run("halves", 200)
    assert olq_cli("resume", "halves", "--steps", 400)[0] == 0
    whole, halves = (olq.load_agent(out, bonus=bernstein) for out in ("whole", "halves"))
    assert plain(tables(halves)) == plain(tables(whole))
    report = (tmp_path / "halves" / "report.html").read_text()
    assert "A variant of Algorithm 1" in report and "proved" not in report


def test_worker_processes_get_a_function_that_has_no_name(tmp_path):
    agent = {"name": "olq-paper", **TIGHT, "bonus": lambda n, variance: (variance / n) ** 0.5}
    config = {"env": "inventory", "steps": 100, "seeds": 2}
    for name, compiled in (("threads", True), ("processes", False)):
        agents = {"agents": [agent | {"compiled": compiled}]}
        assert not olq.run_experiment(config | agents, tmp_path / name, jobs=2)["failures"]
    threads, processes = (outcome(tmp_path / name)[0] for name in ("threads", "processes"))
    assert [x["regret"] for x in threads] == pytest.approx([x["regret"] for x in processes])


def test_a_certificate_of_a_variant_has_a_witness_that_replays(tmp_path):
    mdp, H = random_problem(16)
    options = {"constants": "tight", "horizon": H, "step_size": slow_steps}
    options["bonus"] = weak = functools.partial(scaled_root, scale=1e-3)
    found = olq.certify_claims(mdp, steps=3000, seeds=[16], out=tmp_path, **options)
    assert found == json.loads((tmp_path / "certificate.json").read_text())
    assert found["variant"] == ["bonus", "step_size"]
    assert found["summary"][1].startswith("Nothing is guaranteed here: this is a variant")
    assert found["summary"][-1] == "Violated here: learning-rate, optimism."
    assert "a variant of Algorithm 1" in (tmp_path / "report.html").read_text()

    witness, env = found["claims"]["optimism"]["witness"], olq.make_env(mdp)
    agent = agent_for(env, "olq-paper", witness["seed"], **witness["options"] | {"bonus": weak})
    olq.run(env, agent, witness["step"] - 1)
    assert agent.tables.v[witness["state"], witness["head"] - 1] == witness["value"]
    assert witness["value"] < witness["bound"]


def test_the_bernstein_example(tmp_path):
    regrets, certificate = bernstein_bonus.main(tmp_path, steps=100_000, seeds=2)
    assert regrets["Bernstein"] < 0.7 * regrets["tight"]
    assert certificate["claims"]["optimism"]["verdict"] == "holds"
    assert certificate["runs"]["bonus"] == NAMED


class Renamed(PaperOLQ):
    pass


class Pessimist(PaperOLQ):
    @staticmethod
    @numba.njit
    def learn(m, s, a, r, s2, terminated, truncated, rng):
        m.q[s, a] -= 1


@pytest.mark.parametrize("compiled", [True, False])
def test_the_learn_of_a_subclass_is_used(compiled):
    env = olq.make_env("inventory")
    agent = paper_agent(env, Pessimist, compiled=compiled)
    before = agent.q.sum()
    result = olq.run(env, agent, 50)
    assert before - agent.q.sum() == 50 * 3
    assert "does not cover Pessimist" in result.notes[0]
    assert "signals/bonus" not in result.curves


def test_the_update_of_a_subclass_is_used():
    class Counting(PaperOLQ):
        updates = 0

        def update(self, *transition, **rest):
            self.updates += 1
            super().update(*transition, **rest)

    env = olq.make_env("inventory")
    olq.run(env, agent := paper_agent(env, Counting), 50)
    assert agent.updates == 50


def test_a_learn_that_cannot_be_used_is_refused():
    class Method(PaperOLQ):
        def learn(self, s, a, r, s2, terminated, truncated, rng):
            pass

    class Uncompiled(PaperOLQ):
        @staticmethod
        def learn(m, s, a, r, s2, terminated, truncated, rng):
            kernel.learn(m, s, a, r, s2, terminated, truncated, rng)

    env = olq.make_env("inventory")
    with pytest.raises(olq.InputError, match=r"Method\.learn must be a static method"):
        paper_agent(env, Method)
    with pytest.raises(olq.InputError, match=r"under numba\.njit"):
        olq.run(env, paper_agent(env, Uncompiled), 10)


@pytest.mark.parametrize(
    "options",
    [
        *({"bonus": 1}, {"bonus": 1e6}, {"C": 2}, {"K": 2}, {"step_size": slow_steps}),
        *({"reset": "warm"}, {"average": "last"}, {"epochs": "geometric"}, {"confidence": 1}),
        *({"total_steps": 9}, {"span": 0.1}, {"reward_range": (0, 0.9)}, {"cls": Renamed}),
    ],
)
def test_only_the_exact_setting_is_called_proved(options):
    env = olq.make_env(random_mdp(0))
    assert "is proved" in olq.run(env, paper_agent(env, C=1), 10).notes[0]
    notes = olq.run(env, paper_agent(env, **options), 10).notes
    assert "does not cover" in notes[0] and "is proved" not in " ".join(notes)


def test_an_agent_that_has_left_the_proved_setting_stays_unproved(reloaded):
    env = olq.make_env(random_mdp(0))
    other_c, moved, overpaid, sound = (paper_agent(env, C=C) for C in (2, 1, 1, 1))
    for agent in (other_c, moved, overpaid, sound):
        olq.run(env, agent, 10)
    olq.run(olq.make_env(random_mdp(1)), moved, 10)
    overpaid.update(0, 0, 1.2, 0)
    agents = reloaded(other_c, C=1), moved, overpaid, reloaded(sound, compiled=False)
    assert ["is proved" in reloaded(x).notes[0] for x in agents] == [False, False, False, True]
