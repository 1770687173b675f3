"""The state and the constants of tabular OLQ, as both ways of stepping it see them."""

from typing import Any, NamedTuple

from olq_torch.core.jit import Table

EPOCH_RULES = ("geometric", "record", "printed")
GEOMETRIC, RECORD = range(2)
AVERAGES = ("last", "mean", "printed")
LAST, MEAN = range(2)
LOWEST, HIGHEST = range(2)


class Tables(NamedTuple):
    # Algorithm 1. Heads come last, so that one pair's are adjacent; index 0 is h = 1.
    q: Table  # [S, A, H]
    v: Table  # [S, H + 1]; the last column is V^{H+1}
    v_bar: Table  # [S]
    counts: Table  # [S, A]: N(s, a)
    state_counts: Table  # [S]: N(s)
    earlier_counts: Table  # [S]: the record M(s), or the printed rule's N_{ℓ−1}(s)
    epoch: Table  # ℓ
    epoch_steps: Table  # τ_ℓ
    earlier_steps: Table  # τ_{ℓ−1} under the printed rule; this epoch's length if geometric
    missing: Table  # [S, A] booleans. The Q of a missing action means nothing.
    restricted: Table  # whether any action is missing
    C: float
    K: int
    bonus: float
    span: float
    epochs: int
    average: int
    hard_reset: bool

    # A variant. Each function is an `OwnFunction` in Python, its address in compiled code, or 0.
    is_variant: Any  # True or None. The type tells the compiler, so others pay nothing for these.
    own_bonus: Any
    own_step_size: Any
    targets: Table  # [S, A, H, 3]: their mean and variance, and the latest bonus. For `own_bonus`.
    rejected: Table  # the n and variance at which compiled code last refused a function's value

    # The practical setting. With these constants at 0 (the discount at 1), none has any effect.
    visits: Table  # [S, A], over the whole run
    state_visits: Table  # [S], likewise
    variance: Table  # [S, A], of head H's targets
    log_term: Table  # [S, A]
    radius: Table  # [S, A], added when acting
    earned: Table  # all rewards so far
    ends: Table  # terminations so far
    hope: Table  # the optimistic return at the last restart of the values; 0 if none yet
    trend: Table  # [S]: recent changes of V^{H+1}
    v_span: Table  # of V^{H+1}, over visited states
    rewards: Table  # the lowest of this epoch, first tries aside, and the highest there may be
    unit: Table  # the radius's scale: 1, unless a huge penalty or a whole return sets it
    pace: Table  # the shared step's learning-rate scale, which grows with the span of V̄
    adapts_unit: bool
    least_unit: float
    confidence: float
    prior: float
    prior_per_span: float
    shared_step: float
    extra_span: float
    forgetting: float
    imagined_steps: float
    discount: float
    hope_factor: float
    headroom: float  # it may hope for this many times what it earns, even above the range

    first_epoch: int
    epoch_growth: float
    per_episode: bool
