"""What cannot fit in memory is refused at once, with its size and the limit."""

import pytest
from gymnasium.spaces import Discrete, MultiDiscrete

import olq_torch as olq

SIZE_AND_LIMIT = r"would take [\d.^]+ (bytes|[GTP]iB), over the limit of \d+ GiB"


@pytest.mark.parametrize("name", ["olq", "psrl", "wei-oql", "uniform"])
@pytest.mark.parametrize("entries", [10, 40])
def test_too_many_actions(name, entries):
    with pytest.raises(olq.InputError, match=SIZE_AND_LIMIT):
        olq.make_agent(name, Discrete(3), MultiDiscrete([10] * entries))
