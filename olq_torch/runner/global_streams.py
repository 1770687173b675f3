"""The global random generators, from which some simulators and rules draw.

A run only notices that, since its seed does not set them. An evaluation seeds and restores them.
"""

import contextlib
import random
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv

from olq_torch.envs import calls, layers

TRIAL_STEPS = 20
UNSEEDED_NOTE = (
    "This run drew from a global random generator, of `np.random`, `random` or `torch`. The run's "
    "seed does not set those, so it can give another result next time. An environment should draw "
    "from its `self.np_random`."
)
_SEEDING = threading.RLock()  # or two threads would put back each other's streams


@contextlib.contextmanager
def own_global_streams(seed: int) -> Iterator[None]:
    with _SEEDING, calls.sparing_global_streams(), torch.random.fork_rng(devices=[]):
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        yield


def global_marks() -> tuple[Any, ...]:
    """Changes whenever one of those generators is drawn from."""
    python_state, (_, key, *rest) = calls.global_streams()
    return python_state, key.tobytes(), *rest, torch.get_rng_state().numpy().tobytes()


def workers_draw_globally(env: Any) -> bool:
    """Other processes cannot be watched, so an environment like theirs is tried out here."""
    if not isinstance(base := layers.layers(env)[-1], AsyncVectorEnv):
        return False
    with own_global_streams(0):
        sample, before = base.env_fns[0](), global_marks()
        with contextlib.closing(sample), contextlib.suppress(Exception):  # a forbidden action, say
            sample.reset(seed=0)
            sample.action_space.seed(0)
            for _ in range(TRIAL_STEPS):
                if any(sample.step(sample.action_space.sample())[2:4]):
                    sample.reset()
        return global_marks() != before
