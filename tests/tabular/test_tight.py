"""The tight constants, and the steps of their proof that can be checked by calculation."""

import math

import pytest
from helpers import SUITE, dense, small_agent, through_disk, train

import olq_torch as olq
from olq_torch.tabular.constants import most_epochs, tight_bonus
from olq_torch.tabular.formulas import bonus, step_size


def test_the_constants_worked_by_hand():
    m = small_agent(
        "olq-paper", 4, 2, constants="tight", horizon=3, span=2, total_steps=1024
    ).tables
    iota = math.log(8 * 3 * 45 * 31 / 0.05)  # 8 pairs, 3 heads, 1 + 4·11 epochs, 1 + 3·10 stretches
    assert (m.C, m.K, m.span) == (1, 1, 2)
    assert m.bonus == pytest.approx(5 * math.sqrt(0.46 * iota + 4 / 3))


@pytest.mark.parametrize("delta", [0.9, 0.05, 1e-30])
def test_the_weighted_bonuses_cover_the_noise_bound_with_little_to_spare(delta):
    T = 20_000
    b = tight_bonus(span=0, epochs=1, pairs=1, horizon=1, steps=T, delta=delta)
    iota, kappa = math.log((1 + 3 * math.log2(T)) / delta), (2**0.25 + 2**-0.25) / 2
    bonuses = squares = 0.0
    cover = []
    for n in range(1, T + 1):  # with the agent's own step sizes, not the proof's closed forms
        alpha = step_size(n, 1.0)
        bonuses += alpha * (bonus(n, b) - bonuses)
        squares = (1 - alpha) ** 2 * squares + alpha**2
        cover.append(bonuses / min(1, kappa * math.sqrt(iota * squares / 2)))
    assert 1 <= min(cover) < 1.1


def test_a_run_fills_in_the_true_span_and_says_what_is_proved():
    agent, result = train(SUITE / "inventory.json", "olq-paper", 50_000, constants="tight")
    assert (agent.options.horizon, agent.options.span) == pytest.approx((2, 1.7502), abs=1e-4)
    assert agent.epoch <= most_epochs(11, 50_000)
    assert "optimism is proved" in result.notes[0]
    assert "filled in the true span" in result.notes[1]
    loaded = small_agent("olq-paper", 11, 6)
    loaded.load_state_dict(through_disk(agent.state_dict()))
    assert loaded.notes == agent.notes


def test_the_span_is_in_units_of_the_reward_range():
    mdp = olq.make_env("inventory").model
    costs = olq.mdp.FiniteMDP.from_arrays(dense(mdp), 32 * mdp.R - 100)
    spans = [train(x, "olq-paper", 10, constants="tight")[0].options.span for x in (mdp, costs)]
    assert spans[0] == pytest.approx(spans[1])


def test_a_span_that_is_too_small_voids_the_proof():
    _, result = train("inventory", "olq-paper", 10, constants="tight", span=0.1)
    assert "not proved" in result.notes[1]


def test_without_a_model_the_span_must_be_given():
    with pytest.raises(olq.InputError, match="span, total_steps"):
        small_agent("olq-paper", constants="tight", horizon=2).act(0)


def test_it_learns():
    _, result = train(SUITE / "dense_random.json", "olq-paper", 10**7, constants="tight")
    assert result.gap_regret < 0.2 * 0.127674 * 10**7
