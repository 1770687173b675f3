"""Learners by name."""

import inspect
from typing import Any

from olq_torch.agents.protocol import Agent
from olq_torch.core.errors import InputError, unknown
from olq_torch.core.options import check_seed, import_object
from olq_torch.envs.spaces import Space

AGENTS = {
    "olq": "olq_torch.tabular.agent:TabularOLQ",
    "olq-paper": "olq_torch.tabular.agent:PaperOLQ",
    "olq-deep": "olq_torch.deep.agent:DeepOLQ",
    "wei-oql": "olq_torch.baselines.wei_oql:WeiOQL",
    "mdp-oomd": "olq_torch.baselines.mdp_oomd:MdpOomd",
    "mdp-exp2": "olq_torch.baselines.mdp_exp2:MdpExp2",
    "ucb-hoeffding": "olq_torch.baselines.ucb_hoeffding:UcbHoeffding",
    "ucb-bernstein": "olq_torch.baselines.ucb_bernstein:UcbBernstein",
    "early-settled": "olq_torch.baselines.early_settled:EarlySettled",
    "ucrl2": "olq_torch.baselines.ucrl2:Ucrl2",
    "psrl": "olq_torch.baselines.psrl:Psrl",
    "differential-q": "olq_torch.baselines.differential_q:DifferentialQ",
    "uniform": "olq_torch.baselines.uniform:Uniform",
}


def agent_class(name: str) -> Any:
    if name not in AGENTS and ":" not in name:
        raise unknown("agent", name, AGENTS)
    return import_object(AGENTS.get(name, name))


def agent_name(agent: object) -> str:
    path = f"{type(agent).__module__}:{type(agent).__qualname__}"
    return next((name for name, home in AGENTS.items() if home == path), type(agent).__name__)


def make_agent(
    name: str, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
) -> Any:
    """The learner with this name, or the user's own `module:Class`."""
    cls, seed = agent_class(name), check_seed(seed)
    try:
        inspect.signature(cls).bind(observation_space, action_space, seed=seed, **options)
    except TypeError as error:
        raise InputError(f"Cannot make {name}: {error}.") from None
    agent = cls(observation_space, action_space, seed=seed, **options)
    if not isinstance(agent, Agent):
        raise InputError(f"{name} needs the methods act, update, state_dict and load_state_dict.")
    return agent
