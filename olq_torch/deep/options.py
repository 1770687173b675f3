"""Options of the deep agent. All are practical settings: none carries a proof."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import Field

from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.options import Count, Fraction, Horizon, NonNegative, Positive

Width = Annotated[int, Field(ge=1, le=2**14)]
Plugin = str | Callable[..., Any]


class DeepOptions(AgentOptions):
    horizon: Horizon = 8
    """H, the number of heads."""
    update: Literal["backward", "joint"] = "backward"
    """`backward` trains head h on head h+1's new weights; `joint` trains all on the old ones."""
    head_step: Fraction = 0.5
    """Share of its error that a head removes in the sweep."""
    C: Positive | None = None
    """If set, the sweep uses the tabular step size (C+1)/(C+n) instead."""
    bonus: NonNegative = 0.01
    """Targets get bonus/√(n+1)."""
    novelty: NonNegative = 1.0
    """novelty/(n+1)² is added to Q when acting, so that untried actions look good."""
    novelty_in_targets: bool = True
    """Add that term inside each max too, which draws the agent to distant untried actions."""
    counter: Plugin = "auto"
    """`auto`, `exact`, `grid`, `simhash`, or your own: called with the observation space."""
    first_epoch: Count = 250
    """Steps in the first epoch."""
    epoch_growth: Annotated[float, Field(ge=1, le=1000)] = 1.0
    """Each epoch is this many times as long as the last."""
    reset: Literal["warm", "hard"] = "warm"
    """`hard` resets heads and counts at each epoch, as the paper does."""
    span: NonNegative = 100.0
    """H*: V̄ is cut off at 2H* above its least value, in scaled rewards."""
    K: Count = 1
    """Epochs between projections."""
    discount: Fraction = 0.99
    """Used under the per-episode objective only."""
    torso: Plugin = "auto"
    """`auto`, `mlp`, `conv`, an `nn.Module`, or your own: called with the input's shape."""
    hidden: list[Width] = Field([64, 64], max_length=64)
    """Widths of the built-in torsos' dense layers."""
    optimizer: Plugin = "adam"
    """`adam`, or your own: called with the parameters and `lr`."""
    learning_rate: NonNegative = 1e-3
    """The optimiser's step size."""
    decay_steps: Count | None = None
    """If set, the step sizes fall linearly to a fiftieth over this many steps."""
    batch_size: Annotated[int, Field(ge=1, le=2**14)] = 64
    """Transitions in an update."""
    train_every: Count = 1
    """Steps between updates."""
    learning_starts: Count = 64
    """Steps before the first update."""
    replay_size: Count = 100_000
    """Transitions kept."""
    compiled: bool = True
    """Use the compiled update where it applies: the built-in MLP with Adam, on the CPU."""
    device: str = "cpu"
    """The torch device of the network."""
