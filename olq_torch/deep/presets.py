"""The named settings of the deep agents. All are practical: none carries a proof.

An option is what the user gave, or else what its preset says, or else its own default.
"""

import math
from typing import Any

from olq_torch.deep.checkpoint import NOT_CARRIED
from olq_torch.deep.counters import MOST_CELLS, count_states
from olq_torch.deep.encoder import Encoder
from olq_torch.deep.replay import STEP_BYTES
from olq_torch.deep.schedule import USUAL_RUN
from olq_torch.deep.torsos import bound_of_codes
from olq_torch.envs.spaces import MOST_JOINT, Indexer, Space, is_finite

# Queues, stocks and readings, however they are declared.
NUMBERS = {
    "standardise": True,
    "activation": "smooth",
    "counter": "fitted",
    "replay_size": 5 * 10**6,  # with less, the agent can forget not to pile up stock
    "decay_steps": "auto",
}
NUMBERS_PER_EPISODE: dict[str, Any] = {"cap_values": True}
# Only a run is sure to feed the agent its own play, which targets of several steps presume.
EPISODES_IN_A_RUN = {"multi_step": 3, "train_every": 2, "learning_rate": 2e-3}
# Dueling heads, and the exploration that goes with their σ.
DUELING = {
    "network": "shared-advantage",
    "head_step": 1.0,
    "max_grad_norm": 20.0,  # errors are in σ, so it is usually 1 to 3
    "bonus": 0.0,
    "novelty": 0.0,
    "acting_bonus": 0.5,
    "temperature": 0.05,
}
# A continuing task is about averaging noise away. `for_length` adds what follows the run's length.
NUMBERS_PER_STEP = DUELING | {
    "learning_starts": 1000,  # with fewer random steps, tasks with rare events can go badly wrong
    "discount_horizon": 1000.0,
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

LARGEST_TABLE = 64  # numbers in a matrix. A larger one is a map, on which a few cells are marked.
REPLAY_BYTES = 2**30


def for_length(steps: int | None, num_envs: int = 1) -> dict[str, Any]:
    """A longer run gets more and larger updates, and more epochs."""
    length = (steps or USUAL_RUN) / USUAL_RUN
    interval = round(12 + 8 * length**0.75)
    # Values travel a few steps in an epoch, so a short run needs short ones to reach its horizon.
    epoch = interval * math.ceil(32 * min(10 / length, length / 10) ** 0.45)
    return {
        # Over a horizon of thousands of steps, the optimiser's own noise would feed on itself.
        "learning_rate": max(4e-3 * min(30 / length, 1), 7e-4),
        # With few copies the time goes into acting, so more updates cost little.
        "train_every": min(interval, 12 * num_envs),
        "batch_size": min(round(256 * length**0.2), 2048),
        "first_epoch": epoch,
        "target_every": epoch,
    }


def width_for(inputs: int, entries: int) -> int:
    """The torso must tell apart what each entry of an action needs to know."""
    return 32 * min(math.ceil(max(2, 0.75 * entries, inputs / 8)), 8)


def suitable(encoder: Encoder) -> str:
    """What `preset = "auto"` stands for."""
    if images := [field for field in encoder.fields if field.is_image]:
        return "boards" if any(map(bound_of_codes, images)) else "images"
    is_map = any(len(f.shape) > 1 and math.prod(f.shape) > LARGEST_TABLE for f in encoder.fields)
    return "names" if encoder.is_index or is_map else "numbers"


def resolve(
    options: Any, given: set[str], space: Space, actions: Indexer, steps: int | None, num_envs: int
) -> Any:
    """`options`, with all that were not `given` set for these spaces, objective and run."""
    encoder, fields = Encoder(space, options.channels, False), type(options).model_fields
    by_entry = options.by_entry
    if by_entry is None:
        is_dueling = "network" not in given or options.network == DUELING["network"]
        is_large = len(actions.sizes) > 1 and actions.size > MOST_JOINT
        is_real = len(actions.sizes) == 1 and not is_finite(actions.space)
        by_entry = is_dueling and (is_large or is_real)
    columns = sum(actions.sizes) if by_entry else actions.size
    name = suitable(encoder) if options.preset == "auto" else options.preset
    chosen = {key: field.get_default() for key, field in fields.items()} | PRESETS[name]
    fitting = REPLAY_BYTES // (encoder.record_bytes + STEP_BYTES + columns)
    chosen["replay_size"] = min(chosen["replay_size"], max(fitting, fields["replay_size"].default))
    if name == "names" and count_states(encoder) > MOST_CELLS:
        chosen["fade"] = PIXELS["fade"]
    if name == "numbers":
        inputs = sum(math.prod(field.stored_shape) for field in encoder.fields)
        chosen["hidden"] = [width_for(inputs, len(actions.sizes))] * 2
        if options.objective == "per-step":
            chosen |= NUMBERS_PER_STEP | for_length(steps, num_envs)
        else:
            chosen |= NUMBERS_PER_EPISODE | (EPISODES_IN_A_RUN if steps else {})
    if by_entry:
        chosen |= DUELING
    elif "network" not in fields:  # the clipping goes with errors that are measured in σ
        chosen["max_grad_norm"] = None
    if steps:
        chosen["learning_starts"] = min(chosen["learning_starts"], max(steps // 2, 1))
    is_open = fields.keys() - given - NOT_CARRIED
    settled = {"preset": name, "by_entry": by_entry}
    return options.model_copy(update={key: chosen[key] for key in is_open} | settled)
