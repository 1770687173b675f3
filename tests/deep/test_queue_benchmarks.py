"""The exact costs that the queueing and inventory benchmarks rest on, and their kept results."""

import dataclasses
import math

import numpy as np
import pytest

import olq_torch as olq
from deep.benchmarks import results
from deep.benchmarks.optima import optimal_cost
from deep.benchmarks.problems import draw_chances, exact_cost
from deep.benchmarks.queue_tasks import GROUPS, TASKS
from deep.benchmarks.queues import agent_result, rule_result
from olq_torch.envs.built_in.dual_sourcing import DualSourcing


@pytest.mark.parametrize(
    ("recipe", "published"),
    [
        (TASKS["imbalanced-medium"].recipe, pytest.approx(2.084, abs=5e-4)),
        (TASKS["balanced-medium"].recipe, pytest.approx(2.829, abs=5e-4)),
        (DualSourcing(fast_cost=20, max_order=4), pytest.approx(23.07, abs=5e-3)),
    ],
)
def test_the_dynamics_have_the_published_optima(recipe, published):
    assert optimal_cost(recipe) == published


@pytest.mark.parametrize("name", ["clinic", "balanced-heavy", "dual-l2-c5"])
def test_draws_have_the_chances_that_the_solver_uses(name):
    recipe = TASKS[name].recipe
    drawn = np.bincount(recipe.draw(np.random.default_rng(0), 100_000)) / 100_000
    assert drawn == pytest.approx(draw_chances(recipe), abs=0.005)


def test_class_1_first_costs_as_two_simple_queues_do():
    cost = rule_result(TASKS["balanced-medium"])["cost"]
    assert cost == pytest.approx(1.2 / (2 - 1.2) + 0.6 / (1 - 0.6), rel=1e-4)


def test_a_policy_that_is_unstable_only_far_out_has_no_finite_cost():
    def neglects_a_long_line(states):
        return ((states[:, 1] > 0) | (states[:, 0] >= 70)).astype(int)

    found = exact_cost(TASKS["clinic"].recipe, neglects_a_long_line)
    assert found == {"cost": math.inf, "early_cost": pytest.approx(3.6556, abs=0.01)}


def test_the_exact_cost_of_lost_sales_is_its_models():
    env = olq.make_env("lost-sales", lead_time=3, max_order=7, max_stock=15)
    states = np.indices(env.recipe.sizes).reshape(3, -1).T

    def base_stock(states):
        return (18 - states.sum(1)).clip(0, 7)

    gain = olq.mdp.policy_gain(env.model, base_stock(states))
    assert exact_cost(env.recipe, base_stock)["cost"] == pytest.approx(-gain)


@pytest.mark.parametrize("problem", [*GROUPS["clinic"], *GROUPS["declarations"]], ids=str)
def test_observations_are_in_the_space_that_is_declared(problem):
    env = problem.vector(2)
    assert env.observation_space.contains(env.reset(seed=0)[0])
    assert problem.observation_space().contains(problem.observe(env.env.state[:, 0] + 1000))


def test_an_agent_is_trained_and_scored():
    problem = dataclasses.replace(TASKS["balanced-medium-scaled"], steps=128)
    assert problem.best_known <= agent_result(problem, "dqn", 0)["cost"] < 4


def test_a_result_is_kept_until_code_that_it_rests_on_changes(monkeypatch, tmp_path):
    monkeypatch.setenv("OLQ_RESULTS", str(tmp_path / "kept"))
    sources = {"olq_torch/deep/a.py": b"x = 1", "olq_torch/b.py": b"y = 1"}
    monkeypatch.setattr(results, "SOURCES", sources)
    calls = []

    def of_an_agent():
        calls.append("agent")

    @results.depends_on("olq_torch/", but_not=("olq_torch/deep/",))
    def of_a_rule():
        calls.append("rule")

    def measured_after(edits):
        sources.update(edits)
        calls.clear()
        results.remembered(of_an_agent), results.remembered(of_a_rule)
        return calls

    assert measured_after({}) == ["agent", "rule"]
    assert measured_after({"olq_torch/b.py": b'"""Words."""\ny = 1  # and more'}) == []
    assert measured_after({"olq_torch/deep/a.py": b"x = 2"}) == ["agent"]
    assert measured_after({"olq_torch/b.py": b"y = 2"}) == ["agent", "rule"]
    assert len(list((tmp_path / "kept").iterdir())) == 5


@pytest.mark.parametrize("problem", GROUPS["small"] + GROUPS["held-out"], ids=str)
def test_a_small_problem_keeps_to_its_space(problem):
    env = problem.environment()
    env.reset(seed=0)
    env.action_space.seed(0)
    assert problem.recipe.chances().sum() == pytest.approx(1)
    assert all(env.step(env.action_space.sample())[0] in env.observation_space for _ in range(100))
