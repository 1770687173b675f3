"""The optima of the problems that can be solved, computed afresh beside those in use.

python -m deep.benchmarks.optima [TASK]...

Value iteration finds a policy, whose exact cost is then solved for as any other's is.
"""

import math
import sys

import numpy as np

from deep.benchmarks import chains
from deep.benchmarks.problems import draw_chances, exact_cost, region_of
from deep.benchmarks.queue_tasks import GROUPS, TASKS
from olq_torch.envs.built_in.simulated import Dynamics

SWEEPS = 100  # between two looks at the gain
SETTLED = 2e-5  # the share by which it may still change between them


def optimal_cost(recipe: Dynamics) -> float:
    region, chances = region_of(recipe), draw_chances(recipe)
    everywhere = np.arange(math.prod(region.shape))
    listed = everywhere[region.number(list(region.states(everywhere).T)) >= 0]
    start = listed.searchsorted(region.number(recipe.start()))
    choices = []
    for action in range(math.prod(recipe.action_sizes())):
        steps = chains.take_steps(recipe, chances, region, listed, np.full(len(listed), action))
        choices.append((steps.cost, chains.transitions(listed, steps.targets, chances)))
    values, gain, before = np.zeros(len(listed)), 0.0, math.inf
    while abs(gain - before) > SETTLED * gain:
        before = gain
        for _ in range(SWEEPS):
            q = np.array([cost + moves @ values for cost, moves in choices])
            # Half a step, or the values of a periodic problem would swing for ever.
            gain, values = q[:, start].min() - values[start], (values + q.min(axis=0)) / 2
    best = q.argmin(axis=0)
    return exact_cost(recipe, lambda x: best[listed.searchsorted(region.number(list(x.T)))])["cost"]


if __name__ == "__main__":
    groups = "small", "held-out", "clinic", "counter", "medium", "dual-sourcing", "heavy"
    solvable = [problem.name for group in groups for problem in GROUPS[group]]
    for name in sys.argv[1:] or solvable:
        problem = TASKS[name]
        print(
            f"{name}: {optimal_cost(problem.recipe):.4f}; in use {problem.best_known}", flush=True
        )
