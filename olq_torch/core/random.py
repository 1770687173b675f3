"""Random streams for compiled code: SplitMix64, whose whole state is one saved integer."""

import math
from enum import IntEnum

import numpy as np

from olq_torch.core.hints import seldom
from olq_torch.core.jit import Table, hot


class Purpose(IntEnum):
    """The branches of a run's seed. Each gets an independent stream."""

    AGENT = 0
    ENVIRONMENT = 1
    EVALUATION = 2
    NETWORK = 3


def derive_seed(seed: int, *path: int) -> int:
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(map(int, path)))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


@hot
def bits(rng: Table) -> np.uint64:
    """64 random bits. `rng` is an int64 array of length 1."""
    z = np.uint64(rng[0]) + np.uint64(0x9E3779B97F4A7C15)
    rng[0] = np.int64(z)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@hot
def uniform(rng: Table) -> float:
    """Uniform on [0, 1)."""
    return float(np.int64(bits(rng) >> np.uint64(11))) * 2.0**-53


@hot
def below(rng: Table, n: int) -> int:
    """Uniform on 0 … n − 1."""
    return int(uniform(rng) * n)


@hot
def categorical(rng: Table, probabilities: Table) -> int:
    left, index = uniform(rng), 0
    for i in range(len(probabilities) - 1):
        left -= probabilities[i]
        index += left >= 0
    return index


@hot
def argmax(rng: Table, values: Table) -> int:
    """The index of the largest value, with ties broken at random."""
    best, top, ties = 0, values[0], 1
    for i in range(1, len(values)):
        if values[i] > top:
            best, top, ties = i, values[i], 1
        elif seldom(values[i] == top):
            ties += 1
            if below(rng, ties) == 0:
                best = i
    return best


@hot
def normal(rng: Table) -> float:
    while True:  # Marsaglia's polar method
        x, y = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        radius = x * x + y * y
        if 0 < radius < 1:
            return x * math.sqrt(-2 * math.log(radius) / radius)


@hot
def gamma(rng: Table, shape: float) -> float:
    """Gamma(shape, 1), by the method of Marsaglia and Tsang."""
    boost = 1.0
    if shape < 1:
        boost, shape = math.exp(math.log(1 - uniform(rng)) / shape), shape + 1
    d = shape - 1 / 3
    while True:
        x = normal(rng)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        u = 1 - uniform(rng)
        if v > 0 and (u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            return boost * d * v


@hot
def beta(rng: Table, a: float, b: float) -> float:
    x, y = gamma(rng, a), gamma(rng, b)
    if x + y == 0:  # with tiny shapes, the draw is 0 or 1 to within rounding
        return 1.0 if uniform(rng) * (a + b) < a else 0.0
    return x / (x + y)
