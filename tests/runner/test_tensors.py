"""A vector environment that gives tensors gets tensors, and teaches what its NumPy form does."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import AutoresetMode
from helpers import notes_of, plain

import olq_torch as olq
from olq_torch.envs.catalog import SIMULATED, gymnasium_id

QUICK = {"hidden": [8], "batch_size": 8}
BRIEFLY = {"eval_episodes": 1, "eval_steps": 40}
MODES = [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP, AutoresetMode.DISABLED]


class Countdown(gymnasium.vector.VectorEnv):
    """Episodes of two steps in one environment and three in the other. A step from t pays t + 1."""

    num_envs, single_action_space = 2, Discrete(2)
    single_observation_space = Dict(t=Box(0, 9, (1,)))
    observation_space, action_space = (
        Dict(t=Box(0, 9, (2, 1))),
        gymnasium.spaces.MultiDiscrete([2, 2]),
    )

    def __init__(self, mode, nan_at=None):
        self.mode, self.metadata, self.nan_at, self.calls = (
            mode,
            {"autoreset_mode": mode},
            nan_at,
            0,
        )
        self.t, self.ended = torch.zeros(2), torch.zeros(2, dtype=torch.bool)

    def reset(self, *, seed=None, options=None):
        self.t *= ~options["reset_mask"] if options else 0
        self.ended &= False
        return {"t": self.t[:, None]}, {}  # a view, which the next step overwrites

    def step(self, actions):
        assert isinstance(actions, torch.Tensor)
        self.calls += 1
        self.t.add_(1).mul_(~self.ended)
        rewards, ends = self.t.clone(), self.t == torch.tensor([2, 3])
        rewards[1] *= np.nan if self.calls == self.nan_at else 1
        info = {}
        if self.mode is AutoresetMode.SAME_STEP:
            info["final_obs"] = {"t": self.t[:, None].clone()}
            self.t *= ~ends
        self.ended = ends & (self.mode is AutoresetMode.NEXT_STEP)
        return {"t": self.t[:, None]}, rewards, ends, torch.zeros(2, dtype=torch.bool), info


def agent_for(env, name="olq-deep", **options):
    return olq.make_agent(
        name, env.single_observation_space, env.single_action_space, **QUICK | options
    )


@pytest.mark.parametrize("name", SIMULATED)
def test_a_built_in_plays_the_same_as_tensors(name):
    envs = [gymnasium.make_vec(gymnasium_id(name), 3, **x) for x in ({}, {"device": "cpu"})]
    envs[0].action_space.seed(0)
    for t in range(300):
        action = envs[0].action_space.sample()
        if t % 200 == 0:
            plain_step, tensor_step = (env.reset(seed=t) for env in envs)
        else:
            plain_step, tensor_step = envs[0].step(action), envs[1].step(torch.tensor(action))
        for array, tensor in zip(plain_step[:-1], tensor_step[:-1], strict=True):
            assert tensor.tolist() == array.tolist()
        assert np.array_equal(*(x[-1].get("action_mask") for x in (plain_step, tensor_step)))


@pytest.mark.parametrize("name", ["olq-deep", "dqn"])
def test_a_run_on_tensors_is_the_run_on_arrays(name):
    def run(**device):
        env = gymnasium.make_vec("olq/Reentrant-v0", 4, **device)
        result = olq.run(env, agent := agent_for(env, name), 202, log_every=50, **BRIEFLY)
        totals = result.curves["total_reward"].tolist()
        return totals, result.eval_gain, result.notes[1:], plain(agent.network.state_dict())

    assert run(device="cpu") == run()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("objective", ["per-episode", "per-step"])
def test_every_way_of_restarting_gives_the_true_transitions(mode, objective):
    agent = agent_for(Countdown(mode), learning_starts=1000)
    result = olq.run(Countdown(mode), agent, 48, objective=objective, restarts=False, **BRIEFLY)
    seen = agent.replay.read(range(48))
    columns = seen.inputs["t"][:, 0], seen.rewards, seen.next_inputs["t"][:, 0], seen.terminated
    kept = slice(None) if seen.weights is None else seen.weights > 0
    ends = {(1, 2, 2, True), (2, 3, 3, True)}
    if objective == "per-step":
        ends = {(1, 2, 0, False), (2, 3, 0, False)}
    assert {*zip(*(x[kept].tolist() for x in columns), strict=True)} == ends | {
        (0, 1, 1, False),
        (1, 2, 2, False),
    }
    assert result.eval_return == 4.5
    last = result.rows[-1]
    assert last["total_return"] / last["episodes"] == pytest.approx(4.25, abs=0.1)


@pytest.mark.parametrize("mode", MODES)
def test_any_policy_is_scored_there(mode):
    assert olq.evaluate(Countdown(mode), lambda seen: 0, 1200).mean == pytest.approx(4.25, abs=0.06)


def test_a_nan_is_named_with_its_step_at_the_next_logged_point():
    env = Countdown(AutoresetMode.SAME_STEP, nan_at=4)
    with pytest.raises(olq.DivergenceError, match="reward at step 8"):
        olq.run(
            env,
            agent_for(env),
            40,
            objective="per-episode",
            log_every=20,
            eval_env=lambda: Countdown(env.mode),
        )


class Clock(gymnasium.Env):
    observation_space, action_space = Box(0, np.inf, (1,)), Discrete(2)

    def __init__(self):
        self.lives = []

    def reset(self, *, seed=None, options=None):
        self.lives.append(0)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.lives[-1] += 1
        return np.float32([self.lives[-1]]), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("options", "lives"),
    [({}, [22, 28, 51, 99]), ({"restarts": False}, [200]), ({"objective": "per-episode"}, [200])],
)
@pytest.mark.filterwarnings("ignore:No episode")
def test_a_simulator_restarts_after_four_horizons_which_grow(options, lives):
    agent = olq.make_agent(
        "olq-deep", Clock.observation_space, Discrete(2), discount_horizon=30, **QUICK
    )
    result = olq.run(env := Clock(), agent, 200, **{"objective": "per-step"} | options, **BRIEFLY)
    assert env.lives == lives
    assert ("restarted the simulator" in notes_of(result)) == (len(lives) > 1)
    assert not agent.replay.column("terminated").any()


def test_a_run_that_measures_regret_has_no_restarts():
    env = olq.make_env("lost-sales", lead_time=1)
    result = olq.run(
        env, olq.make_agent("olq-deep", env.observation_space, env.action_space, **QUICK), 100
    )
    assert result.regret is not None and "restarted" not in notes_of(result)
