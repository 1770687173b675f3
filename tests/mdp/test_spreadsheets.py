"""A file means what its author sees, and every part of it is used or named in a note."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from olq_torch import InputError
from olq_torch.mdp import load_mdp, solve
from olq_torch.mdp.policy_file import write_policy
from olq_torch.mdp.solving.episodic import episode_values
from olq_torch.migrations.mdp_files import load_mdp_of_format_1

HEADER = "state,action,next_state,probability,reward"
WALK = {"state": [0, 1], "action": [0, 0], "next_state": [1, 2], "probability": [1, 1]}
WALK |= {"reward": [-1, -2]}
DENSE_WALK = {"P": [[[0, 1, 0]], [[0, 0, 1]], [[0, 0, 0]]], "R": [[-1], [-2], [0]]}


@pytest.fixture
def table(tmp_path):
    def load(*lines, header=HEADER, saved_in="utf-8", read=load_mdp, **options):
        (tmp_path / "m.csv").write_text("\n".join([header, *lines]), encoding=saved_in)
        return read(tmp_path / "m.csv", **options)

    return load


@pytest.fixture
def fields(tmp_path):
    def load(content, read=load_mdp, **options):
        (tmp_path / "m.json").write_text(json.dumps(content))
        return read(tmp_path / "m.json", **options)

    return load


def is_the_walk(mdp):
    return (episode_values(mdp)[0].max(), solve(mdp).gain, mdp.reward_range) == (
        pytest.approx(-3),
        pytest.approx(-1.5),
        (-2, -1),
    )


@pytest.mark.parametrize(
    ("heading", "no", "yes"),
    [
        ("terminal", "0", "1"),
        ("Terminated", "FALSE", "TRUE"),
        ("Done?", "", "x"),
        ("is_terminal", "0.0", "1.0"),
        ("Ends episode (y/n)", "n", "y"),
        ("end", "FALSCH", "WAHR"),
    ],
)
def test_a_terminal_column_and_a_goal_with_no_rows(table, heading, no, yes):
    mdp = table(f"a,go,b,1,-1,{no}", f"b,go,c,1,-2,{yes}", header=f"{HEADER},{heading}")
    assert is_the_walk(mdp)
    assert (mdp.state_names, mdp.notes) == (["a", "b", "c"], ())


def test_other_ways_to_show_a_goal(table, tmp_path):
    assert is_the_walk(table("a,go,b,1,-1", "b,go,c,1,-2", "c,,,,,1", header=f"{HEADER},terminal"))
    numbered = table("1,go,2,1,-1,0", "2,go,0,1,-2,1", header=f"{HEADER},terminal")
    assert (numbered.start.tolist(), solve(numbered).gain) == ([0, 1, 0], pytest.approx(-1.5))
    for name in ("Goal", "sold"):
        mdp = table("a,go,b,1,-1", f"b,go,{name},1,-2")
        assert is_the_walk(mdp)
        assert f"end an episode: '{name}'" in mdp.notes[0]
    write_policy(tmp_path / "policy.csv", mdp, np.ones((3, 1)))
    assert "sold" not in (tmp_path / "policy.csv").read_text()


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("c,1,-2,0", "'c' has no rows"),
        ("goal,1,-2,no", "'goal' has no rows"),
        ("a,1,2,?", "1 or 0"),
    ],
)
def test_an_unclear_end_is_refused(table, last, message):
    with pytest.raises(InputError, match=f"Line 3.*{message}"):
        table("a,go,b,1,-1,0", f"b,go,{last}", header=f"{HEADER},terminal")


@pytest.mark.parametrize(
    "content",
    [
        WALK | {"terminated": [False, True]},
        WALK | {"Done": ["no", "yes"]},
        WALK | {"terminal_states": [2]},
        DENSE_WALK | {"terminal": [False, False, True]},
        DENSE_WALK | {"terminal": [2]},
        DENSE_WALK | {"goal": "c", "state_names": ["a", "b", "c"]},
        DENSE_WALK | {"terminated": [[0], [1], [0]], "R": [[-1], [-2], [-np.inf]]},
    ],
)
def test_endings_in_json_and_npz(fields, tmp_path, content):
    np.savez(tmp_path / "m.npz", **content)
    for mdp in (fields(content), load_mdp(tmp_path / "m.npz")):
        assert is_the_walk(mdp)
        assert mdp.notes == ()


def test_unclear_endings_in_json_are_refused(fields):
    with pytest.raises(InputError, match="State 2 has no action"):
        fields(WALK)
    with pytest.raises(InputError, match="terminal must list states"):
        fields(WALK | {"terminal": [0, 0.5]})
    with pytest.raises(InputError, match="disagree"):
        fields(WALK | {"terminal": [0, 1], "done": [1, 1]})


def test_unused_parts_are_named(table, fields):
    lines = ["# spring", "a,go,a,1,2,,0.9,May", "Total,,,1,2"]
    notes = table(*lines, header=f"Plan\n{HEADER},,discount,end").notes
    assert notes == (
        "m.csv: Columns that were not used: 'discount', 'end'.",
        "m.csv: Lines not used, as titles, comments or totals: 1, 3, 5.",
    )
    notes = fields(WALK | {"done": [0, 1], "gamma": 0.9, "P": [], "goal": "to win"}).notes
    assert notes == ("m.json: Keys that were not used: 'gamma', 'P', 'goal'.",)


def test_a_row_can_be_commented_out_unless_names_begin_with_a_hash(table):
    assert table("#a,go,a,1,9", "a,go,a,1,2").R.tolist() == [[2]]
    assert table("#1,go,#2,1,9", "#2,go,#2,1,2").R.tolist() == [[9], [2]]


def test_merged_cells_repeat_the_row_above(table):
    mdp = table("a,go,a,0.5,1", ",,b,0.5,3", ",stay,a,1,0", "b,go,a,1,5")
    assert mdp.R.tolist() == [[2, 0], [5, -np.inf]]
    assert "3, 4" in mdp.notes[0]


def test_spellings_stay_apart_where_the_table_is_valid_as_written(table):
    mdp = table("b,go,B,1,1", "B,stay,b,1,5")
    assert solve(mdp).gain == pytest.approx(3)
    assert "'b' and 'B'" in mdp.notes[0]
    assert table("a,up,a,1,1", "a,UP,a,1,5").R.tolist() == [[1, 5]]


@pytest.mark.parametrize(
    ("lines", "change"),
    [
        (["Worn out,go,worn_out,1,2"], "'worn_out' as 'Worn out'"),
        (["1,go,1.0,1,2"], "'1.0' as '1'"),
        (["a,go,a,0.5,1", "A,go,a,0.5,3"], "'A' as 'a'"),
        (["a,go,a,0.5,1", "a,Go,a,0.5,3"], "'Go' as 'go'"),
    ],
)
def test_spellings_merge_where_nothing_else_is_valid(table, lines, change):
    mdp = table(*lines)
    assert mdp.R.tolist() == [[2]]
    assert change in mdp.notes[0]


def test_a_spelling_that_fits_two_states_is_refused(table):
    with pytest.raises(InputError, match="'AB' 'ab' or 'Ab'"):
        table("ab,go,Ab,1,1", "Ab,go,AB,1,1")


@pytest.mark.parametrize(
    ("code_page", "names"),
    [
        ("cp1252", ["Usé", "Usè"]),
        ("cp1251", ["Ѓа", "Ќа"]),
        ("cp866", ["стол", "стола"]),
        ("shift_jis", ["良好", "故障"]),
    ],
)
def test_a_legacy_code_page_changes_no_number(table, code_page, names):
    lines = [f"{names[0]},go,{names[1]},1,1", f"{names[1]},go,{names[0]},1,5"]
    guessed = table(*lines, saved_in=code_page)
    assert guessed.R.tolist() == [[1], [5]]
    assert "cp1252" in guessed.notes[0]
    told = table(*lines, saved_in=code_page, encoding=code_page)
    assert (told.state_names, told.notes) == (names, ())


def reward_shown_as(table, cell, delimiter=","):
    row = delimiter.join(["a", "go", "a", "1", f'"{cell}"'])
    return table(row, header=HEADER.replace(",", delimiter)).R.item()


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("$1,250", 1250), ("($1,250.50)", -1250.5), ("-$5", -5), ("$ (5.00)", -5), ("5-", -5)],
        *[("1.250,50 €", 1250.5), ("1\u202f250,5", 1250.5), ("CHF 1'250.50", 1250.5), ("5,-", 5)],
        *[("1,250,000", 1.25e6), ("1.250.000", 1.25e6), ("₹12,50,000", 1.25e6), (" $ - ", 0)],
        *[("1 1/2", 1.5), ("-2 3/4", -2.75), ("1½", 1.5), ("(12.5%)", -0.125), ("1,5E+03", 1500)],
        *[("\u20132", -2), ("'-2", -2), ("１２", 12), (".5", 0.5), ("1.250", 1.25)],
    ],
)
def test_display_formats(table, cell, value):
    assert reward_shown_as(table, cell) == value


@pytest.mark.parametrize(
    "cell",
    [
        *["1,250", "(1,250)", "1.250 €", "1,250%", "10²", "1 2", "12,34,5", "(-5)", "5$5", "1.2K"],
        *["1-Apr", "01/04", "1/4/2024", "01.04", "01.04.2024", "12:30", "####", "#DIV/0!", "1/0"],
    ],
)
def test_unclear_numbers_are_refused(table, cell):
    with pytest.raises(InputError, match="Line 2"):
        reward_shown_as(table, cell)


def test_two_currencies_are_refused(table):
    with pytest.raises(InputError, match=r"Line 2 is in \$, and line 3 in ¢"):
        table("a,go,a,1,$1", "a,stay,a,1,50¢")


@given(
    st.integers(-(10**10), 10**10),
    st.sampled_from([".", ".,", ",.", ", ", ".'"]),
    st.sampled_from(["-{}", "({})", "{}-", "-${}", "({} €)", "EUR \u2212{}"]),
    st.sampled_from([0, 1, 2, 3]),
    st.sampled_from(",;\t"),
)
def test_a_formatted_number_is_read_right(table, units, marks, form, places, delimiter):
    value = units / 10**places
    digits = f"{abs(value):,.{places}f}".translate({ord("."): marks[0], ord(","): marks[1:]})
    cell = form.format(digits) if value < 0 else digits
    lines = [delimiter.join(["a", "go", "a", f'"0{marks[0]}5"', f'"{cell}"'])] * 2
    assert table(*lines, header=HEADER.replace(",", delimiter)).R.item() == value


def test_a_stored_run_can_get_the_model_that_the_first_release_read(table, fields):
    lines = ["b,go,B,1,1 1/2,0", "B,stay,b,1,5,1"]
    mdp = table(*lines, header=f"{HEADER},terminal", read=load_mdp_of_format_1)
    assert (mdp.R.tolist(), mdp.has_episodes) == ([[5.5, 5]], False)
    loop = WALK | {"next_state": [1, 0]}
    assert not fields(loop | {"terminated": [0, 1]}, read=load_mdp_of_format_1).has_episodes
    assert fields(loop | {"terminal": [0, 1]}, read=load_mdp_of_format_1).has_episodes
