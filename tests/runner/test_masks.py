"""How a run hands masks to an agent, and what it does for one that takes none."""

import contextlib

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TransformReward
from helpers import DATA, TAXI, Bandit, Recorder, Scripted, agent_for, notes_of

import olq_torch as olq
from olq_torch.envs.masks import read_mask
from olq_torch.envs.spaces import Indexer
from olq_torch.sweeps.folder import Folder

# State 0 has the actions 1 and 2, and state 1 has 0 alone.
LACKING = olq.mdp.FiniteMDP.from_outcomes(2, 3, [0, 0, 1], [1, 2, 0], [1, 1, 0], 1.0, [1, 3, 0])


class Masked(Recorder):
    """Plays the last action that is allowed."""

    def act(self, observation, greedy=False, mask=None):
        return int(np.flatnonzero(mask)[-1])

    def update(self, *transition, next_mask=None):
        self.seen.append((transition[3], transition[4], next_mask))


class Picky(Bandit):
    """Only the action that the observation names is allowed, and none once the episode is over."""

    def __init__(self):
        super().__init__(gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(3))

    def reset(self, *, seed=None, options=None):
        self.last = super().reset(seed=seed)[0]
        return self.last, {"action_mask": np.int8(np.arange(3) == self.last)}

    def step(self, action):
        assert action == self.last
        self.last, reward, terminated, *_ = super().step(action)
        mask = np.int8((np.arange(3) == self.last) & (not terminated))
        return self.last, reward, terminated, False, {"action_mask": mask}


@pytest.mark.parametrize("hidden", [False, True])
def test_a_models_missing_actions_are_masked_without_being_asked(hidden):
    env, agent = olq.make_env(LACKING), Masked(None, None)
    result = olq.run(TransformReward(env, lambda r: r) if hidden else env, agent, 10)
    assert result.total_reward == 15
    assert [mask.tolist() for *_, mask in agent.seen[:2]] == [[1, 0, 0], [0, 1, 1]]
    assert "mask" not in notes_of(result)


def test_an_agent_that_knows_nothing_of_masks_gets_the_first_action_and_a_note():
    agent = Scripted(lambda s, age: 0)
    result = olq.run(olq.make_env(LACKING), agent, 10)
    assert (result.total_reward, result.gap_regret) == (5, pytest.approx(10))
    assert {transition[1] for transition in agent.seen} == {0}
    assert "first action was played" in notes_of(result)


def test_a_loop_of_your_own_is_given_the_mask_and_warned():
    env = olq.make_env(LACKING)
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [0, 1, 1]
    with pytest.warns(UserWarning, match="action_mask"):
        assert env.step(0)[1] == 1


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_masks_in_info_reach_acting_learning_and_evaluation(mode):
    env = gymnasium.vector.SyncVectorEnv([Picky] * 2, autoreset_mode=mode) if mode else Picky()
    agent = Masked(None, None)
    result = olq.run(env, agent, 40)
    assert result.eval_return > 0
    for following, terminated, mask in agent.seen:
        assert mask is None if terminated else mask.tolist() == (np.arange(3) == following).tolist()


def test_taxis_masks_are_obeyed_unless_they_are_turned_off():
    env = olq.make_env(TAXI)
    free = olq.run(env, agent_for(env, "uniform"), 5000, action_mask=False)
    masked = olq.run(env, agent_for(env, "uniform"), 5000)
    assert "action_mask = true" in notes_of(free)
    assert free.total_reward < -15_000 < -5001 < masked.total_reward  # no fine of 10 was paid
    assert (masked.compiled, "mask" in notes_of(masked)) == (True, False)
    assert 0 < masked.regret < free.regret


@pytest.mark.parametrize(
    ("mask", "message"),
    [([0, 0], "allows no action"), ([1], "each of the 2"), ([1, 0.5], "0 or 1")],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(olq.InputError, match=message):
        agent_for(Bandit()).act(0, mask=mask)


def flags(*values):
    return np.int8(values)


@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (MultiDiscrete([2, 2]), (flags(1, 0), flags(0, 1))),
        (MultiDiscrete([2, 3], start=[1, -1]), (flags(1, 1), flags(0, 1, 1))),
        (MultiDiscrete([2, 3]), (flags(0, 0), flags(0, 1, 1))),
        (MultiDiscrete([[2], [2]]), ((flags(0, 1),), (flags(1, 1),))),
        (MultiBinary(3), flags(0, 1, 2)),
        (Tuple([Discrete(2), MultiBinary(1)]), (None, flags(1))),
        (Dict([("z", Discrete(2)), ("a", Discrete(3))]), {"z": flags(0, 1), "a": flags(1, 1, 0)}),
    ],
)
def test_a_mask_allows_what_gymnasium_would_sample_with_it(space, mask):
    actions = Indexer(space)
    space.seed(0)
    sampled = {actions.index(space.sample(mask)) for _ in range(60)}
    assert set(np.flatnonzero(read_mask(mask, actions))) == sampled


class Pairs(gymnasium.Env):
    """Its state says which value the first entry of an action must have. The second must be 1."""

    observation_space = Dict(state=Discrete(2), action_mask=Tuple([MultiBinary(2)] * 2))
    action_space = MultiDiscrete([2, 2])

    def __init__(self, place, is_strict=True):
        self.place, self.is_strict = place, is_strict
        if place != "observation":
            self.observation_space = Dict(state=Discrete(2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self._arrive()

    def step(self, action):
        assert not self.is_strict or list(action) == [self.state, 1]
        self.age += 1
        seen, info = self._arrive()
        return seen, 1.0, False, self.age == 3, info

    def _arrive(self):
        self.state = int(self.np_random.integers(2))
        self.mask = flags(1 - self.state, self.state), flags(0, 1)
        offer = {"action_mask": self.mask}
        seen = {"state": self.state} | (offer if self.place == "observation" else {})
        return seen, offer if self.place == "info" else {}


class PairsWithMethod(Pairs):
    def action_masks(self):
        return np.concatenate(self.mask)


def pairs(place, **options):
    return (PairsWithMethod if place == "method" else Pairs)(place, **options)


@pytest.mark.parametrize("place", ["info", "observation", "method"])
@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_masks_are_obeyed_wherever_they_are_offered_and_otherwise_noted(place, mode):
    def run(**options):
        single = pairs(place, is_strict=options["action_mask"])
        makers = [lambda: pairs(place, is_strict=options["action_mask"])] * 2
        env = SyncVectorEnv(makers, autoreset_mode=mode) if mode else single
        return olq.run(env, agent_for(single), 20, eval_episodes=2, **options)

    obeyed = run(action_mask=True)
    assert (obeyed.eval_return, "mask" in notes_of(obeyed)) == (3, False)
    assert "action_mask = true" in notes_of(run(action_mask=False))


def test_the_method_is_found_in_other_processes_and_by_evaluate():
    single, env = pairs("method"), AsyncVectorEnv([lambda: pairs("method")] * 2)
    try:
        assert olq.run(env, agent_for(single), 20).eval_return == 3
    finally:
        env.close()
    assert olq.evaluate(single, agent_for(single), 30).mean == 3


def test_a_method_on_a_toy_text_task_restricts_its_model():
    class NeverLeft(type(gymnasium.make("FrozenLake-v1").unwrapped)):
        def action_masks(self):
            return [False, True, True, True]

    env = NeverLeft(desc=["SG"], is_slippery=False)
    agent = agent_for(env)
    assert olq.run(env, agent, 200).regret == pytest.approx(0)
    assert not agent.tables.visits[:, 0].any()


class Silent(PairsWithMethod):
    """It has no mask once an episode is over. Episodes differ in length."""

    def reset(self, *, seed=None, options=None):
        start = super().reset(seed=seed)
        self.age = self.state
        return start

    def action_masks(self):
        return [super().action_masks()][self.age // 3]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_a_members_method_need_not_answer_after_its_episode(kind, mode):
    with contextlib.closing(kind([lambda: Silent("method")] * 2, autoreset_mode=mode)) as env:
        result = olq.run(env, agent_for(Silent("method")), 40, eval_episodes=4)
    assert result.total_reward == 40 and 2 <= result.eval_return <= 3


class TwoQueues(gymnasium.Env):
    """Only the mask says which queue has a job. Serving the other costs 1."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.busy = 0
        return 0, {"action_mask": flags(1, 0)}

    def step(self, action):
        reward, self.busy = -float(action != self.busy), int(self.np_random.integers(2))
        return 0, reward, False, False, {"action_mask": flags(1 - self.busy, self.busy)}


def first_allowed(observation, mask):
    return mask.argmax()


if "TwoQueues-v0" not in gymnasium.registry:
    gymnasium.register("TwoQueues-v0", TwoQueues)


def test_a_rule_on_the_command_line_is_given_the_mask(olq_cli):
    arguments = "--env", "TwoQueues-v0", "--rule", f"{__name__}:first_allowed", "--steps", 100
    code, out, _ = olq_cli("run", *arguments, "--seeds", 1, "--set", "eval_steps=200", "--jobs", 1)
    assert code == 0 and "olq scores exactly what the rule does" in " ".join(out.split())


@pytest.mark.parametrize("name", ["format-3/unmasked", "format-1"])
def test_a_stored_run_keeps_ignoring_masks(name):
    paths = list((DATA / name).rglob("config.json"))
    assert paths and not any(Folder.open(path.parent).config.action_mask for path in paths)
