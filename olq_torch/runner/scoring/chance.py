"""Giving every policy the same global random numbers, and leaving the caller's alone."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from olq_torch.envs import calls

_SEEDING = threading.RLock()  # or two threads would put back each other's streams


@contextmanager
def own_global_streams(seed: int) -> Iterator[None]:
    """Some simulators and rules draw from global generators. Seed those, and put them back."""
    with _SEEDING, calls.sparing_global_streams(), torch.random.fork_rng(devices=[]):
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        yield
