"""How optimistic the deep agent is on a small MDP. A measurement: nothing is claimed for it."""

from typing import Any

import numpy as np

from olq_torch.core.errors import InputError
from olq_torch.deep.agent import DeepOLQ
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.mdp.model import FiniteMDP
from olq_torch.runner.api import run

MOST_STATES = 5000


class _MeasuredDeepOLQ(DeepOLQ):
    mdp: FiniteMDP

    def diagnostics(self) -> dict[str, float]:
        """The least V^h − L^{H−h+1}V̄ over states and heads, for the epoch's own V̄."""
        mdp, (shift, unit) = self.mdp, self.reward_scale
        ideal, margin = self.v_target.cpu().double().numpy(), np.inf
        for q in self.q.cpu().numpy()[::-1]:
            values = np.where(mdp.available, q, -np.inf).max(axis=1)
            ideal = ((mdp.R - shift) / unit + (mdp.P @ ideal).reshape(mdp.R.shape)).max(axis=1)
            margin = min(margin, (values - ideal).min())
        return {"margin/optimism": float(margin) * unit}


def measure_deep_optimism(mdp: FiniteMDP, steps: int) -> dict[str, Any]:
    if mdp.states > MOST_STATES:
        raise InputError(f"The deep agent's margin is measured for up to {MOST_STATES:,} states.")
    env = FiniteMDPEnv(mdp)
    agent = _MeasuredDeepOLQ(env.observation_space, env.action_space)
    agent.mdp = mdp
    curves = run(env, agent, steps).curves
    margins = curves["margin/optimism"]
    series = {"step": curves["step"].tolist(), "margin": margins.tolist()}
    return {"least": float(margins.min()), "final": float(margins[-1]), "series": series}
