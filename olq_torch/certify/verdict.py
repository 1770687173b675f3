"""What a check returns, and the facts that every check starts from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from olq_torch.core.errors import InputError
from olq_torch.mdp.model import FiniteMDP

EXACT = "computed exactly"
SEARCHED = "searched"
OBSERVED = "observed"
TOLERANCE = 1e-9  # a margin above −TOLERANCE is rounding, not a violation


@dataclass(frozen=True)
class Finding:
    """`margin` is the claim's bound less what was found, so a violation has a negative one."""

    verdict: str  # holds, violated, vacuous or not-applicable
    detail: str
    margin: float | None = None
    method: str | None = None
    witness: dict[str, Any] | None = None
    series: dict[str, list[float]] = field(default_factory=dict)  # for plots


def judge(
    margin: float, method: str, detail: str, witness: dict[str, Any], /, **series: Any
) -> Finding:
    if math.isnan(margin):
        return not_applicable("The numbers of this check are beyond float64.")
    if margin < -TOLERANCE:
        return Finding("violated", detail, float(margin), method, witness, series)
    method += " without finding a counterexample" * (method == SEARCHED)
    return Finding("holds", detail, max(float(margin), 0.0), method, None, series)


def not_applicable(reason: str) -> Finding:
    return Finding("not-applicable", reason)


class Premise(NamedTuple):
    """An MDP with rewards in [0, 1], and the (s₀, H, p) that is claimed for it."""

    mdp: FiniteMDP
    state: int
    horizon: int
    p: float


def attempt(check: Callable[..., Finding], *arguments: Any) -> Finding:
    """A check whose numbers cannot be had gives the reason, and no verdict on the claim."""
    try:
        return check(*arguments)
    except InputError as reason:
        return not_applicable(str(reason))
