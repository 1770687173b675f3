"""The solvers against trying every policy in exact fractions, on small and awkward MDPs."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from olq_torch import InputError
from olq_torch.mdp import FiniteMDP, policy_gain, solve, worst_hitting_time
from olq_torch.mdp.solving.episodic import episode_values, policy_return, timed_values

SEEDS = range(120)
TINY = Fraction(1, 10**120)  # a discount of 1 − TINY stands for the limit of none


def awkward_mdp(seed, terminations):
    """With missing actions, free loops, rare moves, huge penalties and unreachable states."""
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(1, 5), rng.integers(1, 4)
    rewards = [[0, 0, -1, -2.5, 1], [0, 0.25, 1, -3], [0, -1, -1, 2, -1e12, -1e30]][seed % 3]
    rows = []
    for s in range(states):
        for a in rng.permutation(actions)[: rng.integers(1, actions + 1)]:
            chances = [[1], [1], [0.5, 0.5], [0.25, 0.125, 0.625], [1 - 2**-30, 2**-30]]
            reward = rng.choice(rewards)
            for chance in chances[rng.integers(len(chances))]:
                ends = terminations and rng.random() < 0.3
                rows.append((s, a, rng.integers(states), chance, reward, ends))
    return FiniteMDP.from_outcomes(states, actions, *map(np.array, zip(*rows, strict=True)))


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def discounted_total(moves, reward):
    size = len(reward)
    rows = np.column_stack([np.eye(size, dtype=object) - (1 - TINY) * exact(moves), exact(reward)])
    for i in range(size):
        rows[i] /= rows[i, i]
        for j in set(range(size)) - {i}:
            rows[j] -= rows[j, i] * rows[i]
    return rows[:, -1]


def policies(mdp, matrix):
    """Each deterministic policy, as an index of its pairs, with its chain."""
    moves = matrix.toarray().reshape(mdp.states, mdp.actions, -1)
    for policy in itertools.product(*map(np.flatnonzero, mdp.available)):
        pairs = np.arange(mdp.states), np.array(policy)
        yield pairs, moves[pairs]


def close(expected):
    return pytest.approx(np.asarray(expected, dtype=float), rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("terminations", [False, True])
def test_gains(terminations):
    solved = 0
    for seed in SEEDS:
        mdp, gains = awkward_mdp(seed, terminations), []
        for pairs, chain in policies(mdp, mdp.P):
            gains.append((TINY * discounted_total(chain, mdp.R[pairs])).astype(float))
        assert policy_gain(mdp, pairs[1]) == close(gains[-1][0]), seed
        best = np.max(gains, axis=0)[mdp.reachable]
        if np.ptp(best) > 1e-6 * max(np.abs(best).max(), 1):
            with pytest.raises(InputError, match="depends on the start"):
                solve(mdp)
        elif np.ptp(best) < 1e-30:
            solution, solved = solve(mdp), solved + 1
            assert abs(solution.gain - best[0]) <= solution.error + 1e-60, seed
            assert solution.gain == close(best[0]), seed
            assert policy_gain(mdp, solution.policy) == close(best[0]), seed
            assert (np.isfinite(solution.gaps) == mdp.available).all(), seed
    assert solved > len(SEEDS) / 2


def best_returns(mdp):
    """V* by the rules that `episode_values` states."""
    found = []
    for pairs, chain in policies(mdp, mdp.continuing):
        ends = discounted_total(chain, mdp.ending[pairs]) > 1 - Fraction(1, 10**60)
        # Chances that stay above 0 in the long run are those of the recurrent states.
        visits = np.array([discounted_total(chain, row) for row in np.eye(mdp.states)]).T
        total = discounted_total(chain, mdp.R[pairs])
        found.append((pairs, ends, visits * TINY > 1e-60, total))
    dead_end = ~np.any([ends for _, ends, _, _ in found], axis=0)
    best = np.full(mdp.states, -np.inf)
    for pairs, _, settles_in, total in found:
        at_rest = dead_end & (mdp.R[pairs] == 0)
        counts = ~(settles_in & ~at_rest).any(axis=1)
        best = np.maximum(best, np.where(counts, total.astype(float), -np.inf))
        best[total > 1e90] = np.inf
    moves = mdp.continuing.toarray().reshape(mdp.states, mdp.actions, -1).any(axis=1)
    for _ in range(mdp.states):
        best[moves[:, best == np.inf].any(axis=1)] = np.inf
    return best


def test_best_returns_with_no_time_limit():
    kinds = set()
    for seed in SEEDS:
        mdp = awkward_mdp(seed, terminations=True)
        best = best_returns(mdp)
        kinds.add(best[0] if math.isinf(best[0]) else "finite")
        if math.isinf(best[0]):
            with pytest.raises(InputError, match="for ever" if best[0] > 0 else "sure to end"):
                episode_values(mdp)
        else:
            q = episode_values(mdp)
            assert q.max(axis=1) == close(best), seed
            assert np.isneginf(q[~mdp.available]).all(), seed
    assert kinds == {np.inf, -np.inf, "finite"}


def return_by_recursion(mdp, state, steps, choices):
    """The best over every branch of the tree of outcomes."""
    returns = []
    for action in choices[state]:
        first, end = mdp.offsets[state * mdp.actions + action :][:2]
        returns.append(0)
        for i in range(first, end):
            over = mdp.terminal[i] or steps == 1
            rest = 0 if over else return_by_recursion(mdp, mdp.next_state[i], steps - 1, choices)
            returns[-1] += mdp.probability[i] * (mdp.reward[i] + rest)
    return max(returns)


def test_returns_within_a_time_limit():
    for seed in SEEDS:
        mdp, limit = awkward_mdp(seed, terminations=True), 1 + seed % 5
        choices = [np.flatnonzero(row) for row in mdp.available]
        q = timed_values(mdp, limit)
        assert q[-1, 0].max() == close(return_by_recursion(mdp, 0, limit, choices)), seed
        assert (np.isfinite(q) == mdp.available).all(), seed
        firsts = [actions[:1] for actions in choices]
        earned = policy_return(mdp, np.ravel(firsts), limit)[0]
        assert earned == close(return_by_recursion(mdp, 0, limit, firsts)), seed


def test_hitting_times():
    for seed in SEEDS:
        mdp = awkward_mdp(seed, terminations=seed % 2)
        elsewhere, ones = np.arange(mdp.states) > 0, np.ones(mdp.states)
        time = max(discounted_total(x * elsewhere, ones).max() for _, x in policies(mdp, mdp.P))
        assert worst_hitting_time(mdp, 0) == close(time if time < 1e70 else np.inf), seed
