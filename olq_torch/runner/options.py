"""The options of one run, which are config keys too."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from olq_torch.core.options import Count, Options
from olq_torch.envs.rules import Objective

Duration = str | Literal[False] | None


class RunOptions(Options):
    former_defaults: ClassVar[dict[str, Any]] = {"action_mask": False, "duration": False}

    steps: Count = 1_000_000
    """Steps of each run, summed over its environments."""
    objective: Objective | None = None
    """`per-step` or `per-episode`. By default the environment's own, or `per-step` if there is
    no time limit and no episode ends."""
    action_mask: bool = True
    """Play only the actions that the environment's masks allow. `false` ignores them."""
    duration: Duration = "duration"
    """The key of `info` for the time that a step took. If steps have it, the objective `per-step`
    is per unit of time. `false` or None counts steps."""
    restarts: bool = True
    """Per step and with no model, restart the simulator now and then while a deep agent trains."""
    log_every: Count | None = None
    """Steps between logged points. By default 200 or more points, or 20 in each factor of ten."""
    eval_every: Count | None = None
    """Steps between evaluations of the greedy policy. Beside a rule, a tenth of the run."""
    eval_episodes: Count = 20
    """Episodes in an evaluation that has to be sampled."""
    eval_steps: Count | None = None
    """Steps of a per-step evaluation; by default it grows with the run. Also the cap on an
    evaluation episode with no time limit, by default 2,000."""
    final_eval_steps: Count | None = None
    """Steps of the final per-step evaluation, in place of `eval_steps`."""
    eval_envs: Annotated[int, Field(ge=1, le=4096)] | None = None
    """Copies that share the steps of a built-in queue's evaluation. More are quicker, but each
    must have time to forget its start. By default up to 8, and then one for each 100,000 steps."""
