"""The search behind each baseline's tuned default: a full grid, on seeds kept for tuning.

python -m tabular.benchmarks.tune_baselines [AGENT]...
"""

import itertools
import sys

import olq_torch as olq
from tabular.benchmarks.problems import (
    LIKE_STANDARD,
    TUNING_SEEDS,
    built,
    geometric_mean,
    mean_regret,
    suite,
)

MULTIPLIERS = [0.03, 0.06, 0.1, 0.2, 0.3, 0.6, 1]
GRIDS = {
    "wei-oql": {"horizon": [5, 10, 20, 40, 99], "c": [0.01, 0.03, 0.1, 0.3]},
    "mdp-oomd": {"window": [2, 5, 10], "block": [15, 60, 240], "eta": [0.3, 1, 3]},
    "mdp-exp2": {
        "window": [2, 5],
        "pieces": [1, 10],
        "eta": [0.003, 0.01, 0.03],
        "mix": [0.003, 0.03],
    },
    "differential-q": {
        "alpha": [0.3, 1],
        "decay": [0.4, 0.6],
        "eta": [0.01, 0.1],
        "epsilon": [0.003, 0.01, 0.03],
    },
    "ucrl2": {"reward_radius": [0.01, 0.03, 0.1], "transition_radius": [0.003, 0.01, 0.03]},
    "psrl": {"prior": [0.3, 1, 3]},
    "ucrl3": {
        "reward_radius": [0.1, 0.2, 0.4, 0.8],
        "transition_radius": [0.0025, 0.01, 0.04, 0.16],
        "outcomes": ["all", "reached"],
    },
    "imed-rl": {"index": ["paper", "code"]},
    "randql": {"prior": [1, 10], "inflation": [1, 2], "acting": ["lowest", "latest"]},
    "ucb-hoeffding": {"c": MULTIPLIERS},
    "ucb-bernstein": {"c": [0.03, 0.1, 0.3, 1], "c2": [0.1, 0.2, 0.3, 0.6]},
    "early-settled": {"c": MULTIPLIERS},
}
SHORTER = {"imed-rl": 10**5, "randql": 2 * 10**5}  # steps, for the learners whose steps are dear
EPISODIC = ("ucb-hoeffding", "ucb-bernstein", "early-settled", "randql")


def search(agent: str) -> None:
    mdps = list(suite().values())
    if agent in ("ucrl3", "imed-rl"):
        mdps += built(LIKE_STANDARD).values()
    if agent in EPISODIC:
        longer = olq.make_env("episodic", length=10, size=4, instance=4).model
        mdps = [suite()["layered"], longer, olq.make_env("episodic", length=3, size=8).model]
    scores = []
    for values in itertools.product(*GRIDS[agent].values()):
        options = dict(zip(GRIDS[agent], values, strict=True))
        steps = SHORTER.get(agent, 10**6)
        regrets = (
            1 + mean_regret(mdp, agent, TUNING_SEEDS, steps=steps, **options) for mdp in mdps
        )
        scores.append((round(geometric_mean(regrets)), options))
    print(agent, *sorted(scores, key=lambda entry: entry[0])[:6], sep="\n  ", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or GRIDS:
        search(name)
