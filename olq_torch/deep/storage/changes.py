"""Options that an agent was given, where the state that it loads was learned under others.

Most are read at each step, and need nothing. These few also live on in the saved parts.
"""

from typing import Any

from olq_torch.agents.learner import OBJECTIVE_REFUSAL
from olq_torch.core.errors import InputError
from olq_torch.core.options import plain_options


def describe(agent: Any) -> dict[str, Any]:
    """What to save, so that a change can be told from what a schedule or a user's code did."""
    counter = getattr(getattr(agent, "counts", None), "counter", None)
    return {
        "preset": agent.options.preset,
        "optimizer": type(agent.optimizer).__name__,
        "counter": counter and type(counter).__name__,
        "learning_rate": agent.options.learning_rate,
        "optimizer_settings": plain_options(getattr(agent.optimizer, "defaults", {})),
    }


def check(agent: Any, state: dict[str, Any]) -> None:
    """Refuse the changes that what was learned cannot follow."""
    then, now = _described_in(state), describe(agent)
    for name in ("preset", "optimizer", "counter"):
        if name in agent._given and then.get(name, now[name]) != now[name]:
            raise InputError(
                f"The saved agent's {name} is {then[name]}, not {now[name]}, and what it has "
                "learned depends on that."
            )
    has_endings = state["values"]["per_episode"] and state["replay"]["terminated"].any()
    if has_endings and agent.options.objective == "per-step":
        raise InputError(OBJECTIVE_REFUSAL)


def optimizer_state(agent: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The saved one, but with the agent's own settings where it was made with others."""
    saved, then, now = state["optimizer"], _described_in(state), describe(agent)
    before, wanted = then.get("optimizer_settings", {}), now["optimizer_settings"]
    changed = {key for key in wanted if before.get(key, wanted[key]) != wanted[key]} - {"lr"}
    if _has_own_rate(agent) and then["learning_rate"] != now["learning_rate"]:
        changed.add("lr")
    if not changed:
        return saved
    pairs = zip(saved["param_groups"], agent.optimizer.param_groups, strict=True)
    return saved | {
        "param_groups": [old | {key: new[key] for key in changed} for old, new in pairs]
    }


def follow(agent: Any, state: dict[str, Any]) -> None:
    """Call once the state is loaded."""
    o, scaler = agent.options, agent.scaler
    if not _has_own_rate(agent) and "made_with" in state:
        agent.options = o.model_copy(update={"learning_rate": state["made_with"]["learning_rate"]})
    bounds = tuple(map(float, o.reward_range)) if o.reward_range else scaler.bounds
    if o.least_unit != scaler.least_unit or bounds != scaler.bounds:
        scaler.least_unit, scaler.bounds, scaler.is_stale = o.least_unit, bounds, True
    if o.objective:
        agent._take_objective(o.objective)


def _has_own_rate(agent: Any) -> bool:
    return "learning_rate" in agent._given - {*agent.options.fit_to_run}


def _described_in(state: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 tell only of the options that were defaults, and the optimiser's rate."""
    if "made_with" in state:
        return state["made_with"]
    defaults, group = state.get("defaults", {}), state["optimizer"]["param_groups"][0]
    rate = defaults.get("learning_rate", group.get("initial_lr", group["lr"]))
    kind = {"optimizer": "Adam"} if defaults.get("optimizer") == "adam" else {}
    return {"preset": "none", "learning_rate": rate, **kind}
