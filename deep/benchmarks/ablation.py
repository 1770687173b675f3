"""What the heads, the backward order, the counts and the reset are each worth.

python -m deep.benchmarks.ablation [sea] [queue]
"""

from typing import Any

from deep.benchmarks.deep_sea import episodes_to_solve
from deep.benchmarks.queue_tasks import TASKS
from deep.benchmarks.queues import agent_result, excess
from deep.benchmarks.results import command_line, remembered, show
from olq_torch.deep.options import DeepOptions
from olq_torch.deep.presets import for_length

SEA_SIZE, QUEUE = 30, TASKS["balanced-medium"]
USUAL = DeepOptions()


def variants(epoch: int) -> dict[str, dict[str, Any]]:
    """H heads carry values (H + 1)/2 steps in an epoch, so one head gets so many more epochs."""
    return {
        "default": {},
        "one head": {"horizon": 1, "first_epoch": round(2 * epoch / (USUAL.horizon + 1))},
        "joint update": {"update": "joint"},
        "hard reset": {"reset": "hard"},
        "no counts": {"bonus": 0, "novelty": 0, "acting_bonus": 0, "rare_share": 0},
    }


if __name__ == "__main__":
    given = command_line(__doc__, ["sea", "queue"])
    tasks, seeds = given.tasks, given.seeds
    for label, options in variants(USUAL.first_epoch).items() if "sea" in tasks else ():
        scores = (remembered(episodes_to_solve, SEA_SIZE, "olq-deep", s, **options) for s in seeds)
        show(f"DeepSea {SEA_SIZE}, {label}", scores)
    epoch = for_length(QUEUE.steps)["first_epoch"]
    for label, options in variants(epoch).items() if "queue" in tasks else ():
        results = (remembered(agent_result, QUEUE, "olq-deep", s, **options) for s in seeds)
        show(f"{QUEUE}, {label}", (excess(QUEUE, result["cost"]) for result in results))
