"""Steps a second of statisticalRL's PSRL on MDP files. `speed.py` runs it.

statisticalRL pins an old NumPy, so this runs in another environment, without olq_torch.
"""

import bisect
import json
import random
import sys
import time
from pathlib import Path

import numpy as np
from statisticalrl_learners.MDPs_discrete.PSRL import PSRL

STEPS = 100_000


def speed(path: str) -> float:
    mdp = json.loads(Path(path).read_text())
    cumulative, R, rng = np.cumsum(mdp["P"], axis=2).tolist(), mdp["R"], random.Random(0)
    learner, s = PSRL(len(R), len(R[0]), 0.05), 0
    learner.reset(s)
    began = time.perf_counter()
    for _ in range(STEPS):
        a = learner.play(s)
        s2 = min(bisect.bisect(cumulative[s][a], rng.random()), len(R) - 1)
        reward = float(rng.random() < R[s][a]) if mdp["reward_noise"] == "bernoulli" else R[s][a]
        learner.update(s, a, reward, s2)
        s = s2
    return STEPS / (time.perf_counter() - began)


if __name__ == "__main__":
    print(json.dumps([speed(path) for path in sys.argv[1:]]))
