"""Noticing that a run draws from a global random generator, which its seed does not set."""

import contextlib
from typing import Any

import torch
from gymnasium.vector import AsyncVectorEnv

from olq_torch.envs import calls, layers

TRIAL_STEPS = 20
UNSEEDED_NOTE = (
    "This run drew from a global random generator, of `np.random`, `random` or `torch`. The run's "
    "seed does not set those, so it can give another result next time. An environment should draw "
    "from its `self.np_random`."
)


def global_marks() -> tuple[Any, ...]:
    """Changes whenever one of those generators is drawn from."""
    python_state, (_, key, *rest) = calls.global_streams()
    return python_state, key.tobytes(), *rest, torch.get_rng_state().numpy().tobytes()


def workers_draw_globally(env: Any) -> bool:
    """Other processes cannot be watched, so an environment like theirs is tried out here."""
    if not isinstance(base := layers.layers(env)[-1], AsyncVectorEnv):
        return False
    with calls.sparing_global_streams(), torch.random.fork_rng(devices=[]):
        sample, before = base.env_fns[0](), global_marks()
        with contextlib.closing(sample), contextlib.suppress(Exception):  # a forbidden action, say
            sample.reset(seed=0)
            sample.action_space.seed(0)
            for _ in range(TRIAL_STEPS):
                if any(sample.step(sample.action_space.sample())[2:4]):
                    sample.reset()
        return global_marks() != before
