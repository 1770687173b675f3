"""A deep agent's state as tensors and plain values, and back."""

import copy
import dataclasses
from typing import Any

from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format
from olq_torch.deep.storage import changes, format_1, format_2
from olq_torch.deep.update import Outcome

FORMAT = 3
VALUES = ("steps", "per_episode", "_torch_seed", "_decay_end", "_surveys")
# Options that decide what the parts are, and those that belong to the machine or the run.
STRUCTURE = {"encoder", "check_bounds", "standardise", "activation", "network", "counter"}
STRUCTURE |= {"replay_size", "rare_share"}
NOT_CARRIED = {"device", "compiled", "objective", "reward_range"}


def save(agent: Any) -> dict[str, Any]:
    options, carried = dict(agent.options), {*agent._defaulted, *agent.options.fit_to_run}
    return {
        "format": FORMAT,
        "agent": type(agent).__name__,
        "objective": options["objective"],
        "defaults": {k: copy.copy(x) for k, x in options.items() if k in carried},
        "known_options": list(options),
        "made_with": changes.describe(agent),
        "background": agent._background_state(),
        "values": {name: copy.copy(getattr(agent, name)) for name in VALUES + agent.saved_values},
        "outcome": list(agent._outcome[:2]),
        "scaler": dataclasses.asdict(agent.scaler),
        "rng": agent._rng.bit_generator.state,
        "held": agent._held_state(),
        "masks": agent._masks.state_dict(),
        "replay": agent.replay.state_dict(),
        "accumulator": agent._accumulator.state_dict(),
        **{name: copy.deepcopy(part.state_dict()) for name, part in _parts(agent).items()},
    }


def load(agent: Any, state: dict[str, Any]) -> None:
    """Options that the user left open take the values that they had in the saved agent."""
    check_format(state.get("format"), FORMAT, "The saved agent")
    saved = _defaults_then(agent.Options, state)
    left_open = {*(saved.keys() - agent._given), *agent.options.fit_to_run}
    adopted = {name: x for name, x in saved.items() if name in left_open}
    adopted["objective"] = agent.options.objective or state.get("objective")

    if adopted.get("preset", agent.options.preset) != agent.options.preset:
        fields = agent.Options.model_fields  # nothing stays of the preset that it was made with
        adopted = {name: fields[name].get_default() for name in agent._defaulted} | adopted

    spare = copy.copy(agent)  # so that nothing is lost if the state does not fit
    spare.options = agent.options.model_copy(update=adopted)
    spare._defaulted = set(saved)
    if any(getattr(spare.options, k, 0) != getattr(agent.options, k, 0) for k in STRUCTURE):
        spare._build()
        spare._masks.load_state_dict(agent._masks.state_dict())
    _check_network(spare, state)
    if state["format"] == 1:
        state = format_1.migrate(spare, state)
    if state["format"] == 2:
        state = format_2.migrate(state)
    _check_rest(spare, state)
    changes.check(spare, state)
    state = state | {"optimizer": changes.optimizer_state(spare, state)}
    decay_end = agent._decay_end
    vars(agent).update(vars(spare))

    for name, part in _parts(agent).items():
        if name in state:
            part.load_state_dict(copy.deepcopy(state[name]))
    for name, value in state["values"].items():
        setattr(agent, name, copy.copy(value))
    agent._decay_end = max(agent._decay_end, decay_end)  # the run may be extended
    agent._outcome = Outcome(*state["outcome"])
    agent.scaler = dataclasses.replace(agent.scaler, **state["scaler"])
    agent._rng.bit_generator.state = state["rng"]
    agent._load_held(state["held"])
    agent._masks.load_state_dict(state["masks"])
    agent.replay.load_state_dict(state["replay"])
    agent._accumulator.load_state_dict(state["accumulator"])
    agent._load_background(state.get("background"))
    changes.follow(agent, state)


def _defaults_then(options: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The saved agent's defaults. An option that it did not know gets its former value."""
    known = state.get("known_options", ())
    if state["format"] == 2:
        known = options.model_fields.keys() - format_2.LATER_OPTIONS
    former = {name: x for name, x in options.former_defaults.items() if name not in known}
    saved = former | state.get("defaults", {})
    return {name: x for name, x in saved.items() if name in options.model_fields}


def _parts(agent: Any) -> dict[str, Any]:
    """A loss, a sweep or a reset is saved too, if it is an object that can be."""
    parts = {name: getattr(agent, name, None) for name in agent.saved_parts}
    return {name: part for name, part in parts.items() if hasattr(part, "state_dict")}


def _check_network(agent: Any, state: dict[str, Any]) -> None:
    if _shapes(state.get("network", {})) != _shapes(agent.network.state_dict()):
        raise InputError("The saved agent has another network. Use the options it was made with.")


def _check_rest(agent: Any, state: dict[str, Any]) -> None:
    if not set(state["values"]) <= {*VALUES, *agent.saved_values}:
        raise InputError(f"The saved agent is a {state['agent']}, not a {type(agent).__name__}.")
    if state["replay"]["observation"].shape[1] != agent.encoder.record.itemsize:
        raise InputError("The saved agent was made for other observations.")
    if hasattr(agent, "counts") and not agent.counts.can_load(state["counts"]):
        raise InputError("The saved agent has other counts. Use the options it was made with.")


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(x, "shape", None) for name, x in state.items()}
