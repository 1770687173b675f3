import numpy as np
import pytest
from helpers import dense, random_mdp

from olq_torch import InputError
from olq_torch.mdp import FiniteMDP
from olq_torch.mdp.simulator import sample_step, simulator_for


def with_row(row, **details):
    P = np.full((2, 3, 2), 0.5)
    P[1, 2] = row
    return FiniteMDP.from_arrays(P, np.zeros((2, 3)), **details)


def test_a_row_off_by_rounding_is_accepted_and_normalised():
    assert dense(with_row([0.333, 0.666]))[1, 2] == pytest.approx([1 / 3, 2 / 3], abs=1e-15)


@pytest.mark.parametrize("row", [(0.5, 0.4), (1.1, -0.1), (0, 0), (np.nan, 1), (np.inf, 0)])
def test_a_bad_row_is_refused_by_state_and_action(row):
    with pytest.raises(InputError, match="state 1, action 2"):
        with_row(row)


def test_the_toolbox_layout_is_named():
    with pytest.raises(InputError, match=r"\[A, S, S\]"):
        FiniteMDP.from_arrays(np.full((2, 3, 3), 1 / 3), np.zeros((3, 2)))


@pytest.mark.parametrize(
    "details", [{"start": 2}, {"start": 0.5}, {"start": [0.2, 0.2]}, {"reward_noise": "gauss"}]
)
def test_bad_details_are_named(details):
    with pytest.raises(InputError, match=next(iter(details))):
        with_row([1, 0], **details)


def test_rewards_by_next_state_are_averaged_but_keep_their_range():
    mdp = FiniteMDP.from_arrays([[[0.25, 0.75]], [[1, 0]]], [[[4, -4]], [[1, 99]]])
    assert mdp.R.tolist() == [[-2], [1]]
    assert mdp.reward_range == (-4, 4)


def test_the_simulator_draws_from_the_model():
    source = random_mdp(0, states=7)
    mdp = FiniteMDP.from_arrays(dense(source), source.R, reward_noise="bernoulli")
    rng, simulator = np.array([1]), simulator_for(mdp)
    states, rewards, _ = np.transpose([sample_step(simulator, 3, 1, rng) for _ in range(20_000)])
    assert np.bincount(states.astype(int), minlength=7) / 20_000 == pytest.approx(
        dense(mdp)[3, 1], abs=0.012
    )
    assert set(rewards) == {0, 1}
    assert rewards.mean() == pytest.approx(mdp.R[3, 1], abs=0.012)


def test_an_impossible_outcome_may_lead_anywhere():
    assert FiniteMDP.from_outcomes(1, 1, 0, 0, [0, 7], [1, 0], [2, np.nan]).R.tolist() == [[2]]
