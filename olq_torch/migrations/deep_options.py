"""The options of deep agents that earlier releases stored, as today's."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

REMOVED = {"fit_to_run", "foresight", "least_unit", "novelty_in_targets", "ramp_updates"}
REMOVED |= {"reach", "refit_size", "smooth_actions"}
# What an option meant to a release that did not have it, where that is not today's default.
BEFORE_FORMAT_4 = {"by_entry": False}
BEFORE_FORMAT_3 = {
    "preset": "none",
    "standardise": False,
    "activation": "relu",
    "multi_step": 1,
    "temperature": 0.0,
    "hope_factor": 0.0,
    "foresight": None,
}
BEFORE_FORMAT_2 = BEFORE_FORMAT_3 | {"encoder": "flat", "check_bounds": False}
REFIT = ("refit", "olq_torch.deep.resets:refit_heads", "olq_torch.deep:refit_heads")
FINAL_HORIZON = 1000.0  # which takes the place of any `foresight`


def upgrade_options(stored: Mapping[str, Any], fields: Collection[str]) -> dict[str, Any]:
    """From a saved agent's file or a run folder. `fields` are the options that exist today.

    Formats 2 and 3 name every option, and format 1 only those that the user gave.
    """
    if "targets" in stored:
        return dict(stored)
    former = BEFORE_FORMAT_3 if "fit_to_run" in stored else BEFORE_FORMAT_2
    # Those that a run was still to set are left open. A saved state has their values.
    known = {k: x for k, x in stored.items() if k not in stored.get("fit_to_run", ())}
    implied = {k: x for k, x in former.items() if k in {*fields, "foresight"} - {*stored}}
    return renamed(BEFORE_FORMAT_4 | implied | known, fields)


def upgrade_config(given: Mapping[str, Any], fields: Collection[str]) -> dict[str, Any]:
    """From a config file, which may name options that are gone."""
    gone = sorted(REMOVED & given.keys()) + ["the refit"] * (given.get("reset") in REFIT)
    if gone:
        message = f"The deep agents no longer have {' and '.join(gone)}. See the changelog."
        warnings.warn(message, stacklevel=2)
    return renamed(given, fields) | {key: given[key] for key in given.keys() & {"compiled"}}


def renamed(options: Mapping[str, Any], fields: Collection[str]) -> dict[str, Any]:
    """Without the options that are gone, and with today's for those that have changed."""
    found = {key: x for key, x in options.items() if key not in REMOVED}
    if "foresight" in options and "discount_horizon" in fields:
        found["discount_horizon"] = options["foresight"] and FINAL_HORIZON
    if found.get("reset") in REFIT:
        found["reset"] = "warm"
    if found.get("compiled") is True:  # it was the default, and cost no time to start
        found["compiled"] = "auto"
    return found


def upgrade_header(state: dict[str, Any], fields: Mapping[str, Any]) -> dict[str, Any]:
    """`state` with today's entries for what its agent was made with."""
    if state["format"] > 3:
        return state
    former = [BEFORE_FORMAT_2, BEFORE_FORMAT_3, {}][state["format"] - 1]
    former = former | BEFORE_FORMAT_4 | {"hidden": fields["hidden"].default}
    defaults = renamed(former | state.get("defaults", {}), fields)
    group = state["optimizer"]["param_groups"][0]
    made_with = {
        "learning_rate": defaults.get("learning_rate", group.get("initial_lr", group["lr"]))
    }
    made_with |= {"optimizer": "Adam"} if defaults.get("optimizer") == "adam" else {}
    return state | {
        "objective": state.get("objective"),
        "background": state.get("background"),
        "defaults": {key: x for key, x in defaults.items() if key in fields},
        "made_with": state.get("made_with", made_with | {"preset": "none"}),
        "torch_seed": state["hash_seed"]
        if state["format"] == 1
        else state["values"]["_torch_seed"],
    }
