"""Algorithm 1's constants: the paper's, and the tight ones that docs/optimism.md proves enough."""

import math

from olq_torch.core import limits


def paper_period(horizon: int, p: float, steps: int) -> int:
    """K, the epochs between projections."""
    return max(math.ceil(min(2 * horizon / p * math.log(steps), limits.STEPS)), 1)


def paper_bonus(
    *, span: float, C: float, pairs: int, horizon: int, steps: int, delta: float
) -> float:
    return 24 * span * math.sqrt(C * math.log(8 * pairs * steps * horizon / delta))


def record_limit(states: int, steps: int, C: float) -> float:
    """The most epochs under the record rule: each raises a record by a factor of 1 + 1/C."""
    raises_per_doubling = math.log(2) / math.log1p(1 / C)
    return 1 + states * (1 + raises_per_doubling * math.log2(steps))


def most_epochs(states: int, steps: int) -> float:
    """Under the record rule with C = 1."""
    return min(steps, record_limit(states, steps, C=1))


def tight_bonus(
    *, span: float, epochs: float, pairs: int, horizon: int, steps: int, delta: float
) -> float:
    """The b of b_n = b/√(n+1) that keeps optimism with C = 1, in a run of at most `epochs`."""
    stretches = 1 + 3 * math.log2(steps)  # within each, the sum of squared weights only doubles
    iota = math.log(pairs * horizon * epochs * stretches / delta)
    return (1 + 2 * span) * math.sqrt(0.46 * iota + 4 / 3)
