"""States of format 1, whose replay held each observation twice, and a Dict as one vector."""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from olq_torch.core.errors import InputError
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.encoding.fields import Categories, Index


def migrate(agent: Any, state: dict[str, Any]) -> dict[str, Any]:
    """`state` in format 2. `agent` has the options that gave format 1's behaviour."""
    old, rewards = state["scalars"], state["replay"]["reward"].tolist()
    optimizer = copy.deepcopy(state["optimizer"])
    for group in optimizer["param_groups"] if agent.options.decay_steps else ():
        group["lr"] = agent.options.learning_rate  # it was stored as decay had left it
    counts = {"own": {}, "entries": state["counts"], "seed": state["hash_seed"]}
    return {
        "format": 2,
        "agent": state["agent"],
        "values": {
            "steps": old["steps"],
            "per_episode": old["per_episode"],
            "epoch": old["epoch"],
            "_epoch_steps": old["epoch_steps"],
            "_finds": 0,
            "_torch_seed": state["hash_seed"],
            "_decay_end": 0,
        },
        "outcome": [old["loss"], 0.0],
        "scaler": {
            "least_unit": old["least_unit"],
            "shift": old["shift"],
            "unit": old["unit"],
            "low": min(rewards, default=np.inf),
            "high": max(rewards, default=-np.inf),
            "is_stale": old["steps"] < agent.options.learning_starts,
        },
        "rng": state["rng"],
        "held": None,
        "masks": {"table": None, "any_missing": False},
        "replay": _replay(state["replay"], agent.encoder, agent.network.weight.shape[1]),
        "network": state["network"],
        "target": state["v_target"],
        "optimizer": optimizer,
        "counts": {"_extra_state": counts},
    }


def _replay(old: dict[str, Any], encoder: Encoder, actions: int) -> dict[str, Any]:
    size = len(old["action"])
    stored = torch.cat([old["observation"], old["next_observation"]]).cpu().numpy()
    try:
        records = _records(stored, encoder)
    except ValueError:
        raise InputError("The saved agent was made for other observations.") from None
    distinct, slots = np.unique(records.view(f"V{records.itemsize}"), return_inverse=True)
    return {
        **{name: old[name] for name in ("added", "cell", "action", "next_cell", "terminated")},
        "reward": old["reward"].double(),
        "observation": torch.from_numpy(distinct.view(np.uint8).reshape(-1, records.itemsize)),
        "slot": torch.from_numpy(slots[:size]),
        "next_slot": torch.from_numpy(slots[size:]),
        "next_missing": torch.zeros(size, actions, dtype=torch.bool),
        "latest": {},
        "rarity": None,
        "own": {},
    }


def _records(stored: np.ndarray, encoder: Encoder) -> np.ndarray:
    records, start = np.zeros(len(stored), encoder.record), 0
    rows = stored.reshape(len(stored), int(np.prod(stored.shape[1:])))
    for name, field in zip(encoder.record.names or (), encoder.fields, strict=True):
        width = 1 if isinstance(field, Index) else spaces.flatdim(field.space)
        values, start = rows[:, start : start + width], start + width
        if isinstance(field, Categories):  # they were stored one-hot
            pieces = np.split(values, np.cumsum(field.sizes)[:-1], axis=1)
            values = np.stack([piece.argmax(1) for piece in pieces], 1) + np.ravel(field.low)
        elif isinstance(field, Index):
            values = values + field.start
        records[name] = values.reshape(records[name].shape)
    return records
