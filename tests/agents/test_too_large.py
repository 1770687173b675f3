"""What cannot fit in memory is refused at once, with its size and the limit."""

import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete

import olq_torch as olq

DEEP = ["olq-deep", "dqn", "boot-dqn"]
SIZE_AND_LIMIT = r"would take [\d.^]+ (bytes|[GTP]iB), over the limit of \d+ GiB"


@pytest.mark.parametrize("name", ["olq", "psrl", "wei-oql", "uniform", *DEEP])
@pytest.mark.parametrize("entries", [10, 40])
def test_too_many_actions(name, entries):
    joint = {"by_entry": False} if name in DEEP else {}
    with pytest.raises(olq.InputError, match=SIZE_AND_LIMIT):
        olq.make_agent(name, Discrete(3), MultiDiscrete([10] * entries), **joint)


@pytest.mark.parametrize("name", DEEP)
@pytest.mark.parametrize(
    ("observations", "actions", "options"),
    [
        (Box(0, 1, (4,)), Discrete(2), {"hidden": [16_384] * 6}),
        (Box(0, 1, (4,)), MultiDiscrete([10] * 8), {"by_entry": False}),
        (Discrete(10**10), Discrete(2), {}),
        (MultiDiscrete([10**10, 2]), Discrete(2), {}),
    ],
)
def test_too_large_a_network(name, observations, actions, options):
    with pytest.raises(olq.InputError, match=SIZE_AND_LIMIT):
        olq.make_agent(name, observations, actions, **options)
