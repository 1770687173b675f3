"""Giving every policy the same random numbers, and leaving everyone else's streams alone.

One seed is not enough. A simulator that draws only when, say, someone is being served, falls out
of step at the first action that differs. So its generators start afresh at every step.
"""

import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from olq_torch.envs import calls, layers
from olq_torch.envs.offers import own_mask_method

# Any two large odd numbers would do: PCG's own increment, and the gap between two generators.
_INCREMENT, _SPACING = 0x5851F42D4C957F2D14057B7EF767814F, 0x9E3779B97F4A7C15F39CC0605CEDC835
_SEEDING = threading.RLock()  # or two threads would put back each other's streams


class Metronome:
    """At each tick, sets the generators of some environments to a state that the seed fixes."""

    def __init__(self, envs: Sequence[Any], seed: int) -> None:
        self._states = random.Random(seed)
        self.follow(envs)

    def follow(self, envs: Sequence[Any]) -> None:
        """Call after a reset, which may make new generators."""
        found = {
            id(x): x.bit_generator
            for env in envs
            for layer in layers.layers(env)
            for x in getattr(layer, "__dict__", {}).values()
            if isinstance(x, np.random.Generator) and type(x.bit_generator) is np.random.PCG64
        }
        self._generators = list(found.values())

    def tick(self) -> None:
        state = self._states.getrandbits(128)
        for generator in self._generators:
            state = (state + _SPACING) % 2**128
            generator.state = {
                "bit_generator": "PCG64",
                "state": {"state": state, "inc": _INCREMENT},
                "has_uint32": 0,
                "uinteger": 0,
            }


class InStep:
    """A single environment whose random numbers depend on the seed and the step alone.

    With `by_episode`, steps count from the episode's start, and each episode has its own seed.
    """

    def __init__(self, env: Any, by_episode: bool) -> None:
        self._env, self._by_episode = env, by_episode
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.action_masks = own_mask_method(env)

    def reset(self, seed: int | None = None) -> Any:
        if seed is not None:
            self._episode_seeds = random.Random(f"episodes {seed}")
        elif self._by_episode:
            seed = self._episode_seeds.getrandbits(32)
        if seed is not None:
            self._metronome = Metronome([self._env], seed)
            self._metronome.tick()  # for a generator of its own, which no seed reaches
        start = calls.reset(self._env, seed)
        self._metronome.follow([self._env])
        return start

    def step(self, action: Any) -> Any:
        self._metronome.tick()
        return self._env.step(action)


@contextmanager
def own_global_streams(seed: int) -> Iterator[None]:
    """Some simulators and rules draw from global generators. Seed those, and put them back."""
    with _SEEDING, calls.sparing_global_streams(), torch.random.fork_rng(devices=[]):
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        yield
