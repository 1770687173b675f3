"""A deep agent's state as tensors and plain values, and back."""

import copy
from typing import Any

from torch import Tensor

from olq_torch.agents.learner import OBJECTIVE_REFUSAL
from olq_torch.core.errors import InputError
from olq_torch.core.files import check_format
from olq_torch.core.options import plain_options
from olq_torch.deep.counts import CellCounts
from olq_torch.migrations import deep_options, deep_state

FORMAT = 4
PARTS: tuple[str, ...] = ("encoder", "network", "target", "optimizer", "loss", "targets", "replay")
PARTS += ("scaler", "masks", "schedule", "steps", "per_episode", "epoch", "_epoch_start")
PARTS += ("_scaled_at", "_calibrations", "_reward_range", "_latest", "_trained_to", "_gain")
# Options that decide what the parts are, and those that belong to the machine or the run.
STRUCTURE = {"encoder", "check_bounds", "standardise", "activation", "network", "counter"}
STRUCTURE |= {"replay_size", "rare_share", "hidden", "by_entry", "action_levels"}
NOT_CARRIED = {"device", "compiled", "objective", "reward_range"}


def save(agent: Any) -> dict[str, Any]:
    """It shares the agent's memory. A loss, a sweep or a reset is saved if it has a state."""
    parts = {name: getattr(agent, name) for name in PARTS + agent.saved_parts}
    is_open = agent.open_options
    return {
        "format": FORMAT,
        "agent": type(agent).__name__,
        "objective": agent.options.objective,
        "defaults": {name: x for name, x in agent.options if name in is_open},
        "made_with": _describe(agent),
        "background": agent._background_state(),
        "held": agent._held_state(),
        "torch_seed": agent._torch_seed,
        "rng": {agent._rng.device.type: agent._rng.get_state()},
        **{k: x for k, x in parts.items() if not (callable(x) or isinstance(x, str))},
        **{k: x.state_dict() for k, x in parts.items() if hasattr(x, "state_dict")},
    }


def load(agent: Any, state: dict[str, Any]) -> None:
    """Options that the user left open take the values that they had in the saved agent."""
    check_format(state.get("format"), FORMAT, "The saved agent")
    state = deep_options.upgrade_header(state, agent.Options.model_fields)
    spare = _with_saved_defaults(agent, state)  # so that nothing is lost if the state does not fit
    state = deep_state.upgrade(state, spare)
    _check_fit(spare, state)
    state = state | {"optimizer": _optimizer_state(spare, state)}
    planned, masks = agent.schedule.run, agent.masks.state_dict()
    vars(agent).update(vars(spare))
    agent.schedule.run = planned
    agent.masks.load_state_dict(copy.deepcopy(masks))

    for name in (x for x in PARTS + agent.saved_parts if x in state):
        part, saved = getattr(agent, name), state[name]
        if hasattr(part, "load_state_dict"):
            part.load_state_dict(saved if name == "replay" else copy.deepcopy(saved))
        else:
            setattr(agent, name, saved.to(part, copy=True) if isinstance(saved, Tensor) else saved)
    if isinstance(agent.counts, CellCounts):
        agent.counts.reseed(agent._torch_seed)
    if agent.masks.in_use:
        agent._use_masks()
    if (stream := state["rng"].get(agent._rng.device.type)) is not None:
        agent._rng.set_state(stream.cpu())
    agent._load_held(state["held"])
    agent._load_background(state["background"])
    agent._reward_range = agent.options.reward_range or agent._reward_range
    if agent.options.objective:
        agent.per_episode = agent.options.objective == "per-episode"


def _with_saved_defaults(agent: Any, state: dict[str, Any]) -> Any:
    """A shallow copy of `agent`, whose parts are made anew if its options now call for others."""
    saved, spare = state["defaults"], copy.copy(agent)
    # A file gives every option. Those that are as they were left stay open to a first run.
    spare._given = {
        k for k in agent._given if k not in saved or saved[k] != getattr(agent.options, k)
    }
    adopted = {name: x for name, x in saved.items() if name not in spare._given}
    if adopted.get("preset", agent.options.preset) != agent.options.preset:
        fields = agent.Options.model_fields  # nothing stays of the preset that it was made with
        adopted = {
            k: fields[k].get_default() for k in fields.keys() - agent._given - NOT_CARRIED
        } | adopted
    if "learning_rate" not in agent._given:
        adopted["learning_rate"] = state["made_with"]["learning_rate"]
    adopted["objective"] = agent.options.objective or state["objective"]
    spare.options, spare._torch_seed = agent.options.model_copy(update=adopted), state["torch_seed"]
    if any(getattr(spare.options, k, 0) != getattr(agent.options, k, 0) for k in STRUCTURE):
        spare._build()
    return spare


def _describe(agent: Any) -> dict[str, Any]:
    """What to save, so that a changed option can be told from what a user's schedule did."""
    counter, settings = (
        getattr(agent.counts, "counter", None),
        getattr(agent.optimizer, "defaults", {}),
    )
    return {
        "preset": agent.options.preset,
        "optimizer": type(agent.optimizer).__name__,
        "counter": counter and type(counter).__name__,
        "learning_rate": agent.options.learning_rate,
        "optimizer_settings": plain_options({k: x for k, x in settings.items() if k != "lr"}),
    }


def _check_fit(agent: Any, state: dict[str, Any]) -> None:
    """Refuse the changes that what was learned cannot follow."""
    if _shapes(state["network"]) != _shapes(agent.network.state_dict()):
        raise InputError("The saved agent has another network. Use the options it was made with.")
    needed = (x for x in agent.saved_parts if isinstance(getattr(agent, x), Tensor | int))
    if not all(name in state for name in needed):
        raise InputError(f"The saved agent is a {state['agent']}, not a {type(agent).__name__}.")
    saved = [x for name, x in state["replay"].items() if name.startswith("record_")]
    if [x.shape[1:] for x in saved] != [field.stored_shape for field in agent.encoder.fields]:
        raise InputError("The saved agent was made for other observations.")
    then, now = state["made_with"], _describe(agent)
    for name in ("preset", "optimizer", "counter"):
        if name in agent._given and then.get(name, now[name]) != now[name]:
            raise InputError(
                f"The saved agent's {name} is {then[name]}, not {now[name]}, and what it has "
                "learned depends on that."
            )
    if agent.counts and not _counts_fit(agent.counts, state["counts"]):
        raise InputError("The saved agent has other counts. Use the options it was made with.")
    has_endings = state["per_episode"] and state["replay"]["terminated"].any()
    if has_endings and agent.options.objective == "per-step":
        raise InputError(OBJECTIVE_REFUSAL)


def _counts_fit(counts: Any, saved: dict[str, Any]) -> bool:
    entries = saved["_extra_state"].get("entries")
    if isinstance(counts, CellCounts) != (entries is not None):
        return False
    fits = entries is None or bool((entries[0] < counts.table.numel()).all())
    return fits and _shapes(saved) == _shapes(counts.state_dict())


def _optimizer_state(agent: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The saved one, but with the agent's own settings where it was made with others."""
    saved, then, now = state["optimizer"], state["made_with"], _describe(agent)
    before, wanted = then.get("optimizer_settings", {}), now["optimizer_settings"]
    changed = {key for key in wanted if before.get(key, wanted[key]) != wanted[key]}
    if then["learning_rate"] != now["learning_rate"]:
        changed.add("lr")
    if not changed:
        return saved
    pairs = zip(saved["param_groups"], agent.optimizer.param_groups, strict=True)
    return saved | {"param_groups": [old | {k: new[k] for k in changed} for old, new in pairs]}


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(x, "shape", None) for name, x in state.items()}
