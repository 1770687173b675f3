"""The span contraction of L̄ toward V*, as printed and as repaired.

Counterexamples sit at corners of the unit cube, which random vectors miss, so the search tries
V* + scale·u for 0/1 vectors u.
"""

from dataclasses import replace

import numpy as np

from olq_torch.certify.verdict import SEARCHED, TOLERANCE, Finding, Premise, judge, not_applicable
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import averaged_bellman, span
from olq_torch.mdp.solving.linear import Transitions

SCALES = (1.0, 1e-3, 0.1, 10.0, 1e3)
WORK = 1.5e9  # multiplications that one search may spend
MOST_VECTORS = 2**14  # at each scale
NEIGHBOURS = 128
PLOTTED_STEPS = 20


def check_contraction(premise: Premise, bias: np.ndarray, repaired: bool) -> Finding:
    mdp, _, H, p = premise
    steps = 2 * H - 1 if repaired else H
    affordable = int(WORK / (steps * (mdp.P.nnz + 4 * mdp.R.size) * len(SCALES)))
    affordable = min(affordable, MOST_VECTORS, 2**25 // mdp.R.size * NEIGHBOURS // 8)
    if mdp.states == 1:
        return Finding("vacuous", "With one state, every span is 0.")
    if affordable < 2 * NEIGHBOURS:
        return not_applicable("This MDP is too large to search for a counterexample.")
    if p / steps <= TOLERANCE:
        return Finding(
            "vacuous", f"The promised ratio is 1 − {p / steps:.2g}, and none is above 1."
        )
    # With V* taken off the rewards, V* is 0, and a small offset is not lost in a large value.
    shaped = Transitions(mdp.P).advantages(mdp.R, bias).value
    mdp = replace(mdp, reward=(shaped - shaped.max()).ravel()[mdp.pair])
    every = mdp.states < 31 and 2**mdp.states <= affordable
    search = _try_all if every else _climb
    found = [(*search(_Probe(mdp, steps, scale), affordable), scale) for scale in SCALES]
    ratio, offset, scale = max(found, key=lambda result: round(result[0], 9))

    promised, v = 1 - p / steps, bias + scale * offset
    iterates, x = [1.0], scale * offset
    for _ in range(PLOTTED_STEPS):
        x = averaged_bellman(mdp, x, steps)
        iterates.append(span(x) / scale)
    tried = "every 0/1 offset" if every else "local search over 0/1 offsets"
    detail = (
        f"Averaging {steps} steps, the worst ratio of spans is {ratio:.6g}, against {promised:.6g} "
        f"({tried}, at {len(SCALES)} scales)."
    )
    witness = {"v": v.tolist(), "horizon": steps, "span_before": scale, "span_after": ratio * scale}
    bound = [promised**k for k in range(PLOTTED_STEPS + 1)]
    return judge(promised - ratio, SEARCHED, detail, witness, found=iterates, promised=bound)


class _Probe:
    def __init__(self, mdp: FiniteMDP, steps: int, scale: float) -> None:
        self.mdp, self.steps, self.scale = mdp, steps, scale
        # L̄V* is V* plus a constant; using it cancels the solver's own small error.
        self._image = averaged_bellman(mdp, np.zeros((mdp.states, 1)), steps)

    def best(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """The column of `offsets` [S, n] that contracts least, and by what ratio."""
        moved = averaged_bellman(self.mdp, self.scale * offsets, self.steps)
        ratios = np.ptp(moved - self._image, axis=0) / self.scale
        return float(ratios.max()), offsets[:, ratios.argmax()]


def _try_all(probe: _Probe, budget: int) -> tuple[float, np.ndarray]:
    S = probe.mdp.states
    return probe.best((np.arange(1, 2**S - 1) >> np.arange(S)[:, None]) & 1)


def _climb(probe: _Probe, budget: int) -> tuple[float, np.ndarray]:
    """Flip the best single entry until none helps; restart from full and random offsets."""
    S, rng = probe.mdp.states, np.random.default_rng(0)
    width, climbs = min(S, NEIGHBOURS), 0
    best = ratio, offset = -1.0, np.zeros(S, dtype=bool)
    for _ in range(min(budget // width, 100)):
        flips = np.arange(S)[:, None] == rng.permutation(S)[:width]
        step = probe.best(offset[:, None] ^ flips)
        if step[0] > ratio + 1e-12:
            ratio, offset = step
            best = max(best, step, key=lambda result: result[0])
        else:
            climbs += 1
            ratio, offset = -1.0, rng.random(S) < (1.0 if climbs == 1 else rng.random())
    return best
