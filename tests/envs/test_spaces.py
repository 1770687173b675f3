import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from helpers import TAXI, Bandit, through_disk

import olq_torch as olq
from olq_torch.envs.snapshot import restore, snapshot
from olq_torch.envs.spaces import Indexer


@pytest.mark.parametrize(
    ("space", "size"),
    [
        (Discrete(19, start=2), 19),
        (MultiDiscrete([2, 3], start=[-1, 5]), 6),
        (Tuple([Discrete(32), Discrete(11), Discrete(2)]), 704),
        (Dict(b=MultiBinary(2), a=Box(-1, 1, (2,), np.int64)), 36),
    ],
)
def test_indexing_is_a_bijection(space, size):
    indexer = Indexer(space)
    elements = [indexer.element(i) for i in range(indexer.size)]
    assert all(map(space.contains, elements))
    assert list(map(indexer.index, elements)) == list(range(size))


def test_an_offset_space_and_what_lies_outside_it():
    indexer = Indexer(Discrete(19, start=2))
    assert (indexer.index(2), indexer.index(np.int64(20))) == (0, 18)
    for outside in (1, 21, 2.5, None, "2"):
        with pytest.raises(olq.InputError, match="is not in"):
            indexer.index(outside)


def test_key_order_does_not_matter():
    one, other = (
        Indexer(Dict(a=Discrete(2), b=Discrete(3))),
        Indexer(Dict(b=Discrete(3), a=Discrete(2))),
    )
    assert one.index({"a": 1, "b": 0}) == other.index({"b": 0, "a": 1}) == 3


@pytest.mark.parametrize(
    "name",
    [
        "CartPole-v1",
        "Acrobot-v1",
        "MountainCar-v0",
        "Blackjack-v1",
        "FrozenLake-v1",
        TAXI,
        "lost-sales",
        "random",
    ],
)
def test_a_snapshot_carries_on_exactly(name):
    def play(env):
        steps = [env.step(1)[:4] for _ in range(3)]
        return repr([steps, env.reset()[0]])

    env, fresh = olq.make_env(name), olq.make_env(name)
    env.reset(seed=1)
    env.step(0)
    fresh.reset(seed=2)
    restore(fresh, through_disk(snapshot(env)))
    assert play(fresh) == play(env)


def test_an_opaque_environment_has_no_snapshot():
    assert snapshot(Bandit(opaque=True)) is None
