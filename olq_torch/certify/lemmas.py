"""The two lemmas that involve no MDP: the projection's properties, and the sums of α weights."""

from collections.abc import Callable

import numpy as np

from olq_torch.certify.verdict import EXACT, SEARCHED, Finding, judge
from olq_torch.mdp.operators import project, span
from olq_torch.tabular.formulas import step_size

VECTORS = 300
LONGEST = 100_000


def check_projection(states: int, bound: float) -> Finding:
    rng, size = np.random.default_rng(0), min(states, 64)
    slacks = []
    for _ in range(VECTORS):
        v = (bound or 1.0) * 10 ** rng.uniform(-1, 2) * rng.standard_normal(size)
        u = v - span(v) * rng.random(size) * (rng.random(size) < 0.5)
        cut, unit = project(v, bound), 1 + np.abs(v).max()
        properties = {
            "(a) span at most 2H*": 2 * bound - span(cut),
            "(b) never raises": (v - cut).min(),
            "(c) monotone": (cut - project(u, bound)).min(),
            "(d) keeps narrow vectors": -np.abs(cut - v).max() if span(v) <= 2 * bound else 0.0,
        }
        slacks += [(slack / unit, name, v, u) for name, slack in properties.items()]
    margin, name, v, u = min(slacks, key=lambda entry: entry[0])
    detail = (
        f"Four properties, on {VECTORS} pairs of vectors with H* = {bound:.6g}. All can be tight."
    )
    return judge(
        margin,
        SEARCHED,
        detail,
        {"property": name, "v": v.tolist(), "u": u.tolist(), "span": bound},
    )


def check_learning_rate(C: float, steps: int, own: Callable[[int], float] | None = None) -> Finding:
    """α_n^i = α_i·∏_{i<j≤n}(1 − α_j) is the weight of sample i after n samples."""
    n = np.arange(1, min(steps, LONGEST) + 1)
    alphas = [own(i) for i in n.tolist()] if own else step_size(n, C).tolist()
    sums, weighted, top, squares = [], 0.0, 0.0, 0.0
    for i, alpha in enumerate(alphas, start=1):
        weighted = (1 - alpha) * weighted + alpha / i**0.5
        top = max((1 - alpha) * top, alpha)
        squares = (1 - alpha) ** 2 * squares + alpha**2
        sums.append((weighted, top, squares))
    lifetimes, tail = [], 1.0  # Σ_{n≥i} α_n^i, as far as n goes
    for alpha in reversed(alphas):
        lifetimes.append(alpha * tail)
        tail = 1 + (1 - alpha) * tail
    by_n = np.transpose(sums)
    slacks = {
        "(a) lower": by_n[0] * n**0.5 - 1,
        "(a) upper": 1 - by_n[0] * n**0.5 / 2,
        "(b) largest weight": 1 - by_n[1] * n / (2 * C),
        "(b) sum of squares": 1 - by_n[2] * n / (2 * C),
        "(c) total weight": 1 - np.array(lifetimes[::-1]) / (1 + 1 / C),
    }
    name = min(slacks, key=lambda key: slacks[key].min())
    whose = "your step size, against the limits of " if own else ""
    detail = f"All three parts, for {whose}C = {C:.6g} and n up to {len(n):,}."
    detail += "" if own else " Part (a) is tight at n = 1."
    return judge(
        slacks[name].min(),
        EXACT,
        detail,
        {"part": name, "n": int(slacks[name].argmin()) + 1, "C": C},
    )
