"""The monitor's count of runs in which optimism fails, with the tight bonus and with none.

python -m tabular.benchmarks.optimism
"""

import numpy as np

from olq_torch.certify.observed import run_trials
from olq_torch.certify.verdict import TOLERANCE
from olq_torch.mdp import FiniteMDP

RUNS = 200


def random_problem(seed: int) -> tuple[FiniteMDP, int]:
    """An MDP with noisy rewards and perhaps missing actions, and a number of heads."""
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(2, 9), rng.integers(2, 5)
    P = rng.dirichlet(np.full(states, rng.choice([0.1, 1])), (states, actions))
    R = rng.random((states, actions))
    R[:, 1:][rng.random((states, actions - 1)) < rng.choice([0, 0.3])] = -np.inf
    mdp = FiniteMDP.from_arrays(0.999 * P + 0.001 / states, R, reward_noise="bernoulli")
    return mdp, int(rng.integers(1, 6))


def failures(runs: int, steps: int, **options: float) -> int:
    """Each run has an MDP and a seed of its own."""
    failed = 0
    for seed in range(runs):
        mdp, horizon = random_problem(seed)
        settings = {"constants": "tight", "horizon": horizon, **options}
        (trial,) = run_trials(mdp, settings, steps, [seed])
        failed += trial.optimism_margin < -TOLERANCE
    return failed


if __name__ == "__main__":
    print(f"| Bonus | Runs of 10⁶ steps in which optimism failed, of {RUNS} |")
    print(f"| tight | {failures(RUNS, 10**6)} |", flush=True)
    print(f"| 0 | {failures(RUNS, 10**6, bonus=0)} |")
