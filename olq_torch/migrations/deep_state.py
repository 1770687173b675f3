"""The states of deep agents that earlier releases stored, from each format to the next.

`agent` is one that was made with the state's options. It is read, and never changed.
"""

import copy
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from olq_torch.core.errors import InputError

State = dict[str, Any]
NEAR = 64  # frames: the least distance over which today's replay shares one
RENAMED = {"value_size": "value_scale", "gap_size": "gap_scale", "noise_size": "sigma_scale"}
RENAMED |= {"log_noise": "log_sigma"}


def upgrade(state: State, agent: Any) -> State:
    try:
        for step in (from_format_1, from_format_2, from_format_3)[state["format"] - 1 :]:
            state = step(state, agent)
    except ValueError:
        raise InputError("The saved agent was made for other observations.") from None
    return state


def from_format_1(state: State, agent: Any) -> State:
    """Its replay held each observation twice, and a Dict as one vector."""
    old, replay = state["scalars"], state["replay"]
    optimizer, rewards = copy.deepcopy(state["optimizer"]), replay["reward"].tolist()
    for group in optimizer["param_groups"] if agent.options.decay_steps else ():
        group["lr"] = agent.options.learning_rate  # it was stored as decay had left it
    stored = torch.cat([replay["observation"], replay["next_observation"]]).cpu().numpy()
    records = _unflattened(stored, agent.encoder)
    distinct, slots = np.unique(records.view(f"V{records.itemsize}"), return_inverse=True)
    return state | {
        "format": 2,
        "values": {key: old[key] for key in ("steps", "per_episode", "epoch")}
        | {"_epoch_steps": old["epoch_steps"], "_finds": 0, "_decay_end": 0},
        "outcome": [old["loss"], 0.0],
        "scaler": {"shift": old["shift"], "unit": old["unit"], "bounds": None}
        | {"low": min(rewards, default=math.inf), "high": max(rewards, default=-math.inf)},
        "held": None,
        "masks": {"table": None, "any_missing": False},
        "replay": replay
        | {
            "observation": torch.from_numpy(distinct.view(np.uint8).reshape(-1, records.itemsize)),
            "slot": torch.from_numpy(slots[: len(rewards)]),
            "next_slot": torch.from_numpy(slots[len(rewards) :]),
            "own": {},
        },
        "target": state["v_target"],
        "optimizer": optimizer,
        "counts": {"_extra_state": {"own": {}, "entries": state["counts"]}},
    }


def from_format_2(state: State, agent: Any) -> State:
    """Its transitions were all one step long, and boot-dqn's members were a dict."""
    values, lengths = dict(state["values"]), torch.ones(len(state["replay"]["action"]))
    if members := values.get("_members"):
        values["_members"] = [members.get(env, -1) for env in range(max(members) + 1)]
    replay = state["replay"] | {"length": lengths}
    return state | {"format": 3, "values": values, "replay": replay, "accumulator": None}


def from_format_3(state: State, agent: Any) -> State:
    """It kept numbers on the host, observations as bytes, and transitions already joined."""
    values, scaler, masks = state["values"], state["scaler"], state["masks"]
    steps, wide = values["steps"], torch.float64
    gain = values.get("average_reward")
    own = {
        "finds": torch.tensor(float(values.get("_finds", 0))),
        "hope": torch.tensor(values.get("_hope", 0.0)),
        "_recounted": values.get("_recounted", 0),
    }
    if "average_reward" in values:
        own = {}
    elif "_members" in values:
        own = {"_members": torch.tensor(list(values["_members"]), dtype=torch.long)}
    own |= {key: values[key] for key in ("_exploration_steps", "_updates") if key in values}
    floor = {"floor": torch.tensor(-math.inf)} if "ceiling" in state["target"] else {}
    replay = _replay(state["replay"], state["accumulator"], agent.encoder, masks["any_missing"])
    return (
        state
        | own
        | _counts(state, replay, agent)
        | {
            "format": 4,
            "steps": steps,
            "_trained_to": steps,
            "per_episode": values["per_episode"],
            "epoch": values.get("epoch", 1),
            "_epoch_start": steps - values.get("_epoch_steps", 0),
            "_scaled_at": steps * (steps >= agent.options.learning_starts),
            "_calibrations": values.get("_surveys", 0),
            "_reward_range": scaler["bounds"],
            "_latest": torch.tensor(state["outcome"]),
            "_gain": torch.tensor(math.inf if gain is None else gain, dtype=wide),
            "rng": {},
            "schedule": {"_extra_state": [0, values["_decay_end"], 0]},
            "scaler": {
                "shift": torch.tensor(scaler["shift"], dtype=wide),
                "unit": torch.tensor(scaler["unit"], dtype=wide),
                "extremes": torch.tensor([scaler["low"], scaler["high"]], dtype=wide),
                "limit": torch.tensor(math.inf),
                "time_unit": torch.tensor(1.0),
            },
            "masks": {
                "_extra_state": {
                    "in_use": masks["any_missing"],
                    "table": masks["table"],
                    "acted_on": agent.masks.acted_on[:0],
                }
            },
            "encoder": state.get("encoder", {}),
            "network": _renamed(state["network"], ""),
            "target": _renamed(state["target"], "network.") | floor,
            "replay": replay,
        }
    )


def _renamed(weights: State, prefix: str) -> State:
    names = {prefix + old: prefix + new for old, new in RENAMED.items()}
    is_dueling = names.keys() <= weights.keys()
    return {names.get(key, key) if is_dueling else key: x for key, x in weights.items()}


def _counts(state: State, replay: State, agent: Any) -> State:
    """The counter `hash` has another checksum, so its counts move to the cells of today."""
    if "counts" not in state:
        return {}
    extra = dict(state["counts"]["_extra_state"])
    counter: Any = getattr(agent.counts, "counter", None)
    counts = state["counts"] | {"_extra_state": extra}
    if "grid" in extra:
        counts["counter.grid"] = extra["grid"]
    if type(counter).__name__ == "HashCounter" and "entries" in extra and len(replay["cell"]):
        counter = type(counter)(copy.deepcopy(agent.encoder).cpu(), state["torch_seed"])
        records = [replay[f"record_{i}"].split(2**12) for i in range(len(agent.encoder.fields))]
        cells = torch.cat([counter(list(chunk)) for chunk in zip(*records, strict=True)])
        moved, actions = torch.arange(counter.size), agent.counts.table.shape[1]
        moved[replay["cell"]], replay["cell"] = cells, cells
        used, visits = extra["entries"]
        used, place = (moved[used // actions] * actions + used % actions).unique(
            return_inverse=True
        )
        extra["entries"] = torch.stack([used, torch.zeros_like(used).index_add(0, place, visits)])
    return {"counts": counts}


def _replay(old: State, unfinished: State | None, encoder: Any, has_masks: bool) -> State:
    """Each stored transition becomes one step, whose duration is its length."""
    size, pool = len(old["action"]), old["observation"].cpu().numpy()
    names = "slot", "cell", "action", "reward", "next_slot", "next_cell", "terminated", "length"
    order = np.roll(np.arange(size), -old["added"])  # oldest first
    steps = {name: old[name].cpu().numpy()[order] for name in names}
    if has_masks:
        steps["next_mask"] = ~old["next_missing"].cpu().numpy()[order]
    if unfinished:
        steps, pool = _with_unfinished(
            steps, pool, {k: x.cpu().numpy() for k, x in unfinished.items()}
        )
    added, size = old["added"] + len(steps["slot"]) - size, len(steps["slot"])
    rows = np.arange(size)

    # A step shares the frame of a recent step that led to its observation.
    arrival = np.full(len(pool), -size - NEAR)
    arrival[steps["next_slot"]] = rows
    earlier = arrival[steps["slot"]]
    shares = (earlier < rows) & (rows - earlier <= NEAR // 2)
    next_frame = np.cumsum(2 - shares) - 1
    frame = np.where(shares, next_frame[earlier * shares], next_frame - 1)

    def by_frame(own: np.ndarray, following: np.ndarray) -> np.ndarray:
        table = np.empty((2 * size - shares.sum(), *own.shape[1:]), own.dtype)
        table[frame], table[next_frame] = own, following
        return table

    layout = _layout(encoder)
    if pool.shape[1] != layout.itemsize:
        raise ValueError
    records = np.frombuffer(pool[by_frame(steps["slot"], steps["next_slot"])], layout)
    tables = {f"record_{name}": records[name] for name in layout.names or ()}
    tables["cell"] = by_frame(steps["cell"], steps["next_cell"])
    if has_masks:  # a step's own mask is the one that came with its observation
        own = np.where((earlier >= 0)[:, None], steps["next_mask"][earlier.clip(0)], True)
        tables["mask"] = by_frame(own, steps["next_mask"])
    by_step = {name: steps[name] for name in ("action", "reward", "terminated")}
    by_step |= {"duration": steps["length"].astype(np.float32), "is_step": np.ones(size, bool)}
    by_step |= {"frame": frame, "next_frame": next_frame}
    tables |= {name: np.roll(x, added) for name, x in by_step.items()} | {"following": rows}
    tables |= {"totals": np.array([added, len(records)])}
    tables |= dict.fromkeys(("latest_step", "latest_frame"), np.zeros(0, np.int64))
    rest: State = {"has_blanks": False, "is_timed": False, "rarity": None, "registered": {}}
    rest["own"] = old["own"]
    return {name: torch.tensor(x.copy()) for name, x in tables.items()} | rest


def _with_unfinished(steps: State, pool: np.ndarray, waiting: State) -> tuple[State, np.ndarray]:
    """The transitions that were still to be lengthened, as far as they had come."""
    envs, places = np.nonzero(np.arange(waiting["cell"].shape[1]) < waiting["size"][:, None])
    slots = len(pool) + np.arange(len(envs))
    masks = waiting["next_mask"][envs]
    more = {name: waiting[name][envs, places] for name in ("cell", "action", "reward")} | {
        "slot": slots,
        "next_slot": slots + len(envs),
        "next_cell": waiting["next_cell"][envs],
        "next_mask": masks | ~masks.any(axis=1, keepdims=True),
        "terminated": np.zeros(len(envs), bool),
        "length": waiting["size"][envs] - places,
    }
    pool = np.concatenate([pool, waiting["record"][envs, places], waiting["next_record"][envs]])
    return {name: np.concatenate([x, more[name]]) for name, x in steps.items()}, pool


def _layout(encoder: Any) -> np.dtype[Any]:
    """Of an observation's bytes."""
    fields = enumerate(encoder.fields)
    return np.dtype([(str(i), f.stored_dtype, f.stored_shape) for i, f in fields], align=True)


def _unflattened(stored: np.ndarray, encoder: Any) -> np.ndarray:
    records, start = np.zeros(len(stored), _layout(encoder)), 0
    rows = stored.reshape(len(stored), math.prod(stored.shape[1:]))
    for name, field in zip(records.dtype.names or (), encoder.fields, strict=True):
        width = 1 if encoder.is_index else spaces.flatdim(field.space)
        values, start = rows[:, start : start + width], start + width
        if hasattr(field, "sizes"):  # categories, which were stored one-hot
            pieces = np.split(values, np.cumsum(field.sizes)[:-1], axis=1)
            values = np.stack([piece.argmax(1) for piece in pieces], 1) + np.ravel(field.low)
        elif encoder.is_index:
            values = values + field.start
        records[name] = values.reshape(records[name].shape)
    return records
