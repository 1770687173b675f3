"""A certificate of a user's own MDP: honest verdicts, and a page that can be read."""

import html
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import DATA, deterministic_mdp

import olq_torch as olq
from olq_torch.certify import contraction, statements
from olq_torch.certify.statements import typeset
from olq_torch.certify.verdict import Premise
from olq_torch.cli.inspection import inspect_mdp
from olq_torch.mdp import FiniteMDP, solve
from olq_torch.mdp.solving import frequent

TABLE = """state,action,next_state,probability,reward,remark
new,run,new,0.5,4,
new,run,worn,0.5,4,
worn,mend,new,1,-2,
worn,scrap,new,1,-9,costly
lost,wait,lost,1,0,
"""


def queue(size):
    """Each action drains it by 1 or 2, and once empty it fills up."""
    successors = np.maximum(np.arange(size)[:, None] - [1, 2], 0)
    successors[0] = size - 1
    return deterministic_mdp(successors, np.tile([0.5, 0], (size, 1)))


def test_the_assumption_holds_on_a_long_queue():
    certificate = olq.certify_claims(queue(100), steps=300, seeds=1, constants="tight")
    assert certificate["claims"]["assumption"]["verdict"] == "holds"
    assert (certificate["horizon"], certificate["p"]) == (100, 1)


def test_a_search_that_gave_up_is_no_violation(monkeypatch):
    monkeypatch.setattr(frequent, "WORK", 1)
    assumption = olq.certify_claims(queue(100), steps=100)["claims"]["assumption"]
    assert assumption["verdict"] != "violated"
    given = olq.certify_claims(queue(100), steps=100, horizon=70)
    assert given["claims"]["assumption"]["verdict"] == "not-applicable"
    assert "not known" in given["summary"][0]


def test_a_table_with_missing_actions_and_an_unreachable_state(tmp_path, olq_cli):
    (tmp_path / "machine.csv").write_text(TABLE)
    certificate = olq.certify_claims("machine.csv", steps=2000, seeds=1, out="c")
    claims = certificate["claims"]
    assert "all 2 deterministic policies" in claims["bias-span"]["detail"]
    assert (claims["optimism"]["verdict"], claims["upper-bound"]["verdict"]) == ("holds", "vacuous")
    assert "regret proof does not apply" in certificate["summary"][1]
    assert "'remark'" in certificate["notes"][0]
    assert any("left out (1 of 3)" in note for note in certificate["notes"])
    page = (tmp_path / "c" / "report.html").read_text()
    assert page.index("<h1>machine.csv") < page.index("assumption holds") < page.index("<math")
    assert olq_cli("certify", "machine.csv", "--steps", 500, "--seeds", 1, "--strict")[0] == 0

    facts = inspect_mdp("machine.csv", {}, None, tmp_path / "best.csv")
    assert (tmp_path / "best.csv").read_text().split()[1:] == ["new,run,1.0", "worn,mend,1.0"]
    assert (facts["gain"], facts["uniform_gain"]) == pytest.approx((2, 5 / 6))
    assert (facts["smallest_gap"], facts["states_left_out"]) == (pytest.approx(7), [2])
    assert "'remark'" in facts["notes"][0]


def test_pac_plays_only_actions_that_exist():
    mdp = FiniteMDP.from_arrays(np.full((2, 3, 2), 0.5), [[-np.inf, 0, 1], [1, 0, -np.inf]])
    policy = olq.pac_policy(olq.make_env(mdp), 200)
    assert not policy.probabilities[~mdp.available].any()


def test_a_huge_bias_is_no_counterexample_to_contraction():
    mdp = FiniteMDP.from_arrays([[[0.5, 0.5]], [[1e-15, 1 - 1e-15]]], [[1], [0]])
    bias = solve(mdp).bias + 1e14  # so that adding 0.001 to it changes nothing, or too much
    finding = contraction.check_contraction(Premise(mdp, 1, 1, 0.5), bias, repaired=False)
    assert finding.verdict == "holds"


def test_a_certificate_of_format_1_still_opens(tmp_path, olq_cli):
    shutil.copytree(Path(__file__).parent / "data" / "format-1", tmp_path / "old")
    assert olq_cli("report", "old", "--out", "new")[0] == 0
    page = (tmp_path / "new" / "report.html").read_text()
    for kept in ("Witness for epoch-growth", "against CS ln T = 7,540", "-0.04688", "H = 2, p = 1"):
        assert kept in page


def test_a_certificate_of_format_2_still_opens(tmp_path, olq_cli):
    shutil.copytree(Path(__file__).parent / "data" / "format-2", tmp_path / "old")
    assert olq_cli("report", "old", "--out", "new")[0] == 0
    page = (tmp_path / "new" / "report.html").read_text()
    assert "Guaranteed here" in page and "Smaller bonuses" in page and "gap-bound" not in page


def test_a_certificate_of_format_3_still_opens(tmp_path, olq_cli):
    folder = DATA / "format-3" / "certificate"
    stored = json.loads((folder / "certificate.json").read_text())
    assert olq_cli("report", folder, "--out", "new")[0] == 0
    page = html.unescape((tmp_path / "new" / "report.html").read_text())
    details = [claim["detail"] for claim in stored["claims"].values()]
    assert len(details) == 15 and all(x in page for x in [*stored["summary"], *details])


def test_formulas_become_mathml():
    start, formula = typeset(r"a < b: $\frac{1}{\sqrt n}$.").split("<math")
    assert start == "a &lt; b: " and "<mfrac>" in formula and formula.endswith("</math>")
    for constants, epochs in (("theory", "printed"), ("tight", "record")):
        said = statements.statements({"constants": constants, "runs": {"epochs": epochs}})
        for sentence in (*said.values(), statements.NOTATION):
            text = "".join(ElementTree.fromstring(f"<p>{typeset(sentence)}</p>").itertext())
            assert not set(text) & set("$\\^_{}")
