import contextlib
import io
import json
import zipfile

import numpy as np
import pytest
from helpers import dense
from hypothesis import given, settings
from hypothesis import strategies as st

from olq_torch import InputError
from olq_torch.core import limits
from olq_torch.mdp import load_mdp, solve

FIELDS = {"P": [[[0.25, 0.75], [1, 0]], [[0, 1], [0.5, 0.5]]], "R": [[1, 0], [0.5, 0]], "start": 1}
TABLE = """state,action,next_state,probability,reward
Good,run,Good,0.75,1.5
Good,run,Usé,0.25,1.5
Usé,run,Usé,1,-0.5
Usé,repair,Good,1,-2
"""


def load(tmp_path, content, suffix=".csv", **options):
    path = tmp_path / f"mdp{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_mdp(path, **options)


def archive(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def test_json_npz_and_the_sparse_layout_agree(tmp_path):
    s, a, s2 = np.nonzero(FIELDS["P"])
    chance, reward = np.array(FIELDS["P"])[s, a, s2], np.array(FIELDS["R"])[s, a]
    sparse = archive(state=s, action=a, next_state=s2, probability=chance, reward=reward, start=1)
    text = json.dumps(FIELDS | {"format": 1, "name": "notes are welcome"})
    for content, suffix in [
        (text, ".json"),
        (text.encode("utf-16"), ".JSON"),
        (archive(**FIELDS), ".npz"),
        (sparse, ".npz"),
    ]:
        mdp = load(tmp_path, content, suffix)
        assert (dense(mdp).tolist(), mdp.R.tolist(), mdp.start.tolist()) == (
            FIELDS["P"],
            FIELDS["R"],
            [0, 1],
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "Upgrade"),
        ({"reward_nosie": "bernoulli"}, "reward_noise"),
        ({"R": [[1, 0]]}, "R must have shape"),
        ({"R": [[1, None], [0, 0]]}, "numbers"),
        ({"R": [[2, 0], [0, 0]], "reward_noise": "bernoulli"}, "state 0, action 0"),
    ],
)
def test_bad_fields_are_named(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, json.dumps(FIELDS | change), ".json")


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(tmp_path):
    header, buffer = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|b1", "fortran_order": False, "shape": (10**5, 9, 10**5)}
    )
    with zipfile.ZipFile(buffer, "w") as bomb:
        bomb.writestr("P.npy", header.getvalue())
    with pytest.raises(InputError, match=r"Unpacked.*GiB"):
        load(tmp_path, buffer.getvalue(), ".npz")


def test_pickles_and_long_files_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="pickle"):
        load(tmp_path, archive(P=np.array([{}]), R=0), ".npz")
    monkeypatch.setattr(limits, "TEXT_MDP_BYTES", 100)
    with pytest.raises(InputError, match="limit of 100 bytes"):
        load(tmp_path, TABLE)


@pytest.mark.parametrize(
    "saved",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.encode("utf-16-le"),
        TABLE.replace("-0.5", "(0.5)").replace("repair", "\x1b[32mrepair\x1b[0m\0"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", ";").replace(".", ","),
        "My machine,,,,\n\n" + TABLE.replace("\nUsé", "\n,,,,\nUsé"),
        "sep=;\n" + TABLE.replace(",", ";"),
        TABLE.replace("state,action,next_state", "STATE, Action ,Next State"),
        TABLE.replace("run,Good", "RUN,good").replace("Good,RUN", "Good,run"),
        TABLE.replace("0.75", "75%").replace("0.25", "1/4").replace("-2", "\u22122"),
        "".join(f"{i or 'id'},{line},note\n" for i, line in enumerate(TABLE.splitlines())),
    ],
)
def test_spreadsheet_variants_give_the_same_model(tmp_path, saved):
    mdp = load(tmp_path, saved)
    assert (mdp.state_names, mdp.action_names) == (["Good", "Usé"], ["run", "repair"])
    assert dense(mdp).tolist() == [[[0.75, 0.25], [0, 0]], [[0, 1], [1, 0]]]
    assert mdp.R.tolist() == [[1.5, -np.inf], [-0.5, -2]]


def test_a_missing_action_does_not_change_the_gain(tmp_path):
    costs = "state,action,next_state,probability,reward\na,go,b,1,-3\nb,back,a,1,-5\n"
    assert solve(load(tmp_path, costs)).gain == pytest.approx(-4)  # a free self-loop would give 0


def test_thousands_separators_are_read_only_when_the_table_settles_them(tmp_path):
    assert load(tmp_path, TABLE.replace("-2", '"-1,250"')).R[1, 1] == -1250
    with pytest.raises(InputError, match="Line 2: 1,250"):
        load(tmp_path, "state;action;next_state;probability;reward\na;x;a;1;1,250\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reward", "payoff", "Missing: reward"),
        ("repair,Good", "repair,Godo", "Line 5: the next state 'Godo'"),
        ("0.25", "0.15", "state Good, action run sum to 0.9"),
        ("-0.5", "n/a", "Line 4: 'n/a'"),
        ("-0.5", "", "Line 4 has no reward"),
        ("-0.5", "-0,5", "Line 4 has more cells"),
    ],
)
def test_table_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, TABLE.replace(old, new))


SAMPLES = {".csv": TABLE.encode(), ".json": json.dumps(FIELDS).encode(), ".npz": archive(**FIELDS)}
scraps = st.binary(max_size=3) | st.sampled_from(
    [b'"', b",", b"\n", b"1e999", b"NaN", b"[]", b"-", b"/0", b"null"]
)


@settings(max_examples=600)
@given(
    st.sampled_from(list(SAMPLES)),
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 4), scraps), min_size=1, max_size=3),
)
def test_a_damaged_file_gives_a_model_or_a_message(tmp_path, suffix, edits):
    data = bytearray(SAMPLES[suffix])
    for place, length, scrap in edits:
        place %= len(data)
        data[place : place + (len(scrap) if suffix == ".npz" else length)] = scrap
    with contextlib.suppress(InputError):
        mdp = load(tmp_path, bytes(data), suffix)
        assert dense(mdp).sum(2) == pytest.approx(mdp.available.astype(float))
        assert (np.isfinite(mdp.R) == mdp.available).all()


json_values = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=2), lambda x: st.lists(x, max_size=2)
)


@settings(max_examples=200)
@given(
    st.sampled_from(["P", "R", "start", "format", "reward_noise", "state_names", "next_state"]),
    json_values,
)
def test_any_value_in_a_field_gives_a_model_or_a_message(tmp_path, key, value):
    with contextlib.suppress(InputError):
        assert load(
            tmp_path, json.dumps(FIELDS | {key: value}), ".json"
        ).start.sum() == pytest.approx(1)
