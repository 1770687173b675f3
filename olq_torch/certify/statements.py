"""What each claim says, in the notation of `mathml.typeset`."""

from typing import Any

NOTATION = (
    r"$L$ is the Bellman operator, and $\bar L = (L + L^2 + … + L^H)/H$. $V^*$ is the optimal "
    r"bias, $ρ^*$ the optimal gain, and $H^*$ a bound on the span of $V^*$. $V^h$ and $Q^h$ are "
    r"the agent's values in head $h$, and ${\bar V}^ℓ$ is their average at the start of epoch $ℓ$. "
    r"The $n$th visit to a pair gets the bonus $b/\sqrt{n + 1}$."
)

_PAPERS = {
    "assumption": r"Every policy visits $s_0$ within $H$ steps with chance at least $p$.",
    "assumption-equivalence": (
        r"The expected time to $s_0$ is at most $H/p$. Within twice that expected time, the "
        r"chance of a visit is at least $1/2$."
    ),
    "bias-span": r"Each policy's bias has $span(V^π) ≤ 2 H/p$.",
    "contraction": r"$span(\bar L v − V^*) ≤ (1 − p/H) span(v − V^*)$",
    "contraction-repaired": (
        r"If $\bar L$ averages $n = 2 H − 1$ steps, then "
        r"$span(\bar L v − V^*) ≤ (1 − p/n) span(v − V^*)$"
    ),
    "projection": (
        r"$\bar P v = min(v, min v + 2 H^*)$ is monotone, never raises $v$, has a span of at most "
        r"$2 H^*$, and keeps any $v$ that is already so narrow."
    ),
    "learning-rate": (
        r"The weights $α_n^i$ have $1/\sqrt n ≤ ∑_i α_n^i/\sqrt i ≤ 2/\sqrt n$, are at most "
        r"$2 C/n$, as is the sum of their squares, and have $∑_n α_n^i ≤ 1 + 1/C$."
    ),
    "optimism": (
        r"$V^h ≥ L^{H − h + 1} {\bar L}^k {\bar V}^{ℓ − k}$ and "
        r"${\bar V}^ℓ ≥ {\bar L}^k {\bar V}^{ℓ − k}$, for the earlier epochs $ℓ − k = K j + 1$."
    ),
    "upper-bound": (
        r"$Q^h ≤ R + P L^{H − h} {\bar L}^k {\bar V}^{ℓ − k} + 4 g$ for the greedy action, and "
        r"${\bar V}^ℓ ≤ {\bar L}^k {\bar V}^{ℓ − k} + 4 G$, where $g$ and $G$ add up bonuses."
    ),
    "epoch-count": r"There are at most $C S ln T$ epochs.",
    "epoch-growth": r"An epoch's length and visits are at most $1 + 1/C$ times the last epoch's.",
    "regret-bound": (
        r"$Reg(T) ≤ \frac{H^5}{p^3} S \sqrt{A T ι} ln^2 T + \frac{H^8}{p^{4.5}} S^2 A ι^2 ln^4 T$, "
        r"where $ι = ln(S A T/δ)$."
    ),
    "episodic-reduction": "With episodes of one length, the episodic and per-step regrets agree.",
    "pac": (r"The chosen policy has $ρ^* − ρ^π ≤ 3 Reg(T)/T + H^2 \sqrt{S ln T ln(1/δ)/T}$."),
    "gap-bound": (
        r"Ours, not the paper's: checking steps alone give $l ≤ ρ^π ≤ ρ^* ≤ u$ with chance "
        r"$1 − δ$, so the gap is at most $u − l$."
    ),
}
_UNDER_TIGHT_CONSTANTS = {
    "bias-span": r"$span(V^*) ≤ H^*$",
    "optimism": (
        r"$V^h ≥ L^{H − h + 1} {\bar L}^{ℓ − 1} {\bar V}^1$ and "
        r"${\bar V}^ℓ ≥ {\bar L}^{ℓ − 1} {\bar V}^1$"
    ),
}
_UNDER_THE_RECORD_RULE = {
    "epoch-count": r"There are at most $1 + S (1 + ln T/ln(1 + 1/C))$ epochs.",
}


def statements(certificate: dict[str, Any]) -> dict[str, str]:
    """The claims as this certificate checked them."""
    is_tight = certificate["constants"] == "tight"
    by_record = certificate["runs"] and certificate["runs"]["epochs"] == "record"
    return {
        **_PAPERS,
        **(_UNDER_TIGHT_CONSTANTS if is_tight else {}),
        **(_UNDER_THE_RECORD_RULE if by_record else {}),
    }
