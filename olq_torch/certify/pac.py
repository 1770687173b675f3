"""The paper's PAC procedure: from a run's T policies to one good stationary policy."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from olq_torch.agents.compiled import CompiledAgent
from olq_torch.agents.registry import make_agent
from olq_torch.baselines.uniform import learn_nothing
from olq_torch.certify.verdict import OBSERVED, Finding, Premise, judge
from olq_torch.core.errors import InputError
from olq_torch.core.jit import Table, hot
from olq_torch.core.options import Count, Options, Risk, check_seed
from olq_torch.core.random import categorical, derive_seed
from olq_torch.envs.finite import FiniteMDPEnv
from olq_torch.envs.spaces import Space
from olq_torch.envs.task import describe_task
from olq_torch.mdp.solving.chains import policy_gain
from olq_torch.runner.api import run


class PacOptions(Options):
    steps: Count
    delta: Risk


class Tables(NamedTuple):
    probabilities: Table


@hot
def choose(m: Tables, s: int, rng: Table) -> int:
    return categorical(rng, m.probabilities[s])


class StationaryPolicy(CompiledAgent):
    """An agent that samples from `probabilities` [S, A] and never learns."""

    choose, learn = staticmethod(choose), staticmethod(learn_nothing)
    estimated_gain: float

    def __init__(
        self, observation_space: Space, action_space: Space, seed: int, probabilities: np.ndarray
    ) -> None:
        self.probabilities = probabilities
        super().__init__(observation_space, action_space, seed)

    def make_tables(self) -> Tables:
        return Tables(torch.from_numpy(self.probabilities))

    def preferences(self, states: int | slice) -> torch.Tensor:
        return self.tables.probabilities[states]

    def policy(self) -> np.ndarray:
        return self.probabilities


def pac_policy(
    env: Any,
    steps: int,
    *,
    agent: str = "olq-paper",
    delta: float = 0.05,
    seed: int = 0,
    **options: Any,
) -> StationaryPolicy:
    """Repeat ⌈3 ln(1/δ)⌉ times: run `agent`, and draw one of its `steps` policies uniformly.

    Returns the one with the best gain in a further `steps` steps of play. The step is drawn first
    and the run stops there, so no policies are stored. `options` are the agent's.
    """
    steps, seed = PacOptions.parse({"steps": steps, "delta": delta}, "PAC").steps, check_seed(seed)
    if agent not in ("olq", "olq-paper"):
        raise InputError("The PAC procedure takes the agent olq-paper, or olq with no guarantee.")
    task = describe_task(env, "per-step")
    spaces, rng = (env.observation_space, env.action_space), np.random.default_rng(seed)
    candidates = []
    for repeat in range(math.ceil(3 * math.log(1 / delta))):
        learner: Any = make_agent(agent, *spaces, derive_seed(seed, repeat, 0), **options)
        learner.prepare(task, steps)  # its constants are for all the steps, however soon it stops
        if drawn := int(rng.integers(steps)):
            run_briefly(env, learner, drawn)
        policy = StationaryPolicy(*spaces, derive_seed(seed, repeat, 1), learner.mixed_policy())
        policy.estimated_gain = run_briefly(env, policy, steps) / steps
        candidates.append(policy)
    return max(candidates, key=lambda policy: policy.estimated_gain)


def run_briefly(env: Any, agent: Any, steps: int, **options: Any) -> float:
    """The total reward of a per-step run, with as little logging and evaluation as there can be."""
    options |= {"log_every": steps, "eval_episodes": 1, "eval_steps": 1}
    return run(env, agent, steps, objective="per-step", **options).total_reward


def check_pac(
    premise: Premise, gain: float, regret: float, options: dict[str, Any], steps: int
) -> Finding:
    """`regret` is the mean of the measured runs, and stands for the claim's Reg(T)."""
    mdp, _, H, _ = premise
    delta = options.get("delta", 0.05)
    others = {key: value for key, value in options.items() if key != "delta"}
    policy = pac_policy(FiniteMDPEnv(mdp), steps, delta=delta, **others)
    gap = gain - policy_gain(mdp, policy.probabilities)
    noise = H**2 * math.sqrt(mdp.states * math.log(max(steps, 3)) * math.log(1 / delta) / steps)
    epsilon = 3 * max(regret, 0) / steps + noise
    detail = (
        f"The chosen policy's exact gap is {gap:.4g}, against ε = {epsilon:.4g}, with 1 for its "
        "unstated constant."
    )
    method = f"{OBSERVED} once, δ = {delta:g}"
    if epsilon >= gain - mdp.R[mdp.available].min():
        return Finding("vacuous", f"{detail} Every policy is that close.", epsilon - gap, method)
    witness = {"policy": policy.probabilities.tolist(), "gap": gap, "epsilon": epsilon}
    return judge(epsilon - gap, method, detail, witness)
