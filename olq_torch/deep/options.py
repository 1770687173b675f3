"""Options of the deep agents. All are practical settings: none carries a proof."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.options import Count, Fraction, Horizon, NonNegative, Positive, Probability
from olq_torch.migrations.deep_options import upgrade_config, upgrade_options

Width = Annotated[int, Field(ge=1, le=2**14)]
BatchSize = Annotated[int, Field(ge=1, le=2**14)]
Plugin = str | Callable[..., Any]
Preset = Literal["auto", "numbers", "names", "images", "boards", "none"]


class ReplayOptions(AgentOptions):
    """What all the deep agents share."""

    preset: Preset = "auto"
    """The setting that fills in the options you leave open. `auto` goes by the observations."""
    encoder: Plugin = "structured"
    """`structured`, `flat`, or your own `Encoder`: called with the observation space."""
    channels: Literal["auto", "first", "last"] = "auto"
    """Whether an image's channels come before its height and width, or after them."""
    check_bounds: bool = False
    """Refuse an observation outside the bounds of its Box. Otherwise it gets a note."""
    torso: Plugin = "auto"
    """`auto`, `mlp`, `conv`, an `nn.Module`, or your own: called with the input's shape."""
    standardise: bool = False
    """Have the built-in torso scale numbers by the data, and not by their bounds."""
    hidden: list[Width] = Field([64, 64], max_length=64)
    """Widths of the built-in torsos' dense layers."""
    activation: Literal["relu", "smooth"] = "relu"
    """What follows each of those layers. `smooth` is a leaky ReLU with a rounded corner."""
    action_levels: Annotated[int, Field(ge=2, le=4096)] = 41
    """The values that a real entry of an action may take. They lie closer together near 0."""
    by_entry: bool | None = None
    """Choose each entry of an action on its own. Unset: if there are over 1,024 actions."""
    train_mode: bool = False
    """Put the torso in training mode during updates, for dropout and batch statistics."""
    loss: Plugin = "mse"
    """`mse`, `huber`, or your own: called with `q` and `targets`, both [H, B]."""
    targets: Plugin = "td"
    """`td`, or your own: called for each head with the `Batch` and its `Estimates`."""
    optimizer: Plugin = "adam"
    """`adam`, or your own: called with the parameters and `lr`."""
    learning_rate: NonNegative = 1e-3
    """The optimiser's step size."""
    decay_steps: Count | Literal["auto"] | None = None
    """Step sizes fall linearly to a fiftieth over this many steps. `auto`: a long run's length."""
    max_grad_norm: Positive | None = None
    """If set, a longer gradient is shortened to this length."""
    discount: Fraction = 0.99
    """Used under the per-episode objective only."""
    replay: Plugin = "auto"
    """`auto`, or your own `Replay`: called with the encoder, the number of actions and the size."""
    replay_size: Count = 100_000
    """Transitions kept."""
    multi_step: Annotated[int, Field(ge=1, le=1000)] = 1
    """Steps of play that one transition spans. Exploration in the later ones is not corrected."""
    batch_size: BatchSize = 64
    """Transitions in an update."""
    train_every: Count = 1
    """Steps between updates."""
    learning_starts: Count = 64
    """Steps before the first update. A run makes it at most half its length."""
    device: str = "cpu"
    """The torch device of the network, the counts and replay."""
    compiled: bool | Literal["auto"] = "auto"
    """Use `torch.compile`. `auto`: where a run is long enough to repay it."""

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        return upgrade_options(stored, cls.model_fields)

    @classmethod
    def from_config(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return upgrade_config(given, cls.model_fields)


class DeepOptions(ReplayOptions):
    horizon: Horizon = 8
    """H, the number of heads."""
    network: Plugin = "auto"
    """`auto` has plain heads; `shared-advantage`; or your own `QNetwork`, made as that is."""
    update: Plugin = "backward"
    """`backward` trains head h on head h+1's new weights, `joint` on the old ones; or your own."""
    head_step: Fraction = 0.5
    """Share of its error that a head removes in the sweep."""
    C: Positive | None = None
    """If set, the sweep uses the tabular step size (C+1)/(C+n) instead."""
    consistent: bool = False
    """Per episode, value an action that changed nothing as if it were then repeated."""
    widen_gaps: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Share of an action's gap to the best that its target loses. Masks turn it off."""
    counts: Plugin = "cells"
    """`cells`, or your own `Counts`: called with the encoder and the number of actions."""
    counter: Plugin = "auto"
    """The cells: `auto`, `fitted`, `exact`, `grid`, `hash`, `simhash`, or your own."""
    bonus: NonNegative = 0.01
    """Targets get bonus/√(n+1)."""
    acting_bonus: NonNegative = 0.0
    """σ·acting_bonus/√(n+1) is added to Q when acting. Plain heads have σ = 1."""
    temperature: NonNegative = 0.0
    """An action this many σ behind the best is played a quarter as often."""
    novelty: NonNegative = 1.0
    """novelty/(n+1)² is added to Q in acting and in each max, so untried actions look good."""
    ceiling: float | None = None
    """Per episode: what an untried action is worth, in scaled rewards. Unset, novelty is added."""
    hope_factor: NonNegative = 3.0
    """A mean return above `ceiling` raises that to this many times the mean. Off with `fade`."""
    fade: Positive | None = None
    """If set, novelty is halved once this many pairs (s, a) have paid, and keeps falling."""
    rare_share: Probability = 0.0
    """Share of each batch that the built-in replay draws with chances of about 1/n."""
    target: Plugin = "auto"
    """V̄: `auto`, or your own `FrozenValue`, called with the network."""
    first_epoch: Count = 250
    """Steps in the first epoch."""
    epoch_growth: Annotated[float, Field(ge=1, le=1000)] = 1.0
    """Each epoch is this many times as long as the last."""
    discount_horizon: Positive | None = None
    """Per step: if set, a discount's horizon grows over the run, from 5 steps by this many."""
    reset: Plugin = "warm"
    """`warm` keeps the heads, and `hard` is the paper's; or your own."""
    span: NonNegative = 100.0
    """H*: V̄ is cut off at 2H* above its least value, in scaled rewards."""
    cap_values: bool = False
    """Per episode, keep V̄ between the returns of always earning the worst and the best reward."""
    K: Count = 1
    """Epochs between projections."""


class DeepPaperOptions(DeepOptions):
    """The paper's recipe on a network. Its constants are ours, and carry no proof."""

    preset: Preset = "none"
    """The setting that fills in the options you leave open."""
    horizon: Horizon = 4
    """H, the number of heads. The larger it is, the more a reset has to be unlearned."""
    hidden: list[Width] = Field([256], max_length=64)
    """One wide layer keeps states apart, so that untried actions keep some of their optimism."""
    first_epoch: Count = 100
    """Steps in the first epoch."""
    reset: Plugin = "hard"
    """At each epoch the heads become max V̄ + H, and the counts 0."""
    C: Positive | None = 1.0
    """The sweep uses the tabular step size (C+1)/(C+n)."""
    bonus: NonNegative = 0.02
    """Targets get bonus/√(n+1)."""
    novelty: NonNegative = 0.0
    """The reset makes untried actions look good, so nothing is added to Q."""
    epoch_growth: Annotated[float, Field(ge=1, le=1000)] = 1.2
    """Each epoch is this many times as long as the last."""
