import json

import numpy as np
import pytest
from helpers import dense

from olq_torch import InputError
from olq_torch.mdp import FiniteMDP, load_mdp, policy_gain, solve, worst_hitting_time
from olq_torch.mdp.simulator import sample_step, simulator_for

COLUMNS = {
    "state": [0, 1, 1],
    "action": [1, 0, 1],
    "next_state": [1, 0, 1],
    "probability": [1, 1, 1],
    "reward": [-3, -5, -6],
}
P = [[[0, 0], [0, 1]], [[1, 0], [0, 1]]]
R = [[-np.inf, -3], [-5, -6]]


def every_way_to_say_it(folder):
    rows = [COLUMNS, *zip(*COLUMNS.values(), strict=True)]
    (folder / "m.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    (folder / "sparse.json").write_text(json.dumps(COLUMNS))
    (folder / "dense.json").write_text(json.dumps({"P": P, "R": R}))
    np.savez(folder / "m.npz", **COLUMNS)
    yield from map(load_mdp, folder.iterdir())
    yield FiniteMDP.from_outcomes(2, 2, *COLUMNS.values())
    yield FiniteMDP.from_arrays(P, R)
    yield FiniteMDP.from_arrays(P, np.repeat(np.array(R)[..., None], 2, axis=2))
    whole = [[[1, 0], [0, 1]], P[1]]
    yield FiniteMDP.from_arrays(whole, R)
    yield FiniteMDP.from_arrays(whole, [[9, -3], R[1]]).restricted([[0, 1], [1, 1]])
    yield FiniteMDP.from_arrays(whole, [[-3, -3], R[1]], stand_in=np.array([[1, 1], [0, 1]]))


def test_a_missing_action_is_the_same_from_every_source(tmp_path):
    for mdp in every_way_to_say_it(tmp_path):
        assert mdp.available.tolist() == [[False, True], [True, True]]
        assert (dense(mdp).tolist(), mdp.R.tolist()) == (P, R)
        assert (mdp.stand_in.tolist(), mdp.reward_range) == ([[1, 1], [0, 1]], (-6, -3))
        assert solve(mdp).gain == pytest.approx(-4)
        assert solve(mdp).gaps[0].tolist() == [np.inf, 0]
        assert worst_hitting_time(mdp, 1) == pytest.approx(2)


def test_asking_for_a_missing_action_plays_its_stand_in():
    mdp = FiniteMDP.from_arrays(P, R)
    assert sample_step(simulator_for(mdp), 0, 0, np.array([1])) == (1, -3, False)
    assert policy_gain(mdp, [0, 0]) == pytest.approx(-4)
    assert policy_gain(mdp, [[0.5, 0.5], [1, 0]]) == pytest.approx(-4)


def test_a_model_with_every_action_has_no_stand_ins():
    assert FiniteMDP.from_arrays([[[1]]], [[2]], stand_in=np.array([[0]])).stand_in is None


def test_a_state_needs_an_action():
    with pytest.raises(InputError, match="State 0 has no action"):
        FiniteMDP.from_arrays(P, R).restricted([[1, 0], [1, 1]])


def test_an_action_that_only_sometimes_pays_minus_infinity_is_refused():
    with pytest.raises(InputError, match="state 0, action 0 is -inf"):
        FiniteMDP.from_outcomes(1, 1, 0, 0, 0, [0.5, 0.5], [1, -np.inf])
