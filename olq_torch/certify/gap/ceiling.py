"""An upper bound on a gain, by optimistic value iteration. Rewards lie in [0, 1].

The names are those of docs/gap-bound.md. Any v and any ν give a true bound, so stopping early, here
or in the search for ν, only makes it wider.
"""

import math

import numpy as np
from numpy import ndarray as Array

from olq_torch.certify.gap.outcomes import Evidence
from olq_torch.core.jit import Table, jit

DAMPING = 0.7  # without it, the values of a periodic chain would never settle
SETTLED = 1e-5
ROUNDING = 1e-9  # more than float64 can have lost
LEAST_EXCESS = 1e-7  # of ν over 1 + max v


def confidence(counts: Array, states: int, risk: float) -> Array:
    """β/n, for each row."""
    n = np.maximum(counts, 1)
    return (math.log(2 * states) - math.log(risk) + np.log(n) / 2) / n


class Ceiling:
    """`gain` is the least bound so far. With chance 1 − `risk`, it is never below the truth.

    `span` is B: it bounds the span of the true bias, and may be infinite.
    """

    def __init__(self, states: int, risk: float, span: float) -> None:
        self._states, self._risk, self._span = states, risk, span
        self._v, self._excess = np.zeros(1), np.ones(1)  # kept, so each call goes on from the last
        self.gain = 1.0

    def lower(self, evidence: Evidence, usable: Array, sweeps: int) -> Array:
        """Returns each state's row of largest U among the `usable`, which is [states, rows]."""
        # A state that has just been found was among the unseen, so it starts with their value.
        self._v = np.pad(self._v, (0, len(usable) - len(self._v)), "edge")
        self._excess = np.pad(self._excess, (0, usable.size - len(self._excess)), "edge")
        slack, rows = confidence(evidence.counts, self._states, self._risk), np.flatnonzero(usable)
        v, upper = self._v, np.full(usable.shape, -np.inf)
        for _ in range(sweeps):  # max v is 0, so no outcome is worth more than 1
            _fill_upper(evidence, rows, slack, v, self._excess, upper.reshape(-1))
            w = upper.max(axis=1)
            rise = np.minimum(w, w.min() + self._span) - v
            self.gain = min(self.gain, float(rise.max()) + ROUNDING)
            v += DAMPING * rise
            v -= v.max()
            if np.ptp(rise) < SETTLED:
                break
        return upper.argmax(axis=1)


@jit
def _fill_upper(
    seen: Evidence, rows: Table, slack: Table, v: Table, excess: Table, upper: Table
) -> None:
    """U for each of `rows`. The best ν is 1 + `excess`, which Newton's method moves on."""
    for row in rows:
        upper[row] = 1.0
        t, below, above = excess[row], 0.0, math.inf
        for _ in range(20 if seen.counts[row] else 0):
            logs = inverses = squares = 0.0
            for i in range(seen.offsets[row], seen.offsets[row + 1]):
                x = t + (1 - seen.rewards[i] - v[seen.next_states[i]])
                logs += seen.shares[i] * math.log(x)
                inverses += seen.shares[i] / x
                squares += seen.shares[i] / (x * x)
            upper[row] = min(upper[row], 1 + t - math.exp(logs - slack[row]))
            # At the best t, `spread` equals the slack. It falls as t grows, roughly as a power.
            spread = max(logs + math.log(inverses), 1e-15)
            error = math.log(spread / slack[row])
            if abs(error) < 0.003 or (error < 0 and t <= LEAST_EXCESS):
                break
            below, above = (t, above) if error > 0 else (below, t)
            power = max(t * (squares / inverses - inverses) / spread, 1e-3)
            t = max(t * math.exp(min(max(error / power, -5.0), 5.0)), LEAST_EXCESS)
            if not below < t < above:
                t = math.sqrt(below * above)
        excess[row] = t
