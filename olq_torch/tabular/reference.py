"""Algorithm 1 in plain torch, with the pseudocode's line numbers. `kernel.py` is its fast twin.

It has our two repairs, on lines 17 and 19, and nothing else. Line 1 is in `paper.py`.
Index 0 is the head h = 1, and `v[:, H]` is V^{H+1}.
"""

import torch

from olq_torch.core.jit import Table
from olq_torch.core.random import below
from olq_torch.mdp.operators import project
from olq_torch.tabular.tables import Tables


def choose(m: Tables, s: int, rng: Table) -> int:
    h = below(rng, m.q.shape[2])  # line 8
    actions = torch.from_numpy(~m.missing[s]).nonzero()[:, 0]
    best = actions[m.q[s, actions, h] == m.q[s, actions, h].max()]
    return int(best[below(rng, len(best)) if len(best) > 1 else 0])


def learn(m: Tables, s: int, a: int, r: float, s2: int) -> None:
    H = m.q.shape[2]
    m.counts[s, a] += 1  # line 10
    m.state_counts[s] += 1
    n = m.counts[s, a]
    alpha, b = (m.C + 1) / (m.C + n), m.bonus / (n + 1) ** 0.5

    for h in reversed(range(H)):  # line 12
        m.q[s, a, h] = (1 - alpha) * m.q[s, a, h] + alpha * (r + m.v[s2, h + 1] + b)  # line 13
        m.v[s, h] = m.q[s, ~m.missing[s], h].max()  # line 14

    weight = 1 / m.state_counts[s]  # line 17, repaired: the plain running mean
    m.v_bar[s] = (1 - weight) * m.v_bar[s] + weight * m.v[s, :H].mean()

    if m.C * m.state_counts[s] >= (m.C + 1) * m.earlier_counts[s]:  # line 19, by the record rule
        if m.epoch % m.K == 0:  # line 21
            m.v_bar[:] = project(m.v_bar, m.span)
        m.earlier_counts[:] = m.earlier_counts.maximum(m.state_counts)  # line 22
        m.epoch[0] += 1  # line 3
        reset(m)


def reset(m: Tables) -> None:
    """Line 4."""
    H = m.q.shape[2]
    m.v[:, H] = m.v_bar
    m.q[:] = m.v[:, :H] = m.v_bar[:] = m.v_bar.max() + H
    m.counts[:] = m.state_counts[:] = 0
