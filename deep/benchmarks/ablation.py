"""What the heads, the backward order, the counts and the reset are each worth.

python -m deep.benchmarks.ablation
"""

from deep.benchmarks.deep_sea import episodes_to_solve
from deep.benchmarks.grid_worlds import grid_return
from deep.benchmarks.results import SEEDS, remembered, show

SEA_SIZE, UNLOCK_STEPS = 30, 25_000
VARIANTS = {
    "default": {},
    "one head": {"horizon": 1},
    "joint update": {"update": "joint"},
    "no counts": {"bonus": 0, "novelty": 0, "rare_share": 0},
    "refitting reset": {"reset": "refit"},
    "no epochs, so V̄ is never refreshed": {"first_epoch": 10**12},
}

if __name__ == "__main__":
    for label, options in VARIANTS.items():
        scores = (remembered(episodes_to_solve, SEA_SIZE, "olq-deep", s, **options) for s in SEEDS)
        show(f"DeepSea {SEA_SIZE}, {label}", scores)
    for label, options in VARIANTS.items():
        scores = (
            remembered(grid_return, "Unlock", "olq-deep", s, UNLOCK_STEPS, **options) for s in SEEDS
        )
        show(f"Unlock after {UNLOCK_STEPS:,} steps, {label}", scores)
