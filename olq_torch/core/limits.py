"""Sizes past which we refuse at once, rather than run out of memory later."""

import math

from olq_torch.core.errors import InputError

CONFIG_BYTES = 2**20
TEXT_MDP_BYTES = 2**28
ARRAY_MDP_BYTES = 2**31  # of an .npz file, once unpacked
MODEL_ENTRIES = 50_000_000  # transitions with positive probability, and state-action pairs
TABLE_BYTES = 2**32  # of one agent's tables, or of its replay
NETWORK_BYTES = 2**33  # of a built-in network, with its gradients, moments and target
RUNS = 100_000  # learners times seeds
STEPS = 10**15  # step counts stay exact in a float64
HORIZON = 4096


def describe_bytes(size: int) -> str:
    if size >= 2**60:  # Python integers outgrow floats: think of the states of an image
        return f"10^{math.log10(size):.0f} bytes"
    power = max(size.bit_length() - 1, 0) // 10
    return f"{size / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"


def check_bytes(what: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        sizes = f"{describe_bytes(size)}, over the limit of {describe_bytes(limit)}"
        raise InputError(f"{what} would take {sizes}. {advice}".strip())


def check_actions(count: int) -> None:
    advice = "Q-learning compares them all, so split an action into several steps."
    check_bytes("One value for each action", 8 * count, TABLE_BYTES, advice)


def check_entries(count: int) -> None:
    if count > MODEL_ENTRIES:
        raise InputError(
            f"The model would have about 10^{math.log10(count):.1f} entries, "
            f"over the limit of {MODEL_ENTRIES:,}."
        )
