"""The named settings of the deep agents. All are practical: none carries a proof.

An option is what the user gave, or else what its preset says, or else its own default.
"""

import math
from typing import Any

from olq_torch.deep.counts.counters import MOST_CELLS, count_states
from olq_torch.deep.encoding import Encoder
from olq_torch.deep.encoding.torsos import bound_of_codes
from olq_torch.deep.storage import format_2
from olq_torch.envs.spaces import Space

# Queues, stocks and readings, however they are declared.
NUMBERS = {
    "standardise": True,
    "activation": "smooth",
    "counter": "fitted",
    "replay_size": 5 * 10**6,
    "decay_steps": "auto",
}
NUMBERS_PER_EPISODE: dict[str, Any] = {"cap_values": True}
# Only a run is sure to feed the agent its own play, which targets of several steps presume.
EPISODES_IN_A_RUN = {"multi_step": 3, "train_every": 2, "learning_rate": 2e-3}
# A continuing task is about averaging noise away. `schedule` adds what follows the run's length.
NUMBERS_PER_STEP = {
    "network": "shared-advantage",
    "head_step": 1.0,
    "max_grad_norm": 20.0,  # errors are in σ, so it is usually 1 to 3
    "learning_starts": 1000,  # or sooner: see runaway.py
    "ramp_updates": 256,
    "bonus": 0.0,
    "novelty": 0.0,
    "acting_bonus": 0.5,
    "temperature": 0.05,
    "reach": 6.0,
    "foresight": 0.001,
    "span": 1e9,  # a queue's values have no bound
}
# States that are only told apart. They come again exactly, so an untried action means something.
NAMES = {"ceiling": 1.0, "rare_share": 0.5, "replay_size": 10**6}
PIXELS = {
    "standardise": True,
    "train_every": 16,
    "decay_steps": "auto",
    "bonus": 0.0,
    "ceiling": 1.0,
    "fade": 3.0,
    "consistent": True,
    "rare_share": 0.5,
}
PRESETS: dict[str, dict[str, Any]] = {
    "numbers": NUMBERS,
    "names": NAMES,
    "images": PIXELS | {"widen_gaps": 0.5, "first_epoch": 1000, "target_every": 1000},
    "boards": PIXELS | {"discount": 0.95},  # small images whose numbers name things
    "none": {},
}

USUAL_RUN = 50_000  # steps. It is assumed where a run's length is not known.
DECAYING_RUN = 10_000  # steps from which `decay_steps = "auto"` decays
LARGEST_TABLE = 64  # numbers in a matrix. A larger one is a map, on which a few cells are marked.
REPLAY_BYTES = 2**30
HEADS = {"network", "head_step", "max_grad_norm"}  # what goes with shared heads
FOR_PLAIN_HEADS = {"update": ("backward", "joint"), "reset": ("warm", "refit", "hard")}


def schedule(steps: int | None) -> dict[str, Any]:
    """A longer run gets more and larger updates, and more epochs."""
    length = (steps or USUAL_RUN) / USUAL_RUN
    interval = round(12 + 8 * length**0.75)
    epoch = interval * math.ceil(32 * min((10 / length) ** 0.45, 1))
    return {
        # Over a horizon of thousands of steps, the optimiser's own noise would feed on itself.
        "learning_rate": max(2e-3 * min(60 / length, 1), 7e-4),
        "train_every": interval,
        "batch_size": min(round(256 * length**0.2), 2048),
        "first_epoch": epoch,
        "target_every": epoch,
    }


def suitable(encoder: Encoder) -> str:
    """What `preset = "auto"` stands for."""
    if images := [field for field in encoder.fields if field.is_image]:
        return "boards" if any(map(bound_of_codes, images)) else "images"
    is_map = any(len(f.shape) > 1 and math.prod(f.shape) > LARGEST_TABLE for f in encoder.fields)
    return "names" if encoder.is_index or is_map else "numbers"


def for_spaces(options: Any, given: set[str], space: Space, actions: int) -> Any:
    """`options` with their preset. Those that a run may still set are listed in `fit_to_run`."""
    encoder = Encoder(space, options.channels, check_bounds=False)
    name = suitable(encoder) if options.preset == "auto" else options.preset
    chosen = PRESETS[name] | {"preset": name}
    if "replay_size" in chosen:
        fitting = REPLAY_BYTES // (encoder.record.itemsize + actions + 64)
        chosen["replay_size"] = min(chosen["replay_size"], max(fitting, options.replay_size))
    if name == "names" and count_states(encoder) > MOST_CELLS:
        chosen["fade"] = PIXELS["fade"]
    is_open = type(options).model_fields.keys() - given
    if _needs_plain_heads(options, given):
        is_open -= HEADS
    if name == "numbers":
        by_run = {*NUMBERS_PER_EPISODE, *EPISODES_IN_A_RUN, *NUMBERS_PER_STEP, *schedule(1)}
        chosen["fit_to_run"] = sorted(by_run & is_open)
    options = _with(options, chosen, is_open | {"preset"})
    return for_run(options, None) if "fit_to_run" in is_open else options


def for_run(options: Any, steps: int | None) -> Any:
    """`options`, with those that `fit_to_run` names set for their objective and this length."""
    fields = type(options).model_fields
    is_open = fields.keys() & set(options.fit_to_run)
    if options.preset != "numbers":
        return _with(options, format_2.for_length(options.objective, steps or 0), is_open)
    if options.objective == "per-step":
        chosen = NUMBERS_PER_STEP | schedule(steps)
    else:
        chosen = NUMBERS_PER_EPISODE | (EPISODES_IN_A_RUN if steps else {})
    return _with(options, {name: fields[name].default for name in is_open} | chosen, is_open)


def with_same_heads(options: Any) -> Any:
    """`options`, closed to a run's choice of heads."""
    return options.model_copy(update={"fit_to_run": sorted({*options.fit_to_run} - HEADS)})


def _needs_plain_heads(options: Any, given: set[str]) -> bool:
    """Whether the agent, or a part that the user gave, works on plain heads' weights."""
    if not hasattr(options, "network"):
        return True
    is_own = (getattr(options, k) not in names for k, names in FOR_PLAIN_HEADS.items())
    return any(is_own) or bool(given & {"network", "smooth_actions"})


def _with(options: Any, values: dict[str, Any], is_open: set[str]) -> Any:
    return options.model_copy(update={name: x for name, x in values.items() if name in is_open})
