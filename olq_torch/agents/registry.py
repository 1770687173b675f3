"""Learners by name."""

import inspect
from collections.abc import Mapping
from typing import Any

from olq_torch.agents.protocol import Agent
from olq_torch.agents.rewards import AgentOptions
from olq_torch.core.errors import InputError, brief, unknown
from olq_torch.core.imports import import_object
from olq_torch.core.options import Options, check_seed
from olq_torch.envs.spaces import Space

AGENTS = {
    "olq": "olq_torch.tabular.agent:TabularOLQ",
    "olq-paper": "olq_torch.tabular.paper:PaperOLQ",
    "olq-deep": "olq_torch.deep.agent:DeepOLQ",
    "olq-deep-paper": "olq_torch.deep.agent:DeepPaperOLQ",
    "dqn": "olq_torch.deep.baselines:Dqn",
    "boot-dqn": "olq_torch.deep.baselines:BootDqn",
    "wei-oql": "olq_torch.baselines.wei_oql:WeiOQL",
    "mdp-oomd": "olq_torch.baselines.mdp_oomd:MdpOomd",
    "mdp-exp2": "olq_torch.baselines.mdp_exp2:MdpExp2",
    "ucb-hoeffding": "olq_torch.baselines.ucb_hoeffding:UcbHoeffding",
    "ucb-bernstein": "olq_torch.baselines.ucb_bernstein:UcbBernstein",
    "early-settled": "olq_torch.baselines.early_settled:EarlySettled",
    "ucrl2": "olq_torch.baselines.ucrl2:Ucrl2",
    "psrl": "olq_torch.baselines.psrl:Psrl",
    "ucrl3": "olq_torch.baselines.ucrl3:Ucrl3",
    "imed-rl": "olq_torch.baselines.imed_rl:ImedRl",
    "randql": "olq_torch.baselines.randql:RandQL",
    "differential-q": "olq_torch.baselines.differential_q:DifferentialQ",
    "uniform": "olq_torch.baselines.uniform:Uniform",
    "rule": "olq_torch.agents.rule:RuleAgent",
}


def agent_class(name: Any) -> Any:
    if not isinstance(name, str):
        if not callable(name):
            raise InputError(f"An agent is given by its name or its class, not {brief(name)}.")
        return name
    name = built_in_agent(name) or name
    if name not in AGENTS and ":" not in name:
        raise unknown("agent", name, AGENTS)
    return import_object(AGENTS.get(name, name))


def built_in_agent(path: str) -> str | None:
    """The name of our learner whose class this is, whichever of our modules it was once in."""
    classes = {home.partition(":")[2]: name for name, home in AGENTS.items()}
    return classes.get(path.partition(":")[2]) if path.startswith("olq_torch.") else None


def takes_keyword(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def agent_name(agent: object) -> str:
    path = f"{type(agent).__module__}:{type(agent).__qualname__}"
    return next((name for name, home in AGENTS.items() if home == path), type(agent).__name__)


def options_class(name: Any) -> type[Options] | None:
    """What declares this agent's options, if anything does."""
    declared = getattr(agent_class(name), "Options", None)
    return declared if isinstance(declared, type) and issubclass(declared, Options) else None


def stored_options(name: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Options from a file, with the values that those which it leaves out had at the time."""
    declared = options_class(name)
    return declared.from_stored(stored) if declared else dict(stored)


def make_agent(
    name: Any, observation_space: Space, action_space: Space, seed: int = 0, **options: Any
) -> Any:
    """The learner with this name, or the user's own: a class, or `module:Class`."""
    cls, seed = agent_class(name), check_seed(seed)
    if not takes_keyword(cls, "objective"):  # such an agent goes by the flags that it is given
        AgentOptions.parse({"objective": options.pop("objective", None)}, "agent")
    try:
        inspect.signature(cls).bind(observation_space, action_space, seed=seed, **options)
    except TypeError as error:
        raise InputError(f"Cannot make {name}: {error}.") from None
    agent = cls(observation_space, action_space, seed=seed, **options)
    if not isinstance(agent, Agent):
        raise InputError(f"{name} needs the methods act, update, state_dict and load_state_dict.")
    return agent
