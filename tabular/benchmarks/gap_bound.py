"""How tight `olq.bound_gap` is on the suite, how often it is false, and what it costs.

python -m tabular.benchmarks.gap_bound [suite] [validity] [speed]
"""

import bisect
import random
import sys
import time
from typing import Any
from unittest import mock

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

import olq_torch as olq
from olq_torch.certify.gap import ceiling
from olq_torch.certify.gap.walker import Walker
from olq_torch.mdp import FiniteMDP, policy_gain, solve
from olq_torch.mdp.solving.chains import uniform_policy
from tabular.benchmarks.problems import REPORT_SEEDS, suite

STEPS = 10**6


class Simulator(gymnasium.Env):
    """An MDP as a lean environment in plain Python, which shows no model."""

    def __init__(self, mdp: FiniteMDP) -> None:
        self.observation_space, self.action_space = Discrete(mdp.states), Discrete(mdp.actions)
        columns = mdp.next_state, mdp.reward, mdp.terminal
        outcomes = list(zip(*(x.tolist() for x in columns), strict=True))
        spans = list(map(slice, mdp.offsets[:-1], mdp.offsets[1:]))
        self.rows = [(mdp.probability[x].cumsum()[:-1].tolist(), outcomes[x]) for x in spans]
        self.infos = [{} if mdp.available.all() else {"action_mask": x} for x in mdp.available]
        self.starts, self.actions = mdp.start.cumsum()[:-1].tolist(), mdp.actions
        self.is_noisy, self.rng = mdp.reward_noise == "bernoulli", random.Random(0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        if seed is not None:
            self.rng.seed(f"simulator {seed}")
        self.state = bisect.bisect(self.starts, self.rng.random())
        return self.state, self.infos[self.state]

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        edges, outcomes = self.rows[self.state * self.actions + action]
        self.state, reward, ends = outcomes[bisect.bisect(edges, self.rng.random())]
        reward = float(self.rng.random() < reward) if self.is_noisy else reward
        return self.state, reward, ends, False, self.infos[self.state]


def awkward_problem(seed: int) -> tuple[FiniteMDP, Any, np.ndarray]:
    """A small MDP, which may have rare, sticky and unreachable states; its solution; a policy."""
    rng = np.random.default_rng(seed)
    S, A = rng.integers(2, 6), rng.integers(1, 4)
    P = rng.dirichlet(np.full(S, 0.7), (S, A)) + 1e-3
    for s in range(1, S):
        P[:, :, s] *= rng.choice([1, 0.02, 0.001, 0], p=[0.7, 0.15, 0.075, 0.075])
        P[s, :, s] += rng.choice([0, 0, 0, 30, 1000]) * rng.random(A)
    R = np.where(rng.random((S, A)) < 0.2, -np.inf, rng.beta(0.6, 0.6, (S, A)))
    R[:, 0] = rng.random(S)
    noise = rng.choice(["none", "bernoulli"])
    mdp = FiniteMDP.from_arrays(P / P.sum(axis=2, keepdims=True), R, reward_noise=str(noise))
    best, chances = solve(mdp), rng.random((S, A)) * mdp.available
    policies = np.eye(A)[best.policy], np.eye(A)[chances.argmax(axis=1)], chances
    policy = policies[seed % 3]
    return mdp, best, policy / policy.sum(axis=1, keepdims=True)


def awkward_trial(seed: int, steps: int) -> tuple[bool, bool]:
    """Whether the bound is false, and whether it is vacuous. It is told true facts, or none."""
    mdp, best, policy = awkward_problem(seed)
    p = olq.mdp.hitting_probability(mdp, 0, 3)
    facts = [{}, {"states": int(mdp.reachable.sum())}, {"span": best.span}, {"horizon": 3, "p": p}]
    try:
        bound = olq.bound_gap(Simulator(mdp), policy, steps, (0, 1), seed=seed, **facts[seed % 4])
    except olq.InputError as refusal:
        assert "crossed" in str(refusal)
        return True, False
    errors = bound.policy_low - policy_gain(mdp, policy), best.gain - bound.optimal_high
    return max(errors) > 1e-7, bound.is_vacuous


def without_confidence() -> Any:
    return mock.patch.object(ceiling, "confidence", lambda n, *_: np.full(len(n), 1e-9))


def validity() -> None:
    seeds = range(1000, 1300)
    false, vacuous = np.sum([awkward_trial(seed, 5000) for seed in seeds], axis=0)
    print(f"Of {len(seeds)} bounds, {false} are false and {vacuous} vacuous.", flush=True)
    with without_confidence():
        false = sum(awkward_trial(seed, 5000)[0] for seed in seeds[:100])
    print(f"With no confidence term, {false} of the first 100 are false.", flush=True)


def tightness(name: str, mdp: FiniteMDP, seeds: range, steps: int = STEPS, **facts: Any) -> None:
    best, env = solve(mdp), Simulator(mdp)
    policy, unit = (
        np.eye(mdp.actions)[best.policy],
        best.gain - policy_gain(mdp, uniform_policy(mdp)),
    )
    bounds = [olq.bound_gap(env, policy, steps, mdp.reward_range, seed=x, **facts) for x in seeds]
    assert all(x.policy_low <= best.gain <= x.optimal_high for x in bounds)
    shares = ", ".join("vacuous" if x.is_vacuous else f"{x.gap / unit:.1%}" for x in bounds)
    middle = np.median([[x.policy_low, x.optimal_high] for x in bounds], axis=0)
    print(
        f"| {name} | {middle[0]:.4f} | {best.gain:.4f} | {middle[1]:.4f} | {shares} |", flush=True
    )


def on_the_suite() -> None:
    print("| MDP | Policy at least | True gain | Best at most | Share of uniform play's gap |")
    for name, mdp in suite().items():
        tightness(name, mdp, REPORT_SEEDS[:3])
        if (states := int(mdp.reachable.sum())) < mdp.states:
            tightness(f"{name}, with `states={states}`", mdp, REPORT_SEEDS[:3], states=states)


def speed() -> None:
    """Everything but the walk counts as working out the bounds: planning, sweeps and records."""
    mdp = olq.make_env("random", size=1000).model
    env, policy, spent = Simulator(mdp), np.eye(mdp.actions)[solve(mdp).policy], {}
    olq.bound_gap(env, policy, 100, (0, 1))  # compiles

    def timed(name: str) -> Any:
        def method(*arguments: Any) -> None:
            began = time.process_time()
            original(*arguments)
            spent[name] = spent.get(name, 0) + time.process_time() - began

        original = getattr(Walker, name)
        return mock.patch.object(Walker, name, method)

    began = time.process_time()
    with timed("walk"), timed("_record"):
        bound = olq.bound_gap(env, policy, STEPS, (0, 1), seed=REPORT_SEEDS[0])
    stepping = spent["walk"] - spent["_record"]
    working = time.process_time() - began - stepping
    print(f"Steps {stepping:.1f} s, bounds {working:.1f} s: a ratio of {working / stepping:.2f}.")
    for name, bare in (("that environment", env), ("olq.make_env's", olq.make_env(mdp))):
        bare.reset(seed=0)
        began = time.process_time()
        for step in range(STEPS // 10):
            bare.step(step % mdp.actions)
        ratio = working / (10 * (time.process_time() - began))
        print(f"Against as many bare steps of {name}: {ratio:.2f}.")
    print(bound.verdict())


if __name__ == "__main__":
    parts = {"suite": on_the_suite, "validity": validity, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
