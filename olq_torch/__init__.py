"""Optimistic Q-learning for average-reward and episodic reinforcement learning."""

import importlib
from typing import TYPE_CHECKING, Any

from olq_torch.envs.catalog import register_all

if TYPE_CHECKING:
    from olq_torch import agents as agents
    from olq_torch import deep as deep
    from olq_torch import mdp as mdp
    from olq_torch.agents.compiled import CompiledAgent as CompiledAgent
    from olq_torch.agents.protocol import Agent as Agent
    from olq_torch.agents.registry import make_agent as make_agent
    from olq_torch.agents.saving import save_agent as save_agent
    from olq_torch.certify.certificate import certify_claims as certify_claims
    from olq_torch.certify.gap.api import bound_gap as bound_gap
    from olq_torch.certify.pac import pac_policy as pac_policy
    from olq_torch.core.errors import DivergenceError as DivergenceError
    from olq_torch.core.errors import InputError as InputError
    from olq_torch.envs.factory import make_env as make_env
    from olq_torch.experiments import load_agent as load_agent
    from olq_torch.experiments import run_experiment as run_experiment
    from olq_torch.reports.report import report_figures as report_figures
    from olq_torch.runner.api import run as run
    from olq_torch.runner.scoring.api import evaluate as evaluate

__version__ = "0.4.0"

# Imported on first use: torch and Numba take seconds, and `olq --help` needs neither.
_HOMES = {
    "Agent": "agents.protocol",
    "CompiledAgent": "agents.compiled",
    "DivergenceError": "core.errors",
    "InputError": "core.errors",
    "bound_gap": "certify.gap.api",
    "certify_claims": "certify.certificate",
    "evaluate": "runner.scoring.api",
    "load_agent": "experiments",
    "make_agent": "agents.registry",
    "make_env": "envs.factory",
    "pac_policy": "certify.pac",
    "report_figures": "reports.report",
    "run": "runner.api",
    "run_experiment": "experiments",
    "save_agent": "agents.saving",
}
_PACKAGES = ("agents", "deep", "mdp")
__all__ = sorted([*_HOMES, *_PACKAGES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"olq_torch.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"olq_torch.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'olq_torch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register_all()
