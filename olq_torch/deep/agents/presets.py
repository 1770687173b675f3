"""Defaults that follow the observation space, the objective and the run's length.

An option that the user gives is never replaced. docs/deep-agents.md has these as a table.
"""

from typing import Any

from olq_torch.deep.counts.counters import MOST_CELLS, count_states
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.encoding.torsos import bound_of_codes
from olq_torch.envs.spaces import Space

DECAYING_RUN = 10_000  # steps from which `decay_steps = "auto"` decays
LONG_RUN = 100_000
SMALL_RECORD = 64  # bytes
FADE = 3.0


def for_spaces(options: Any, given: set[str], space: Space) -> Any:
    """`options`, with what suits these observations in place of all that was not given."""
    if not options.follows_presets:
        return options
    suited = _for_encoder(Encoder(space, options.channels))
    is_open = set(type(options).model_fields) - given
    suited["fit_to_run"] = [name for name in suited.get("fit_to_run", []) if name in is_open]
    return options.model_copy(update={name: x for name, x in suited.items() if name in is_open})


def for_run(options: Any, steps: int) -> Any:
    """`options`, with those that `fit_to_run` names set for a run of this length."""
    suited = _for_length(options.objective == "per-episode", steps)
    is_open = set(type(options).model_fields) & set(options.fit_to_run)
    return options.model_copy(update={name: x for name, x in suited.items() if name in is_open})


def _for_encoder(encoder: Encoder) -> dict[str, Any]:
    """What replaces the options' own defaults for these observations."""
    fields, states = encoder.fields, count_states(encoder)
    if any(field.is_image for field in fields):
        return _for_images(encoder)
    if any(not field.is_whole and len(field.shape) == 1 for field in fields):
        return {"decay_steps": "auto", "cap_values": True}
    # From here on states come again exactly, so an untried action means something.
    chosen: dict[str, Any] = {"ceiling": 1.0, "fade": FADE if states > MOST_CELLS else None}
    if encoder.record.itemsize <= SMALL_RECORD:
        chosen["replay_size"] = 10**6
    if not encoder.is_index and all(len(field.shape) == 1 for field in fields):
        return chosen | {"fit_to_run": list(_for_length(per_episode=False, steps=LONG_RUN))}
    return chosen | {"rare_share": 0.5}


def _for_length(per_episode: bool, steps: int) -> dict[str, Any]:
    """What `fit_to_run` may set. A long continuing run is about averaging noise away."""
    if per_episode or steps < LONG_RUN:
        return {}
    interval = min(steps // 7500, 64)
    return {
        "batch_size": max(16 * interval, 256),
        "train_every": interval,
        "learning_starts": 1000,
        "learning_rate": 3e-3,
        "first_epoch": 32 * interval,
        "target_every": 32 * interval,
        "decay_steps": "auto",
        "bonus": 0.0,
        "novelty": 0.0,
        "acting_bonus": 0.9,
        "widen_gaps": 0.7,
        "smooth_actions": 3.0,
    }


def _for_images(encoder: Encoder) -> dict[str, Any]:
    chosen = {
        "train_every": 16,
        "decay_steps": "auto",
        "bonus": 0.0,
        "ceiling": 1.0,
        "fade": FADE,
        "consistent": True,
        "rare_share": 0.5,
    }
    if any(field.is_image and bound_of_codes(field) for field in encoder.fields):
        return chosen | {"discount": 0.95}
    return chosen | {"widen_gaps": 0.5, "first_epoch": 1000, "target_every": 1000}
