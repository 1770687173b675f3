import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from olq_torch import InputError
from olq_torch.sweeps.config import Config, build_config, read_config
from olq_torch.sweeps.plan import plan

TEXT = """steps = 1e6
seeds = [3, 5]
[env]
name = "inventory"
size = 4
[[agents]]
name = "olq"
grid = { C = [1, 2] }
[[agents]]
name = "uniform"
[grid]
env.demand = [2, 3]
agent.horizon = [4]
"""


def load(tmp_path, content, **overrides):
    path = tmp_path / "config.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return build_config(read_config(path), **overrides)


@pytest.mark.parametrize(
    "saved", [TEXT, TEXT.encode("utf-8-sig"), TEXT.encode("utf-16"), TEXT.replace("\n", "\r\n")]
)
def test_a_grid_however_the_file_was_saved(tmp_path, saved):
    config = load(tmp_path, saved)
    cells = plan(config)
    assert (config.steps, config.seeds, len(cells)) == (10**6, [3, 5], 6)
    assert [cell.label for cell in cells[:3]] == [
        "olq horizon=4 C=1",
        "olq horizon=4 C=2",
        "uniform",
    ]
    assert cells[-1].env == {"name": "inventory", "size": 4, "demand": 3}


def test_overrides(tmp_path):
    config = load(
        tmp_path,
        TEXT,
        agents=["olq", "psrl"],
        settings={"agent.bonus": 1, "env.demand": 9, "seeds": 2},
    )
    cells = plan(config)
    assert [cell.agent for cell in cells[1:]] == [
        {"name": "olq", "bonus": 1, "horizon": 4, "C": 2},
        {"name": "psrl"},
    ]
    assert (cells[0].env["demand"], config.seeds) == (9, [0, 1])


def test_an_mdp_file_is_looked_for_beside_the_config(tmp_path):
    (tmp_path / "mine.csv").touch()
    assert load(tmp_path, 'env = "mine.csv"').env.name == str(tmp_path / "mine.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "stpes", "Did you mean 'steps'"),
        ("1e6", "1.5", "steps = 1.5"),
        ("1e6", "true", "steps cannot be true"),
        ("1e6", "", "line 1"),
        ("[3, 5]", "[3, -1]", "seed must be"),
        ("[3, 5]", "[3, 3]", "repeated"),
        ("steps = 1e6", "format = 2", "Upgrade"),
        ('name = "inventory"', "", "needs a name"),
        ("env.demand", "demand", "env.KEY"),
        ("[1, 2]", str(list(range(30_000))), "120,004 runs"),
        ("[1, 2]", "[1, 1]", "both called"),
    ],
    ids=range(11),
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        plan(load(tmp_path, TEXT.replace(old, new)))


scraps = st.binary(max_size=3) | st.sampled_from(
    [b'"', b"[", b"]", b"\n", b"=", b".", b"inf", b"{}", b"#"]
)


@settings(max_examples=300)
@given(st.integers(0, len(TEXT)), st.integers(0, 12), scraps)
def test_a_damaged_config_gives_a_plan_or_a_message(tmp_path, place, length, scrap):
    with contextlib.suppress(InputError):
        assert plan(load(tmp_path, TEXT[:place].encode() + scrap + TEXT[place + length :].encode()))


values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "olq", "a:b"]),
    lambda x: (
        st.lists(x, max_size=2)
        | st.dictionaries(st.sampled_from(["name", "env", "grid", "env.name"]), x, max_size=2)
    ),
)


@settings(max_examples=300)
@given(st.sampled_from(sorted(Config.model_fields)), values)
def test_any_value_under_any_key_gives_a_plan_or_a_message(key, value):
    with contextlib.suppress(InputError):
        assert plan(build_config({"env": "inventory", key: value}))
