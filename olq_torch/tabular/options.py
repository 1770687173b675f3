"""Two settings of one algorithm: our practical default, and the paper's."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_serializer, field_validator

from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.imports import is_import_path
from olq_torch.core.options import (
    Count,
    Fraction,
    Horizon,
    NonNegative,
    Positive,
    Risk,
    is_placeholder,
    plain_options,
)
from olq_torch.tabular.variants import PARAMETERS, OwnFunction

Epochs = Literal["geometric", "record", "printed"]
Average = Literal["last", "mean", "printed"]


class PracticalOptions(AgentOptions):
    """Values are in units of the reward range."""

    horizon: Horizon | None = 8
    """H, the number of heads."""
    C: Positive | None = 0.5
    """The step size on a pair's nth visit is (C+1)/(C+n)."""
    bonus: NonNegative | None = 0.0
    """Targets get b_n = bonus/√(n+1)."""
    span: NonNegative | None = None
    """H*: the projection cuts V̄ off at 2H* above its least value."""
    K: Count | None = 1
    """Epochs between projections."""
    epochs: Epochs = "geometric"
    """What ends an epoch: a `geometric` schedule, the `record` rule, or the rule as `printed`."""
    first_epoch: Count = 10
    """Steps in the first geometric epoch."""
    epoch_growth: Annotated[float, Field(ge=1, le=1000)] = 1.04
    """Each geometric epoch is this many times as long as the last."""
    average: Average = "last"
    """V̄ takes the heads' `last` values in an epoch, their `mean` over it, or is as `printed`."""
    reset: Literal["warm", "hard"] = "warm"
    """`hard` resets Q and the counts at each epoch; `warm` keeps them."""
    confidence: NonNegative = 0.92
    """Multiplies the variance-aware radius that is added to Q when acting."""
    prior: NonNegative = 0.11
    """The variance that the radius assumes before it has seen much."""
    prior_per_span: NonNegative = 0.0
    """How that prior grows with the span of V̄. On long chains, any growth costs much."""
    reward_unit: Literal["recent", "range"] = "recent"
    """What sizes that prior: the whole `range`, or `recent` rewards if they span far less."""
    shared_step: NonNegative = 0.9
    """A state's actions all move by about shared_step·span/N(s) of each error."""
    forgetting: NonNegative = 1.2
    """How far a warm reset lowers the counts when V̄ keeps moving one way. Per step only."""
    gain_prior: NonNegative = 1.4
    """The gain's estimate starts from this many top rewards for each pair. Per step only."""
    discount: Fraction = 0.99
    """Used under the per-episode objective only."""
    hope_factor: NonNegative = 6.0
    """Once returns outgrow one reward, it hopes for this many times their mean. 0 turns that off,
    and also its hope for more than the best reward seen, where no range is known."""
    compiled: bool = True
    """If false, step with the plain torch version, which is far slower."""

    former_defaults: ClassVar = {
        "epoch_growth": 1.05,
        "prior": 0.075,
        "prior_per_span": 0.22,
        "reward_unit": "range",
        "gain_prior": 0.0,
        "hope_factor": 0.0,
    }


class PaperOptions(PracticalOptions):
    constants: Literal["theory", "tight"] = "theory"
    """The paper's, or `tight`: C = K = 1 and the least bonus for which we can prove optimism."""
    horizon: Horizon | None = None
    """H of the assumption. A run fills it in."""
    p: Fraction | None = None
    """p of the assumption. A run fills it in."""
    span: NonNegative | None = None
    """H*, a bound on the span of V*. By default 2H/p; under `tight` a run fills in the span."""
    delta: Risk = 0.05
    """δ."""
    total_steps: Count | None = None
    """T. A run fills it in."""
    K: Count | None = None
    """Epochs between projections. By default ⌈(2H/p)·ln T⌉."""
    C: Positive | None = None
    """The step size is (C+1)/(C+n). By default 2K(H+2)."""
    bonus: NonNegative | None = None
    """b_n = bonus/√(n+1), by default with 24·H*·√(C·ln(8SATH/δ)). Or a function
    `bonus(n, variance)` that gives b_n, which a config names as `module:function`."""
    step_size: Any = None
    """A function `step_size(n)` that takes the place of (C+1)/(C+n), given in the same way."""
    epochs: Epochs = "record"
    epoch_growth: Annotated[float, Field(ge=1, le=1000)] = 1.05
    average: Average = "mean"
    reset: Literal["warm", "hard"] = "hard"
    confidence: NonNegative = 0.0
    shared_step: NonNegative = 0.0
    forgetting: NonNegative = 0.0
    discount: Fraction = 1.0
    hope_factor: NonNegative = 0.0

    @field_validator("bonus", "step_size", mode="wrap")
    @classmethod
    def _allow_functions(cls, value: Any, as_declared: Any, field: Any) -> Any:
        if value is None or is_function(value):
            return value
        if field.field_name == "step_size":
            raise ValueError("it should be a function of n, or 'module:function'")
        if isinstance(value, str):
            raise ValueError("it should be a number, a function, or 'module:function'")
        return as_declared(value)

    @field_serializer("bonus", "step_size")
    def _name_functions(self, value: Any) -> Any:
        return value.name if isinstance(value, OwnFunction) else plain_options({"": value})[""]

    def own_functions(self) -> dict[str, OwnFunction]:
        """Checked, by option. Agents that are given these share them, and so compile them once."""
        given = {key: getattr(self, key) for key in PARAMETERS}
        return {
            key: x if isinstance(x, OwnFunction) else OwnFunction(key, x)
            for key, x in given.items()
            if is_function(x)
        }

    def departures(self) -> list[str]:
        """The options in which this differs from the setting that a proof is about."""
        if self.constants == "tight":
            allowed: dict[str, Any] = {"C": (None, 1), "K": (None, 1)}
        else:  # the paper's claims are also for its text as printed
            allowed = {"C": (None,), "K": (None,), "span": (None,)}
            allowed |= {"epochs": ("record", "printed"), "average": ("mean", "printed")}
        for key in (
            "bonus",
            "step_size",
            "epochs",
            "average",
            "reset",
            "confidence",
            "shared_step",
        ):
            allowed.setdefault(key, (type(self).model_fields[key].default,))
        return [key for key, values in allowed.items() if getattr(self, key) not in values]


def is_function(value: Any) -> bool:
    """Whether an option's value is a function, names one, or stands for one that was not stored."""
    return callable(value) or is_import_path(value) or is_placeholder(value)
