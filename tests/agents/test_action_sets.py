"""An action that a state lacks does not exist, for any tabular learner."""

from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete, MultiDiscrete
from helpers import agent_for, dense, plain, small_agent, through_disk, train

import olq_torch as olq
from olq_torch.agents.registry import AGENTS, agent_class

TABULAR = [name for name in AGENTS if "deep" not in AGENTS[name] and name != "rule"]
EPISODIC = olq.make_env("episodic", size=3, actions=3, length=3).model
PAPER = {"horizon": 3, "C": 2, "K": 2, "bonus": 0.2}


def options_for(name):
    needs_length = name in ("ucb-hoeffding", "ucb-bernstein", "early-settled", "randql")
    return PAPER if name == "olq-paper" else {"horizon": 3} if needs_length else {}


def with_gaps(mdp, columns, width):
    """`mdp` with the actions of state s moved to `columns[s]`, and all the others missing."""
    P, R = np.zeros((mdp.states, width, mdp.states)), np.full((mdp.states, width), -np.inf)
    for s, places in enumerate(columns):
        P[s, places], R[s, places] = dense(mdp)[s], mdp.R[s]
    return olq.mdp.FiniteMDP.from_arrays(P, R, start=mdp.start, reward_noise=mdp.reward_noise)


COLUMNS = [np.sort(np.random.default_rng(s).permutation(5)[:3]) for s in range(EPISODIC.states)]
PLAIN, PADDED = with_gaps(EPISODIC, [[0, 1, 2]] * 9, 3), with_gaps(EPISODIC, COLUMNS, 5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in TABULAR),
        ("olq", {"compiled": False}),
        ("olq-paper", {"compiled": False, "constants": "tight"}),
        ("ucrl2", {"constants": "theory"}),
    ],
)
def test_missing_actions_change_nothing_at_all(name, options):
    steps = 150 if "compiled" in options else 3000
    (first, expected), (second, result) = (
        train(x, name, steps, **options) for x in (PLAIN, PADDED)
    )
    assert result.total_reward == expected.total_reward
    assert result.gap_regret == pytest.approx(expected.gap_regret)
    policy = np.take_along_axis(second.policy(), np.array(COLUMNS), 1)
    assert policy.sum(axis=1) == pytest.approx(1)
    assert policy[[0, 6, 7]] == pytest.approx(first.policy()[[0, 6, 7]])  # states that all visit
    if hasattr(first, "diagnostics"):
        assert second.diagnostics() == pytest.approx(first.diagnostics())
        assert second.histograms()["q"] == pytest.approx(first.histograms()["q"])
        assert not second.mixed_policy()[~PADDED.available].any()


def play(agent, env, steps, mask_at):
    s = env.state if agent.steps else env.reset(seed=1)[0]
    seen = set()
    for _ in range(steps):
        seen.add(s)
        mask = mask_at(s, agent.steps)
        a = agent.act(s, mask=mask)
        assert mask[a]
        s2, reward, *_ = env.step(a)
        agent.update(s, a, reward, s2, False, False, next_mask=mask_at(s2, agent.steps + 1))
        s = s2
    return sorted(seen)


@pytest.mark.parametrize("name", TABULAR)
def test_masks_teach_the_action_sets(name):
    env = olq.make_env(PADDED)
    agent = agent_for(env, name, **options_for(name))
    seen = play(agent, env, 400, lambda s, _: PADDED.available[s])
    assert not agent.policy()[seen][~PADDED.available[seen]].any()
    assert all(PADDED.available[s, agent.act(s, greedy=greedy)] for s in seen for greedy in (0, 1))


def changing_mask(s, step):
    rng = np.random.default_rng([s, step])
    return (rng.random(3) < 0.4) | (np.arange(3) == rng.integers(3))


@pytest.mark.parametrize("name", TABULAR)
def test_changing_masks_are_obeyed_and_saved_and_a_greedy_one_leaves_no_trace(name):
    envs = olq.make_env(PLAIN), olq.make_env(PLAIN)
    whole, half, loaded = (agent_for(envs[0], name, **options_for(name)) for _ in range(3))
    play(whole, envs[0], 300, changing_mask)
    play(half, envs[1], 150, changing_mask)
    loaded.load_state_dict(through_disk(half.state_dict()))
    for s, a in np.ndindex(9, 3):
        assert loaded.act(s, greedy=True, mask=np.arange(3) == a) == a
    play(loaded, envs[1], 150, changing_mask)
    assert plain(loaded.state_dict()) == plain(whole.state_dict())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("olq", {"reward_range": (0, 1)}),
        ("olq", {"reward_range": (0, 1), "compiled": False}),
        ("wei-oql", {"horizon": 1}),
        ("differential-q", {}),
    ],
)
def test_the_next_mask_bounds_the_max_of_that_very_step(name, options):
    def value(next_mask):
        agent = small_agent(name, 2, 2, objective="per-episode", **options)
        for _ in range(100):
            agent.update(1, 0, 1.0, 1, True)
            agent.update(1, 1, 0.0, 1, True)
            agent.update(1, 1, 0.0, 1, True)
        agent.update(0, 1, 0.0, 1, next_mask=[1, 1])
        agent.update(0, 0, 0.0, 1, next_mask=next_mask)
        return float(agent.tables.q[0, 0].flatten()[0])

    assert value([1, 1]) == value([1, 0]) > 0.45
    assert value([0, 1]) < 0.1


def test_an_action_that_is_seldom_allowed_is_still_the_greedy_one():
    agent = small_agent("olq", 1, 3)
    for step in range(2000):
        a = agent.act(0, mask=[1, 1, step % 10 == 0])
        agent.update(0, a, a / 2, 0)
    assert (agent.act(0, greedy=True), agent.act(0, greedy=True, mask=[1, 1, 0])) == (2, 1)


def test_ucrl2_does_not_favour_the_action_that_is_listed_first():
    assert {small_agent("ucrl2", seed=seed).act(0) for seed in range(20)} == {0, 1}


def test_uniform_play_needs_no_table_to_obey_a_mask():
    agent = olq.make_agent("uniform", MultiDiscrete([1000] * 5), Discrete(3))
    assert {agent.act([7] * 5, mask=[1, 0, 1]) for _ in range(50)} == {0, 2}


class Unaware(olq.CompiledAgent):
    """Written for the first release: it always wants its last action."""

    class Tables(NamedTuple):
        q: Any

    def make_tables(self):
        self.notes = ["mine"]
        return self.Tables(self.table(self.states, self.actions) + torch.arange(self.actions))

    choose = staticmethod(numba.njit(lambda m, s, rng: m.q.shape[1] - 1))


def test_a_subclass_that_knows_nothing_of_masks_still_obeys_them():
    agent = Unaware(Discrete(2), Discrete(4))
    assert [agent.act(0, mask=mask) for mask in ([1, 1, 1, 1], [1, 1, 0, 0])] == [3, 1]
    assert agent.notes == ["mine"]


@pytest.mark.parametrize("name", TABULAR)
def test_the_objective_can_be_given_for_a_loop_of_ones_own(name):
    agents = {
        objective: agent_class(name)(
            Discrete(2), Discrete(2), objective=objective, **options_for(name)
        )
        for objective in ("per-step", "per-episode")
    }
    assert agents["per-episode"].per_episode
    for _ in range(3):
        agents["per-step"].update(0, agents["per-step"].act(0), 1.0, 1, True)
    assert (agents["per-step"].per_episode, agents["per-step"].steps) == (False, 2)
