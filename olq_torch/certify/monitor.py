"""Checking the optimism lemma, the per-step upper bound and the epochs while the agent runs.

Both lemmas compare the agent with L̄^k V̄^{ℓ−k}, where epoch ℓ − k = Kj + 1 is an *anchor*. For each
recent anchor the monitor keeps a *chain*, which it advances by L̄ at each new epoch.

Optimism needs only the newest admissible anchor: while the lemma holds, that anchor's V̄ lies above
every older chain, and L is monotone. So the first violation is never missed.

Under the tight constants only optimism is proved, and only for the first anchor. The monitor then
follows that one chain from start to end, and checks nothing else.
"""

from typing import Any, NamedTuple

import numpy as np

from olq_torch.core.jit import Table, hot
from olq_torch.tabular import formulas, kernel, variants

# Rows of `Watch.worst`, and its columns.
# CEILING compares the upper bound with the most that the steps left could pay.
OPTIMISM, UPPER_BOUND, CEILING, GROWTH = range(4)
RECORD = ("margin", "step", "epoch", "state", "head", "k", "value", "bound")
ROUNDING = 1e-12  # relative; values grow by H or more an epoch
NEVER = 2**62  # a period that no run completes


class Watch(NamedTuple):
    agent: Any  # the tables of the agent under watch
    offsets: Table  # the model's P, in compressed rows
    targets: Table
    chances: Table
    R: Table  # −inf for a missing pair
    period: int  # epochs between anchors
    first_bonus: float  # b₀
    base: Table  # [chains, S]: L̄^k V̄^{ℓ−k}
    top: Table  # [chains]: the largest entry of base
    age: Table  # [chains]: k, or −1 while unused
    backup: Table  # [chains, S, A, H]: R + P·L^{H−h} base
    ideal: Table  # [chains, S, H + 1]: L^{H−h+1} base
    g: Table  # [chains, S, H + 1]: the paper's g^{k+1} at s; the last column is G^k
    g_means: Table  # [chains, S, A, H]: Σ α_n^i g^{k+1}(t_i + 1, h + 1)
    g_sums: Table  # [chains, S]
    greedy: Table  # [S, H]
    visits: Table  # [2, S + 1]: in this epoch and the last; the last column is the length
    step: Table
    worst: Table  # [4, len(RECORD)]
    recent: Table  # [4]: least margins since they were last read


def make_watch(
    agent: Any, first_bonus: float, mdp: Any, chains: int, first_anchor_only: bool
) -> Watch:
    S, A, H = agent.q.shape
    watch = Watch(
        agent=agent,
        offsets=mdp.P.indptr.astype(np.int64),
        targets=mdp.P.indices.astype(np.int64),
        chances=mdp.P.data,
        R=mdp.R,
        period=NEVER if first_anchor_only else agent.K,
        first_bonus=first_bonus,
        top=np.zeros(chains),
        base=np.zeros((chains, S)),
        age=np.full(chains, -1),
        backup=np.zeros((chains, S, A, H)),
        ideal=np.zeros((chains, S, H + 1)),
        g=np.zeros((chains, S, H + 1)),
        g_means=np.zeros((chains, S, A, H)),
        g_sums=np.zeros((chains, S)),
        greedy=np.zeros((S, H), np.int64),
        visits=np.zeros((2, S + 1), np.int64),
        step=np.ones(1, np.int64),
        worst=np.full((4, len(RECORD)), np.inf),
        recent=np.full(4, np.inf),
    )
    _begin_epoch(watch)
    return watch


@hot
def choose(w: Watch, s: int, rng: Table) -> int:
    return kernel.choose(w.agent, s, rng)


@hot
def learn(
    w: Watch, s: int, a: int, r: float, s2: int, terminated: bool, truncated: bool, rng: Table
) -> None:
    if w.period != NEVER:
        _check_upper_bound(w, s)
    w.visits[0, s] += 1
    w.visits[0, -1] += 1
    epoch = w.agent.epoch[0]
    kernel.learn(w.agent, s, a, r, s2, terminated, truncated, rng)
    if w.agent.epoch[0] == epoch:
        w.step[0] += 1
        if w.period != NEVER:
            _update_errors(w, s, a, s2)
        _check_optimism(w, s)  # no other state's values have changed
    else:
        _check_growth(w, epoch)
        w.step[0] += 1
        _begin_epoch(w)


@hot
def _note(
    w: Watch, claim: int, epoch: int, s: int, h: int, k: int, value: float, bound: float
) -> None:
    """Keep the claim's least margin, and where it was. Only optimism's bound is a lower one."""
    margin = value - bound if claim == OPTIMISM else bound - value
    if margin < w.recent[claim]:
        if -ROUNDING * abs(value) < margin < 0:
            margin = 0.0
        w.recent[claim] = margin
        if margin < w.worst[claim, 0]:
            for i, x in enumerate(
                (margin, w.step[0] + 0.0, epoch + 0.0, s + 0.0, h + 1.0, k + 0.0, value, bound)
            ):
                w.worst[claim, i] = x


@hot
def _check_optimism(w: Watch, s: int) -> None:
    m, H = w.agent, w.greedy.shape[1]
    c = max(0, (m.epoch[0] - w.period - 1) // w.period) % len(w.age)
    for h in range(H + (w.age[c] > 0)):  # index H is V̄ itself, which for k = 0 is the bound
        value, bound = m.v[s, h], w.ideal[c, s, h]
        _note(w, OPTIMISM, m.epoch[0], s, h, w.age[c], value, bound)


@hot
def _check_upper_bound(w: Watch, s: int) -> None:
    m, H = w.agent, w.greedy.shape[1]
    for c in range(min(len(w.age), (m.epoch[0] - 1) // w.period + 1)):
        for h in range(H + (w.age[c] > 0)):
            exact = w.backup[c, s, w.greedy[s, h], h] if h < H else w.base[c, s]
            value, bound = m.v[s, h], exact + 4 * w.g[c, s, h]
            _note(w, UPPER_BOUND, m.epoch[0], s, h, w.age[c], value, bound)
            most = w.top[c] + H - h
            _note(w, CEILING, m.epoch[0], s, h, w.age[c], most, bound)
            w.g_sums[c, s] += w.g[c, s, h] / H if h < H else 0.0


@hot
def _update_errors(w: Watch, s: int, a: int, s2: int) -> None:
    """g follows the same backward recursion as Q."""
    m, H = w.agent, w.greedy.shape[1]
    alpha = formulas.step_size(m.counts[s, a], m.C)
    if m.own_step_size != 0:
        alpha = variants.call(m.own_step_size, m.counts[s, a], 0.0)
    for h in range(H - 1, -1, -1):
        best = _greedy_action(w, s, h)
        w.greedy[s, h], n = best, m.counts[s, best]
        bonus = m.targets[s, best, h, 2] if m.own_bonus != 0 else formulas.bonus(n, m.bonus)
        for c in range(min(len(w.age), (m.epoch[0] - 1) // w.period + 1)):
            w.g_means[c, s, a, h] += alpha * (w.g[c, s2, h + 1] - w.g_means[c, s, a, h])
            w.g[c, s, h] = bonus + w.g_means[c, s, best, h] if n else _untried_error(w, c, h)


@hot
def _greedy_action(w: Watch, s: int, h: int) -> int:
    best, top = 0, -np.inf
    for a in range(w.R.shape[1]):
        if w.R[s, a] > -np.inf and w.agent.q[s, a, h] > top:
            best, top = a, w.agent.q[s, a, h]
    return best


@hot
def _untried_error(w: Watch, c: int, h: int) -> float:
    H = w.greedy.shape[1]
    return 5 * w.first_bonus * (w.age[c] * H + H - h)


@hot
def _check_growth(w: Watch, epoch: int) -> None:
    for s in range(w.visits.shape[1] if epoch > 1 else 0):
        # A count is a whole number, so it may pass (1 + 1/C) times the last by up to one.
        value, bound = float(w.visits[0, s]), np.floor((1 + 1 / w.agent.C) * w.visits[1, s]) + 1
        _note(w, GROWTH, epoch, s, 0, 0, value, bound)


@hot
def _begin_epoch(w: Watch) -> None:
    m, (S, H) = w.agent, w.greedy.shape
    anchor, since_anchor = divmod(m.epoch[0] - 1, w.period)
    for c in range(min(len(w.age), anchor + 1)):
        fresh = since_anchor == 0 and c == anchor % len(w.age)
        w.age[c] = 0 if fresh else w.age[c] + 1
        w.top[c] = -np.inf
        for s in range(S):
            average = 0.0
            for h in range(H):
                average += w.ideal[c, s, h] / H
                w.g[c, s, h] = _untried_error(w, c, h)
            w.base[c, s] = w.ideal[c, s, H] = m.v[s, H] if fresh else average
            w.top[c] = max(w.top[c], w.base[c, s])
            seen = 0 if fresh else w.visits[0, s]
            w.g[c, s, H] = w.g_sums[c, s] / seen if seen else _untried_error(w, c, H)
            w.g_sums[c, s] = 0
        _back_up(w, c)
    for s in range(S + 1):
        w.visits[1, s], w.visits[0, s] = w.visits[0, s], 0
    for s in range(S):
        _check_optimism(w, s)
        for h in range(H):
            w.greedy[s, h] = _greedy_action(w, s, h)


@hot
def _back_up(w: Watch, c: int) -> None:
    _, S, A, H = w.backup.shape
    for h in range(H - 1, -1, -1):
        for s in range(S):
            w.ideal[c, s, h] = -np.inf
            for a in range(A):
                total = w.R[s, a]
                for i in range(w.offsets[s * A + a], w.offsets[s * A + a + 1]):
                    total += w.chances[i] * w.ideal[c, w.targets[i], h + 1]
                w.backup[c, s, a, h] = total
                w.ideal[c, s, h] = max(w.ideal[c, s, h], total)
