"""Exact answers are right or refused, also where plain float64 arithmetic goes wrong."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import TAXI, dense, deterministic_mdp

import olq_torch as olq
from olq_torch.envs.task import describe_task
from olq_torch.mdp import FiniteMDP, policy_gain, solve, worst_hitting_time
from olq_torch.mdp.solving import episodic, linear
from olq_torch.mdp.solving.episodic import episode_values, policy_return, timed_values


def from_rows(*rows, **details):
    """Each row is (state, action, next state, probability, reward, ends)."""
    s, a, s2, *rest = map(np.array, zip(*rows, strict=True))
    return FiniteMDP.from_outcomes(max(*s, *s2) + 1, max(a) + 1, s, a, s2, *rest, **details)


def two_wells(size, cut):
    """A line whose states drift down below `cut`, and from there on drift up and pay 1."""
    s = np.arange(size)[:, None]
    chances = np.where(s < cut, [0.2, 0.2, 0.6], [0.6, 0.2, 0.2])
    targets = np.clip(s + np.array([1, 0, -1]), 0, size - 1)
    return FiniteMDP.from_outcomes(size, 1, s, 0, targets, chances, 1.0 * (s >= cut))


def share_of_the_upper_well(size, cut):
    weights = [Fraction(1, 3**s) for s in range(cut)]
    weights += [weights[-1] * 3**s for s in range(size - cut)]
    return float(sum(weights[cut:]) / sum(weights))


@pytest.mark.parametrize("penalty", [1e12, 1e100])
def test_a_huge_penalty_that_need_not_be_paid_changes_nothing(penalty):
    river = olq.make_env("river-swim").model
    P = np.concatenate([dense(river), dense(river)[:, :1]], axis=1)
    R = np.column_stack([river.R, np.full(river.states, -penalty)])
    solution = solve(FiniteMDP.from_arrays(P, R))
    assert solution.gain == pytest.approx(0.31580, abs=5e-6)
    assert solution.gaps[:, :2] == pytest.approx(solve(river).gaps, abs=1e-9)


def test_a_huge_penalty_that_must_be_paid_once_changes_nothing():
    mdp = deterministic_mdp([[1, 1], [1, 2], [1, 2]], [[-1e30, -1e30], [0.25, 0], [1, 0.3]])
    assert solve(mdp).gain == pytest.approx(0.5, abs=1e-12)
    assert solve(mdp).gaps[1:] == pytest.approx(np.array([[0.25, 0], [0, 0.2]]), abs=1e-12)


@pytest.mark.parametrize(("size", "cut"), [(80, 36), (80, 44), (700, 348), (1200, 1100)])
def test_the_gain_of_a_chain_with_two_wells(size, cut):
    gain = policy_gain(two_wells(size, cut), np.zeros(size))
    assert gain == pytest.approx(share_of_the_upper_well(size, cut), rel=1e-9)


def test_wells_too_deep_for_float64_are_refused():
    mdp = two_wells(2000, 900)
    for question in (
        solve,
        lambda x: policy_gain(x, [0] * 2000),
        lambda x: worst_hitting_time(x, 0),
    ):
        with pytest.raises(olq.InputError, match="float64"):
            question(mdp)


def test_solving_and_hitting_times_with_two_wells():
    assert solve(two_wells(80, 36)).gain == pytest.approx(share_of_the_upper_well(80, 36))
    steps_down = [Fraction(0)]
    for s in range(79, 0, -1):
        up, down = (1, 3) if s < 36 else (3, 1)
        steps_down.append((5 + up * steps_down[-1]) / down)
    assert worst_hitting_time(two_wells(80, 36), 0) == pytest.approx(float(sum(steps_down)))


def test_a_wrong_linear_solution_is_caught(monkeypatch):
    right = linear.Elimination.solve
    monkeypatch.setattr(linear.Elimination, "solve", lambda *a, **k: right(*a, **k) * 1.001)
    with pytest.raises(olq.InputError, match="float64"):
        policy_gain(olq.make_env("river-swim").model, [1] * 6)


def test_a_state_that_the_start_cannot_reach_does_not_count():
    solution = solve(deterministic_mdp([[0, 1], [0, 0], [2, 2]], [[0, 1], [0, 0], [7, 7]]))
    assert (solution.gain, solution.reachable_only) == (pytest.approx(0.5), True)
    assert solution.gaps == pytest.approx(np.array([[0.5, 0], [0, 0], [0, 0]]))


@pytest.mark.parametrize("ends", [0, 0.01])
def test_a_large_mdp_with_traps_and_a_state_out_of_reach(ends):
    def model(penalty):
        rng, size = np.random.default_rng(0), 1500
        targets, rewards = rng.integers(20, size - 1, size=(size, 2, 3)), -rng.random((size, 2, 1))
        targets[20:, 1, 0], targets[-1], rewards[:20] = (
            rng.integers(20, size=size - 20),
            -1,
            penalty,
        )
        s, terminal = np.arange(size)[:, None, None], rng.random(targets.shape) < [[ends], [0]]
        outcomes = (s, [[0], [1]], targets % size, 1 / 3, rewards, terminal)
        return FiniteMDP.from_outcomes(size, 2, *outcomes, start=20)

    mild, huge = model(-1e4), model(-1e15)
    assert solve(huge).gain == pytest.approx(policy_gain(mild, np.zeros(1500)), rel=1e-9)
    if ends:
        best = episode_values(huge)[20].max()
        assert best == pytest.approx(policy_return(mild, np.zeros(1500), 10**5)[0], rel=1e-9)


def test_a_rare_way_to_a_better_class_is_taken():
    rows = [(0, 0, 0, 1, 0.5, 0), (0, 1, 0, 1 - 1e-14, 0, 0), (0, 1, 1, 1e-14, 0, 0)]
    assert solve(from_rows(*rows, (1, 0, 1, 1, 1, 0))).gain == pytest.approx(1)


def test_waiting_for_ever_is_no_way_out_of_a_costly_end():
    mdp = from_rows((0, 0, 0, 1, 0, False), (0, 1, 1, 1, 5, False), (1, 0, 1, 1, -3, True))
    assert episode_values(mdp).tolist() == [[2, 2], [-3, -np.inf]]
    assert timed_values(mdp, 100)[-1, 0].max() == 5  # take the 5 on the last step


@pytest.mark.parametrize("chance", [1e-3, 1e-18])
def test_a_slow_end(chance):
    mdp = from_rows((0, 0, 0, 1 - chance, 1, False), (0, 0, 0, chance, 1, True))
    assert episode_values(mdp).item() == pytest.approx(1 / chance)


def test_a_small_edge_adds_up_over_a_long_episode():
    back = [(1, 0, 0, 1 - 1e-12, 1, False), (1, 0, 0, 1e-12, 1, True)]
    longer = [(0, 1, 2, 1, -1e4, False), (2, 0, 3, 1, 1e4 + 1.001, False), (3, 0, 1, 1, 0, False)]
    out = [(0, 2, 0, 1, 1e6, True)]
    mdp = from_rows((0, 0, 1, 1, 1, False), *back, *longer, *out)
    assert episode_values(mdp)[0].max() == pytest.approx(2.001e12, rel=1e-8)


def test_dead_ends():
    rows = [(0, 0, 0, 1, 1, True), (0, 1, 0, 0.5, 10, True), (0, 1, 1, 0.5, 0, False)]
    assert episode_values(from_rows(*rows, (1, 0, 1, 1, 0, False)))[0].tolist() == [1, 5]
    assert episode_values(from_rows(*rows, (1, 0, 1, 1, -1, False)))[0].tolist() == [1, -np.inf]
    with pytest.raises(olq.InputError, match="state 1 pays for ever"):
        episode_values(from_rows(*rows, (1, 0, 1, 1, 1e-9, False)))


def test_a_loop_that_pays_only_rounding_errors_is_free():
    loop = [(s, 0, (s + 1) % 3, 1, r, False) for s, r in enumerate([0.1, 0.2, -0.3])]
    assert episode_values(from_rows(*loop, (0, 1, 0, 1, 1, True)))[0] == pytest.approx([1, 1])


@pytest.mark.parametrize(("name", "best"), [("FrozenLake-v1", 0.74419), (TAXI, 7.93)])
def test_known_returns_within_the_time_limit(name, best):
    task = describe_task(olq.make_env(name))
    q = timed_values(task.model, task.time_limit)
    assert task.model.start @ q[-1].max(axis=1) == pytest.approx(best, abs=5e-6)


def test_a_long_time_limit_is_cut_short_or_refused(monkeypatch):
    halves = from_rows((0, 0, 0, 0.5, 1, False), (0, 0, 0, 0.5, 1, True))
    q = timed_values(halves, 10**12)
    assert (len(q) < 60, q[-1].item()) == (True, 2)
    monkeypatch.setattr(episodic, "TIMED_BYTES", 800)
    with pytest.raises(olq.InputError, match="still changing after 100 steps"):
        timed_values(from_rows((0, 0, 0, 1, 1, False)), 101)


def test_a_return_counts_a_rare_huge_penalty_and_refuses_one_that_cancels():
    rows = [(0, 0, 0, 1, 1, True), (0, 0, 1, 1e-20, 1, False), (1, 0, 1, 1, -1e22, True)]
    assert policy_return(from_rows(*rows), [0, 0], 10)[0] == pytest.approx(-99)
    steps = [(s, 0, (s + 1) % 5, 1, r, s == 4) for s, r in enumerate([1e20, 1, 1, 1, -1e20])]
    with pytest.raises(olq.InputError, match="cancel"):
        policy_return(from_rows(*steps), [0] * 5, 10)
    with pytest.raises(olq.InputError, match="cancel"):
        timed_values(from_rows(*steps), 10)
