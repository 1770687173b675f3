"""What a report shows, and how."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from olq_torch.core.options import Options

Inches = Annotated[float, Field(ge=1.5, le=50)]


class ReportOptions(Options):
    learners: list[str] | None = None
    """The labels or agents to show, in this order. By default all."""
    measure: (
        Literal[
            "gap_regret",
            "regret",
            "eval_return",
            "eval_gain",
            "episode_return",
            "average_reward",
            "total_reward",
        ]
        | None
    ) = None
    """The one measure to plot and compare. By default the best that the runs have."""
    baseline: str | None = None
    """The learner that the others are divided by, over several environments. By default psrl."""
    size: tuple[Inches, Inches] | None = None
    """Each figure's width and height in inches."""
    titles: bool = True
    """Whether figures have titles."""
    slopes: bool = True
    """Whether legends give fitted slopes."""

    @field_validator("size", mode="before")
    @classmethod
    def _split_size(cls, size: Any) -> Any:
        if not isinstance(size, str):
            return size
        if len(parts := size.lower().replace(",", "x").replace("×", "x").split("x")) != 2:
            raise ValueError("give a width and a height in inches, as in 6x4")
        return parts

    @field_validator("learners", mode="before")
    @classmethod
    def _list_learners(cls, learners: Any) -> Any:
        return [learners] if isinstance(learners, str) else learners
