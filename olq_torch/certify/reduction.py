"""The episodic reduction: episodic and average-reward regret agree on one trajectory."""

from typing import Any

import numpy as np

from olq_torch.certify.verdict import OBSERVED, Finding, judge, not_applicable
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.mdp.model import FiniteMDP
from olq_torch.mdp.operators import bellman
from olq_torch.mdp.solving.episodic import episode_length
from olq_torch.mdp.solving.solver import Solution
from olq_torch.runner.api import run
from olq_torch.tabular.paper import PaperOLQ


def check_reduction(
    mdp: FiniteMDP, solution: Solution, options: dict[str, Any], steps: int
) -> Finding:
    H = episode_length(mdp)
    if H is None:
        return not_applicable("The MDP does not consist of episodes of one fixed length.")
    best = np.zeros(mdp.states)
    for _ in range(H):  # V*₁ by backward induction, which owes nothing to the gain solver
        best = bellman(mdp, best)
    episodes, env = max(steps // H, 1), FiniteMDPEnv(mdp)
    result = run(env, PaperOLQ(env.observation_space, env.action_space, **options), episodes * H)
    earned = result.steps * result.rows[-1]["optimal_gain"] - result.rows[-1]["regret"]  # Σ R(s, a)
    episodic = episodes * float(mdp.start @ best) - earned
    average = result.steps * solution.gain - earned
    detail = (
        f"Over {episodes:,} episodes of {H} steps, the two regrets are {episodic:,.4f} and "
        f"{average:,.4f}."
    )
    witness = {"seed": 0, "steps": result.steps, "episodic": episodic, "average_reward": average}
    return judge(-abs(episodic - average) / result.steps, f"{OBSERVED} on 1 seed", detail, witness)
