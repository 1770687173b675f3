"""What each claim says, with its formulas in TeX."""

import re
from html import escape
from typing import Any

from latex2mathml.converter import convert

NOTATION = (
    r"$L$ is the Bellman operator, and $\bar L = (L + L^2 + \dots + L^H)/H$. $V^*$ is the optimal "
    r"bias, $ρ^*$ the optimal gain, and $H^*$ a bound on the span of $V^*$. $V^h$ and $Q^h$ are "
    r"the agent's values in head $h$, and $\bar{V}^ℓ$ is their average at the start of epoch $ℓ$. "
    r"The $n$th visit to a pair gets the bonus $b/\sqrt{n + 1}$, unless $b$ is a function of yours."
)

_PAPERS = {
    "assumption": r"Every policy visits $s_0$ within $H$ steps with chance at least $p$.",
    "assumption-equivalence": (
        r"The expected time to $s_0$ is at most $H/p$. Within twice that expected time, the "
        r"chance of a visit is at least $1/2$."
    ),
    "bias-span": r"Each policy's bias has $\operatorname{span}(V^π) \le 2 H/p$.",
    "contraction": (
        r"$\operatorname{span}(\bar L v - V^*) \le (1 - p/H) \operatorname{span}(v - V^*)$"
    ),
    "contraction-repaired": (
        r"If $\bar L$ averages $n = 2 H - 1$ steps, then "
        r"$\operatorname{span}(\bar L v - V^*) \le (1 - p/n) \operatorname{span}(v - V^*)$"
    ),
    "projection": (
        r"$\bar P v = \min(v, \min v + 2 H^*)$ is monotone, never raises $v$, has a span of at "
        r"most $2 H^*$, and keeps any $v$ that is already so narrow."
    ),
    "learning-rate": (
        r"The weights $α_n^i$ have $1/\sqrt n \le \sum_i α_n^i/\sqrt i \le 2/\sqrt n$, are at most "
        r"$2 C/n$, as is the sum of their squares, and have $\sum_n α_n^i \le 1 + 1/C$."
    ),
    "optimism": (
        r"$V^h \ge L^{H - h + 1} \bar{L}^k \bar{V}^{ℓ - k}$ and "
        r"$\bar{V}^ℓ \ge \bar{L}^k \bar{V}^{ℓ - k}$, for the earlier epochs $ℓ - k = K j + 1$."
    ),
    "upper-bound": (
        r"$Q^h \le R + P L^{H - h} \bar{L}^k \bar{V}^{ℓ - k} + 4 g$ for the greedy action, and "
        r"$\bar{V}^ℓ \le \bar{L}^k \bar{V}^{ℓ - k} + 4 G$, where $g$ and $G$ add up bonuses."
    ),
    "epoch-count": r"There are at most $C S \, \ln \, T$ epochs.",
    "epoch-growth": r"An epoch's length and visits are at most $1 + 1/C$ times the last epoch's.",
    "regret-bound": (
        r"$\operatorname{Reg}(T) \le \frac{H^5}{p^3} S \sqrt{A T ι} \ln^2 T "
        r"+ \frac{H^8}{p^{4.5}} S^2 A ι^2 \ln^4 T$, "
        r"where $ι = \ln(S A T/δ)$."
    ),
    "episodic-reduction": "With episodes of one length, the episodic and per-step regrets agree.",
    "pac": (
        r"The chosen policy has $ρ^* - ρ^π \le 3 \operatorname{Reg}(T)/T "
        r"+ H^2 \sqrt{S \, \ln \, T \, \ln(1/δ)/T}$."
    ),
    "gap-bound": (
        r"Ours, not the paper's: checking steps alone give $l \le ρ^π \le ρ^* \le u$ with chance "
        r"$1 - δ$, so the gap is at most $u - l$."
    ),
}
_UNDER_TIGHT_CONSTANTS = {
    "bias-span": r"$\operatorname{span}(V^*) \le H^*$",
    "optimism": (
        r"$V^h \ge L^{H - h + 1} \bar{L}^{ℓ - 1} \bar{V}^1$ and "
        r"$\bar{V}^ℓ \ge \bar{L}^{ℓ - 1} \bar{V}^1$"
    ),
}
_UNDER_THE_RECORD_RULE = {
    "epoch-count": r"There are at most $1 + S (1 + \ln \, T/\ln(1 + 1/C))$ epochs.",
}


def typeset(sentence: str) -> str:
    """HTML in which the formulas are MathML, which browsers set with no script or network."""
    # A full stop or a comma goes inside its formula, or it could be left alone on the next line.
    parts = re.split(r"\$([^$]*)\$", re.sub(r"\$([.,])", r"\1$", sentence))
    return "".join(convert(x) if i % 2 else escape(x) for i, x in enumerate(parts))


def statements(certificate: dict[str, Any]) -> dict[str, str]:
    """The claims as this certificate checked them."""
    is_tight = certificate["constants"] == "tight"
    by_record = certificate["runs"] and certificate["runs"]["epochs"] == "record"
    return {
        **_PAPERS,
        **(_UNDER_TIGHT_CONSTANTS if is_tight else {}),
        **(_UNDER_THE_RECORD_RULE if by_record else {}),
    }
